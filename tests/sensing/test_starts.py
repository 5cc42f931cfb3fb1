import json

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.geo import to_geographic, to_local
from dslam.sensing import SensorStream
from dslam.sensing.gps import CORRELATION
from tests.sensing.synthetic import PLACE, T0, assert_same_rows, fixes, heading_errors, in_pieces, ramp, walk


def start_of(converted):
    ((t, x, y, sigma),) = converted.starts.select("t", "x", "y", "sigma").rows()
    east, north = to_local(*converted.origin, PLACE)
    return t - T0, complex(x + east, y + north), sigma


def good(t):
    return 6 + 0 * t


def test_gps_alone_starts_at_the_entrance_with_the_last_good_fix():
    t, place, sigma = start_of(dslam.convert(dslam.Recording(gps=fixes(40, lambda t: np.where(t < 20, 6, 60)))))
    assert (t, sigma) == (pytest.approx(18, abs=1), 4)
    assert abs(place - 1.2 * 19) < 1.3


def outdoors(until):
    return lambda t: np.where(t < until, 4, 60)


def test_fixes_end_at_the_entrance_and_hold_only_what_is_new_in_them():
    converted = dslam.convert(walk(130, heading=lambda t: 0 * t).replace(gps=fixes(130, outdoors(120))))
    t, x, sigma = converted.fixes.select("t", "x", "sigma").to_numpy().T
    assert 110 < t.max() - T0 < 120
    assert x + to_local(*converted.origin, PLACE)[0] == pytest.approx(1.2 * (t - T0), abs=0.01)
    # Between them they tell as much of a constant as fixes with the correlated errors would, after the first.
    correlated = (4 / 1.5) ** 2 * np.exp(-np.abs(np.subtract.outer(*[np.r_[T0, t]] * 2)) / CORRELATION)
    assert (sigma**-2).sum() == pytest.approx(np.linalg.inv(correlated).sum() - (1.5 / 4) ** 2)
    assert converted.steps["length"].min() > 0


@pytest.mark.parametrize(("speed", "faults"), [(0.1, []), (0, ["frozen"])])
def test_good_fixes_that_do_not_follow_the_walk_do_not_count(speed, faults):
    stream = SensorStream()
    assert stream.flush(walk(30).replace(gps=fixes(30, good, speed))).fixes.height == 0
    assert [fault.kind for fault in stream.faults] == faults


def test_gps_finds_north_for_a_phone_without_a_compass_and_keeps_it_indoors():
    recording = walk(60, heading=lambda t: np.pi / 2 * ramp(t, 44, 46), sensors=("accelerometer", "gyroscope"))
    recording = recording.replace(gps=fixes(60, outdoors(40)))
    converted = dslam.convert(recording)
    assert heading_errors(converted.steps.filter(pl.col("t") > T0 + 47), lambda t: np.pi / 2).max() < 3
    assert_same_rows(in_pieces(recording, 20), converted)


def test_steps_that_lead_away_from_the_fixes_do_not_outvote_them():
    recording = walk(60, heading=lambda t: np.pi + 0 * t).replace(gps=fixes(60, outdoors(60)))
    result = dslam.track(recording)
    last = result.tracks.row(-1, named=True)
    error = abs(complex(last["x"], last["y"]) + complex(*to_local(*result.origin, PLACE)) - 1.2 * (last["t"] - T0))
    assert error < min(20, 2.45 * np.sqrt(last["var_x"]))


def test_given_steps_get_a_start_and_stay_as_they_are():
    steps = {"user": ["u"] * 3, "t": T0 + np.array([10.2, 11, 12]), "length": [0.7] * 3, "heading": [1.0] * 3}
    recording = dslam.Recording(steps=steps, gps=fixes(30, good))
    converted = dslam.convert(recording)
    assert start_of(converted)[:2] == pytest.approx((9.7, 12), abs=0.01)
    assert converted.steps.equals(recording.steps)


@pytest.mark.parametrize(("warm", "starts"), [(12, [12]), (45, [])])
def test_a_cold_receiver_is_waited_for_but_not_long(warm, starts):
    converted = dslam.convert(walk(50).replace(gps=fixes(50, lambda t: np.where(t < warm, 300, 8))))
    assert (converted.starts["t"] - T0).to_list() == starts


def test_a_stale_first_fix_is_no_start():
    gps = fixes(8, lambda t: np.where(t == 0, 5, 65)).with_columns(pl.col("lat") + 0.1 * (pl.col("t") == T0))
    assert dslam.convert(walk(8).replace(gps=gps)).starts.height == 0


def test_gps_cannot_place_a_user_in_a_frame_that_is_not_on_the_globe():
    recording = walk(8).replace(gps=fixes(8, good), starts={"user": ["other"], "t": [T0], "x": [3.0], "y": [4.0]})
    converted = dslam.convert(recording)
    assert (converted.origin, converted.starts.height) == (None, 1)
    placed = dslam.convert(recording.replace(origin=PLACE)).starts.filter(user="u")
    assert placed["x"].to_list() == pytest.approx([2.4], abs=0.01)


def test_a_stream_waits_for_the_start_of_a_labelled_log():
    starts = {"user": ["u"], "t": [T0 + 10], "x": [0.0], "y": [0.0]}
    recording, stream = walk(15).replace(gps=fixes(15, good), starts=starts, origin=PLACE), SensorStream()
    assert stream.feed(recording.between(T0, T0 + 9)).starts.height == 0
    assert stream.flush(recording.between(T0 + 9, np.inf)).starts.equals(recording.starts)


def test_gps_places_nobody_on_a_plan_that_is_not_on_the_globe(tmp_path):
    shape = {"type": "Polygon", "coordinates": [[[0, 0], [90, 0], [90, 90], [0, 90], [0, 0]]]}
    (plan := tmp_path / "plan.geojson").write_text(json.dumps(shape))
    recording = walk(20, heading=lambda t: 0 * t).replace(gps=fixes(20, good))
    assert dslam.convert(recording).starts.height == 1
    tracker = dslam.Tracker(plan=plan)
    tracker.update(recording)
    for result in dslam.track(recording, plan=plan), tracker.result():
        assert result.origin is None
        assert result.unplaced == ["u"]


def test_a_public_trackers_origin_tells_nobodys_start():
    recording = walk(20, heading=lambda t: 0 * t).replace(gps=fixes(20, good).with_columns(pl.col("lat") + 0.0034))
    results = []
    for public in False, True:
        tracker = dslam.Tracker(method="dead-reckoning", public=public)
        tracker.update(recording)
        results.append(tracker.result())
    assert results[1].origin == PLACE != results[0].origin
    ends = [to_geographic(*result.tracks["x", "y"].row(-1), result.origin) for result in results]
    np.testing.assert_allclose(*ends, atol=1e-6, rtol=0)
    again = dslam.Tracker(method="dead-reckoning", public=True)
    again.update(recording.replace(origin=PLACE))
    np.testing.assert_allclose(again.result().tracks["x", "y"], results[1].tracks["x", "y"], atol=1e-3)
