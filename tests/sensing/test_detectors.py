import numpy as np
import polars as pl
import pytest
from scipy.spatial.transform import Rotation

import dslam
from dslam.model.anchors import KINDS
from dslam.sensing import DETECTORS, FloorChange, Sighting
from dslam.sensing.constants import fitted
from tests.sensing.synthetic import CADENCE, T0, fixes, ramp, scans, slope, table, walk, without


def seen(converted, *kinds):
    rows = converted.sightings.filter(pl.col("kind").is_in(kinds or KINDS))
    return [(kind, round(t - T0)) for t, kind in rows.select("t", "kind").rows()]


def kinds(converted):
    return [kind for kind, _ in seen(converted)]


def riding(start, end):
    return lambda t: (t < start) | (t > end)


def test_a_plain_walk_has_no_anchors_whatever_the_weather():
    converted = dslam.convert(walk(120, height=lambda t: 0.03 * t))
    assert (converted.sightings.height, converted.floor_changes.height) == (0, 0)


@pytest.mark.parametrize(("degrees", "wanted"), [(90, [("turn", 15)]), (-90, [("turn", 15)]), (25, []), (180, [])])
def test_turns(degrees, wanted):
    assert seen(dslam.convert(walk(heading=lambda t: np.radians(degrees) * ramp(t, 14, 16)))) == wanted


@pytest.mark.parametrize(
    ("kind", "walking", "height", "floors"),
    [
        ("stairs", lambda t: t > 2, lambda t: 3.4 * slope(t, 20, 34), 1),
        ("stairs", lambda t: t > 2, lambda t: -1.9 * (slope(t, 20, 26) + slope(t, 29, 35)), -1),  # with a landing
        ("elevator", riding(12, 38), lambda t: 14 * slope(t, 20, 34), 4),
        ("elevator", riding(12, 38), lambda t: -3.5 * ramp(t, 27, 34), -1),
        ("escalator", riding(18, 34), lambda t: 4 * slope(t, 18, 34), 1),
        ("escalator", riding(22, 34), lambda t: -4.4 * slope(t, 22, 34), -1),
    ],
)
def test_the_barometer_tells_floors_and_how_they_were_reached(kind, walking, height, floors):
    converted = dslam.convert(walk(50, walking=walking, height=height))
    assert seen(converted) == [(kind, pytest.approx(36, abs=2))]
    assert converted.floor_changes["change"].sum() == floors
    assert converted.floor_changes["t"].max() <= converted.sightings["t"][0]


def test_a_floor_keeps_its_number_and_the_floor_height_counts():
    def height(t):  # up two low floors one by one, then down in one go
        return 2.4 * (slope(t, 10, 20) + slope(t, 35, 45)) - 4.8 * slope(t, 60, 76)

    assert dslam.convert(walk(90, height=height)).floor_changes["change"].cum_sum().to_list() == [1, 2, 1, 0]
    tall = walk(50, height=lambda t: 6 * slope(t, 10, 35))
    assert [dslam.convert(tall, floor_height=h).floor_changes["change"].sum() for h in (3, 6)] == [2, 1]


@pytest.mark.parametrize("pascals", [10, -30])
def test_a_step_in_pressure_is_a_door_and_no_floor(pascals):
    recording = walk(45, height=lambda t: 0 * t)
    t = recording.barometer["t"].to_numpy() - T0
    barometer = recording.barometer.with_columns(pl.col("pressure") + pascals / 100 * ramp(t, 25, 26))
    converted = dslam.convert(recording.replace(barometer=barometer))
    assert seen(converted) == [("door", pytest.approx(26, abs=1))]
    assert converted.floor_changes.height == 0


def test_a_lift_without_a_barometer():
    recording = walk(45, walking=riding(6, 38), height=lambda t: -10.5 * slope(t, 20, 31))
    converted = dslam.convert(no_barometer(recording))
    assert seen(converted) == [("elevator", pytest.approx(32, abs=2))]
    assert converted.floor_changes["change"].to_list() == [-3]


def no_barometer(recording):
    return recording.replace(barometer=recording.barometer.clear())


@pytest.mark.parametrize(("shake", "speed"), [(0.7, 0.65), (1.5, -1.0)])
def test_a_shaking_lift_is_neither_steps_nor_stairs(shake, speed):
    def cab(t):
        return (shake * np.sin(9 * t) * ((t > 20) & (t < 31)))[:, None] * [0, 0, 1]

    recording = walk(40, walking=lambda t: t < 10, height=lambda t: 11 * speed * slope(t, 20, 31), push=cab)
    converted = dslam.convert(recording)
    assert kinds(converted) == ["elevator"]
    assert converted.floor_changes["change"].sum() == round(11 * speed / 3.5)
    assert converted.steps["t"].max() < T0 + 11


@pytest.mark.parametrize(("handled", "second"), [(14, -7), (21, 7)])
def test_one_rides_stop_is_not_paired_with_the_next_ones_start(caplog, handled, second):
    def tilt(t):
        return (0.5 * np.sin(np.pi * t) * (np.abs(t - handled) < 2))[:, None] * [1, 0, 0]

    def height(t):
        return -7 * slope(t, 14, 21) + second * slope(t, 40, 47)

    converted = dslam.convert(no_barometer(walk(55, walking=lambda t: t < 0, height=height, wave=tilt)))
    assert converted.floor_changes["change"].to_list() == [second / 3.5]
    assert "floor is unsure" in caplog.text


@pytest.mark.parametrize(("speed", "accuracy", "floors"), [(1.2, 4, 0), (1.2, 30, 2), (0.2, 4, 2)])
def test_a_hill_is_no_stairs_where_good_fixes_move_along_it(speed, accuracy, floors):
    recording = walk(50, height=lambda t: 7 * slope(t, 10, 40)).replace(
        gps=fixes(50, lambda t: accuracy + 0 * t, speed)
    )
    converted = dslam.convert(recording)
    assert (converted.floor_changes["change"].sum(), len(seen(converted, "stairs"))) == (floors, floors > 0)


def test_a_climb_that_the_barometer_slept_through_leaves_the_floor_unsure(caplog):
    converted = dslam.convert(without(walk(50, height=lambda t: 7 * slope(t, 15, 30)), 12, 33))
    assert converted.floor_changes.height == 0
    assert "floor is unsure" in caplog.text


@pytest.mark.parametrize("swing", [0.3, 0.6])
def test_a_gait_unlike_any_on_stairs_changes_no_floor(swing):
    def arm(t):
        return np.column_stack([4 * np.sin(np.pi * CADENCE * t), 0 * t, 3 * np.cos(2 * np.pi * CADENCE * t)])

    converted = dslam.convert(walk(40, mount=Rotation.from_euler("x", -90, degrees=True), swing=swing, push=arm))
    assert (converted.floor_changes.height, seen(converted, "stairs")) == (0, [])


@pytest.mark.parametrize(("size", "wanted"), [(8, ["escalator"]), (0, [])])
def test_an_escalator_without_a_barometer_is_a_restless_field(size, wanted):
    def motor(t):
        return (size * np.sin(1.5 * t) * ((t > 13) & (t < 27)))[:, None] * [0, 0, 1]

    assert kinds(dslam.convert(walk(40, walking=riding(10, 30), disturbance=motor))) == wanted


@pytest.mark.parametrize(
    ("accuracy", "wanted"),
    [
        (lambda t: np.where(t < 20, 5, 60), [("entrance", 18)]),
        (lambda t: np.where(t == 20, 700, 5), []),  # a stray fix
        (lambda t: np.where(t < 20, 65, 200), []),  # never outdoors
    ],
)
def test_entrances_from_gps_alone(accuracy, wanted):
    assert seen(dslam.convert(dslam.Recording(gps=fixes(40, accuracy)))) == wanted


def test_silence_of_gps_is_an_entrance_only_for_one_who_walks_on():
    gps = fixes(15, lambda t: 5 + 0 * t)
    assert kinds(dslam.convert(walk(40).replace(gps=gps))) == ["entrance"]
    assert kinds(dslam.convert(walk(40, walking=lambda t: t < 14).replace(gps=gps))) == []


def signatures(recording, kind):
    cells = dslam.convert(recording).sightings.filter(kind=kind)["signature"]
    return np.array([cell.split() for cell in cells], float)


def test_a_pillar_has_one_signature_from_either_side_and_another_pillar_another():
    def passing(heading, size):
        def pillar(t):
            return np.exp(-((t - 12) ** 2))[:, None] * [0, 3, -size]

        (signature,) = signatures(walk(20, heading=lambda t: heading + 0 * t, disturbance=pillar), "magnetic")
        return signature

    assert np.abs(passing(0.5, 20) - passing(3.6, 20)).max() < 0.5
    assert np.abs(passing(0.5, 20) - passing(0.5, 40)).max() > 4


def test_access_points_are_told_apart_and_a_carried_hotspot_is_none():
    first, second, again = signatures(walk(80).replace(wifi=scans(80, [("a", 14), ("b", 40), ("a", 66)])), "wifi")
    assert np.abs(first - again).max() < 1
    assert np.abs(first - second).max() > 4
    carried = pl.DataFrame(table(np.arange(0.0, 30, 2), np.full(15, -30.0), ["rssi"])).with_columns(ap=pl.lit("mine"))
    assert kinds(dslam.convert(walk().replace(wifi=carried))) == []


def test_a_detector_of_ones_own_joins_the_built_in_ones():
    def gate(window, memory):
        for t in window.steps.t[window.due(window.steps.t) & window.steps.sets_off]:
            memory["count"] = memory.get("count", 0) + 1
            yield Sighting(t, "ticket-gate", (memory["count"],))

    recording = walk(35, walking=riding(10, 14), heading=lambda t: np.pi / 2 * ramp(t, 24, 26))
    sightings = dslam.convert(recording, detectors={**DETECTORS, "gate": gate}).sightings
    assert sightings.select("kind", "signature").rows() == [
        ("ticket-gate", "1.00"),
        ("ticket-gate", "2.00"),
        ("turn", None),
    ]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (Sighting(T0 + 1e6, "gate"), "not due"),
        (FloorChange(np.nan, 1), "not due"),
        (Sighting(T0, ""), "kind"),
        (Sighting(T0, "gate", (np.nan,)), "signature"),
        ((T0, "gate"), "not a Sighting"),
    ],
)
def test_a_faulty_detector_is_named(event, cause):
    with pytest.raises(dslam.InputError, match=f"'mine'.*{cause}"):
        dslam.convert(walk(3), detectors={"mine": lambda window, memory: [event]})


def test_the_shipped_confusion_matrix_fits_the_model():
    shipped = fitted("confusion")
    assert tuple(shipped["kinds"]) == KINDS
    np.testing.assert_allclose(np.sum(shipped["confusion"], axis=1), 1, atol=1e-6)
    assert (np.argmax(shipped["confusion"], axis=1) == np.arange(len(KINDS))).all()
