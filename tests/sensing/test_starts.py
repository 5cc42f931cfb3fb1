import numpy as np
import polars as pl
import pytest

import dslam
from dslam.geo import to_local
from dslam.sensing import SensorStream
from tests.sensing.synthetic import PLACE, T0, fixes, walk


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


def test_gps_steers_a_walk_to_the_entrance_and_no_further():
    recording = walk(70, heading=lambda t: 0.15 + 0 * t, walking=lambda t: t >= 0)  # GPS says due east
    converted = dslam.convert(recording.replace(gps=fixes(70, lambda t: np.where(t < 50, 6, 60))))
    t, place, _ = start_of(converted)
    assert t < converted.steps["t"].min()
    outdoors, indoors = converted.steps.filter(pl.col("t") < T0 + 48), converted.steps.filter(pl.col("t") > T0 + 50)
    assert abs(place + (outdoors["length"].to_numpy() * np.exp(1j * outdoors["heading"].to_numpy())).sum() - 57.6) < 2
    assert indoors["heading"].median() == pytest.approx(0.15, abs=0.03)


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
