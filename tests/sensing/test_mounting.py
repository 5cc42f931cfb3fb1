"""The way walked comes from the motion, however the phone lies, and from true north where the frame has one."""

import numpy as np
import polars as pl
import pytest
from scipy.spatial.transform import Rotation

import dslam
from dslam.geo import declination
from dslam.sensing import SensorStream
from dslam.sensing.mounting import mounted_direction
from dslam.sensing.state import pack, unpack
from dslam.sensing.weights import network_from
from dslam.sites.site import in_site
from tests.sensing.synthetic import (
    IN_HAND,
    PLACE,
    T0,
    assert_same_rows,
    fixes,
    heading_errors,
    in_pieces,
    ramp,
    slope,
    walk,
)

START = {"user": ["u"], "t": [T0], "x": [0.0], "y": [0.0]}
MOUNTS = [Rotation.from_euler("z", angle, degrees=True) for angle in (90, 180, 270, 35)]
MOUNTS += list(Rotation.random(4, rng=0))


def winding(t):
    return 0.5 + np.sin(t / 4)


def mahalanobis(row, place):
    error = np.array([row["x"] - place.real, row["y"] - place.imag])
    return error @ np.linalg.solve([[row["var_x"], row["cov_xy"]], [row["cov_xy"], row["var_y"]]], error)


def test_the_network_gives_one_answer_for_any_mounting():
    rng = np.random.default_rng(0)
    attitude = Rotation.random(2 * 96, rng=rng).as_matrix().reshape(2, 96, 3, 3)
    moving = rng.normal(size=(2, 96, 3, 2))
    plain, turned = (
        network_from({})(np.concatenate([moving, attitude @ mount], -1))
        for mount in (np.eye(3), MOUNTS[-1].as_matrix())
    )
    for ours, theirs in zip(plain, turned, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("mount", MOUNTS)
@pytest.mark.parametrize("sensors", [("gyroscope", "magnetometer"), ("magnetometer",)], ids=["gyroscope", "none"])
def test_a_phone_that_lies_any_way_follows_the_walker(mount, sensors):
    heading = winding if "gyroscope" in sensors else lambda t: 0.5 + 0 * t
    steps = dslam.convert(walk(25, heading=heading, mount=mount, sensors=("accelerometer", *sensors))).steps
    errors = heading_errors(steps, heading)[10:]
    assert errors.mean() < (8 if "gyroscope" in sensors else 15)


def test_a_phone_that_is_turned_in_the_hand_is_followed():
    def to_landscape(t):
        return np.outer(ramp(t, 12, 13), [0, 0, np.pi / 2])

    steps = dslam.convert(walk(30, mount=Rotation.identity(), wave=to_landscape)).steps
    assert heading_errors(steps.filter(~(pl.col("t") - T0).is_between(11, 19)), lambda t: 0.5).max() < 10


@pytest.mark.parametrize("seed", range(4))
def test_a_bounce_that_tells_no_direction_is_no_worse_than_standing_still(seed):
    heading = 1.7 * seed

    def without_surge(t):
        return -np.outer(np.cos(2 * np.pi * 1.8 * t) * (t > 2), [np.cos(heading), np.sin(heading), 0])

    face_down = Rotation.from_euler("xz", [2.5, seed])
    recording = walk(40, heading=lambda t: heading + 0 * t, mount=face_down, push=without_surge, seed=seed)
    end = dslam.track(recording.replace(starts=START), method="dead-reckoning").tracks.row(-1, named=True)
    truth = 38 * 1.8 * 0.7 * np.exp(1j * heading)
    assert abs(end["x"] + 1j * end["y"] - truth) < 1.05 * abs(truth)
    assert mahalanobis(end, truth) < 5.991


def test_a_spell_of_backward_evidence_does_not_turn_a_phone_held_in_front_around():
    evidence = 1j * np.r_[np.full(20, 15.0), np.full(8, -4.0), np.full(5, 15.0)]
    attitude = np.tile(IN_HAND.as_matrix(), (len(evidence), 1, 1))
    direction = mounted_direction(attitude, evidence, np.full(33, 15.0), np.ones(33, bool), {})
    assert direction.imag.min() > 0.9


def test_down_stairs_the_reversed_surge_is_not_believed():
    def reversed_surge(t):
        return -np.outer(2 * np.cos(2 * np.pi * 1.8 * t) * (t > 12) * (t < 30), [np.cos(0.5), np.sin(0.5), 0])

    steps = dslam.convert(walk(36, push=reversed_surge, height=lambda t: -6 * slope(t, 12, 30))).steps
    assert heading_errors(steps, lambda t: 0.5).max() < 20


def test_the_declination_is_that_of_the_world_magnetic_model():
    # The test values that are published with WMM2025, for 2025.0 at sea level.
    for place, degrees in ((80.0, 0.0), 1.28), ((0.0, 120.0), -0.16), ((-80.0, 240.0), 68.78):
        assert np.degrees(declination(*place)) == pytest.approx(degrees, abs=0.01)


@pytest.mark.parametrize("tie", ["origin", "gps"])
def test_a_frame_on_the_globe_has_true_north(tie):
    magnetic = walk(20, heading=lambda t: declination(*PLACE) + 0 * t)
    given = {"origin": PLACE} if tie == "origin" else {"gps": fixes(20, lambda t: 5 + 0 * t)}
    local, tied = dslam.convert(magnetic), dslam.convert(magnetic.replace(**given))
    assert np.degrees(declination(*PLACE)) == pytest.approx(4.1, abs=0.1)
    for table in "steps", "magnetic_field":
        turned = getattr(tied, table)["heading"] - getattr(local, table)["heading"]
        np.testing.assert_allclose(turned, -declination(*PLACE), atol=1e-5)
    assert_same_rows(in_pieces(magnetic.replace(**given), 9), tied)


@pytest.mark.parametrize("method", ["dead-reckoning", "joint"])
def test_without_north_the_ellipse_holds_any_direction_from_a_known_start(method):
    recording = walk(25, sensors=("accelerometer", "gyroscope"))
    placed = recording.replace(starts=START)
    end = dslam.track(placed, method=method).tracks.row(-1, named=True)
    assert np.hypot(end["x"], end["y"]) > 20
    assert mahalanobis(end, -end["x"] - 1j * end["y"]) < 5.991
    assert_same_rows(in_pieces(placed, 5), dslam.convert(placed))
    assert dslam.convert(recording).steps["sigma_across"].max() < 1  # with no start the shape is all that is asked


@pytest.mark.parametrize("by", ["starts", "fixes", "gps"])
def test_without_north_the_spread_counts_from_whatever_placed_the_walk(by):
    there_and_back = walk(40, heading=lambda t: np.pi * ramp(t, 19, 21), sensors=("accelerometer", "gyroscope"))
    since = 0 if by == "gps" else 20
    row = START | {"t": [T0 + since], "sigma": [1.0]}
    placed = there_and_back.replace(**{by: fixes(3, lambda t: 5 + 0 * t) if by == "gps" else row})
    steps = (whole := dslam.convert(placed)).steps.filter(pl.col("t") > T0 + since)
    farthest = np.abs(np.cumsum(steps["length"].to_numpy() * np.exp(1j * steps["heading"].to_numpy()))).max()
    assert np.linalg.norm(steps["sigma_along"]) == pytest.approx(farthest, rel=0.02)
    assert_same_rows(in_pieces(placed, 7), whole)


def test_a_log_that_was_converted_first_gets_the_true_north_of_its_site():
    site = dslam.Site(origin=[47.6, -122.3])
    raw = walk(12).replace(starts=START)
    early, late = dslam.convert(in_site(raw, site, None)), in_site(dslam.convert(raw), site, None)
    assert_same_rows([late], early)
    assert abs(early.steps["heading"][0] - dslam.convert(raw).steps["heading"][0]) > 0.25


def test_a_stream_that_began_with_magnetic_north_keeps_it():
    recording, stream = walk(12), SensorStream()
    stream.feed(recording.replace(origin=PLACE).between(T0, T0 + 4))
    saved = unpack(stream.state())
    del saved["frame"]["magnetic"]
    rest = SensorStream.restore(pack(saved)).flush(recording.between(T0 + 4, T0 + 12)).steps
    np.testing.assert_allclose(rest["heading"], dslam.convert(recording).steps["heading"][-rest.height :], atol=1e-7)
