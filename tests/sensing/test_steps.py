import numpy as np
import polars as pl
import pytest
from scipy.spatial.transform import Rotation

import dslam
from tests.sensing.synthetic import CADENCE, EARTH, T0, heading_errors, ramp, walk

INERTIAL = ("accelerometer", "gyroscope", "magnetometer")


def corner(t):
    return 0.5 + np.pi / 2 * ramp(t, 14, 16)


@pytest.mark.parametrize("rate", [20, 50, 200])
def test_each_bounce_is_one_step_at_its_peak(rate):
    steps = dslam.convert(walk(20, rate=rate)).steps.filter(pl.col("t") > T0 + 2)
    wanted = (np.arange(4, 36) + 0.25) / CADENCE
    np.testing.assert_allclose(steps["t"] - T0, wanted, atol=0.05)
    assert steps["length"][2:-1].is_between(0.6, 0.85).all()


@pytest.mark.parametrize(
    "sensors",
    [INERTIAL, ("accelerometer", "magnetometer"), ("accelerometer", "orientation"), (*INERTIAL, "orientation")],
)
def test_headings_follow_a_corner_with_any_set_of_sensors(sensors):
    errors = heading_errors(dslam.convert(walk(heading=corner, sensors=sensors)).steps, corner)
    assert len(errors) == 50
    assert np.percentile(errors, 80) < 4


def test_a_gyroscope_alone_gives_the_turn():
    heading = dslam.convert(walk(heading=corner, sensors=INERTIAL[:2])).steps["heading"].to_numpy()
    assert np.angle(np.exp(1j * (heading[-5] - heading[5]))) == pytest.approx(np.pi / 2, abs=0.02)


@pytest.mark.parametrize("size", [10, 20, 40])
def test_a_magnetic_disturbance_does_not_bend_the_walk(size):
    def steel(t):
        return (ramp(t, 22, 23) - ramp(t, 31, 32))[:, None] * [size, 0, size / 3]

    def error(sensors):
        steps = dslam.convert(walk(40, heading=corner, disturbance=steel, sensors=sensors)).steps
        return heading_errors(steps.filter((pl.col("t") - T0).is_between(22, 32)), corner).mean()

    assert error(INERTIAL) < 5
    assert error(("accelerometer", "magnetometer")) > 15


def test_the_compass_takes_out_the_gyroscopes_drift():
    steps = dslam.convert(walk(80, heading=corner, walking=lambda t: t >= 0, gyro_bias=0.01)).steps  # 60° by the end
    assert heading_errors(steps, corner)[-30:].max() < 3


def test_later_steps_make_up_for_a_north_that_was_wrong_at_first():
    converted = dslam.convert(walk(70, disturbance=lambda t: (1 - ramp(t, 5, 7))[:, None] * [7, 0, 0] + _clutter(t)))

    def astray(table):
        return abs((table["length"].to_numpy() * np.sin(table["heading"].to_numpy() - 0.5)).sum())

    assert astray(converted.steps) < 0.8 * astray(converted.magnetic_field)
    plain, mended = converted.magnetic_field["length"], converted.steps["length"]
    assert ((mended / plain - 1).abs() <= 0.1 + 1e-9).all()


def _clutter(t):
    return 3 * np.sin(t[:, None] * [1.9, 1.3, 2.3])


@pytest.mark.parametrize("angles", [(90, 0, 0), (-90, 0, 40), (80, 30, 200), (0, 90, 90)])
def test_the_gait_gives_the_direction_in_a_pocket(angles):
    recording = walk(heading=corner, mount=Rotation.from_euler("xyz", angles, degrees=True), swing=0.35)
    assert np.percentile(heading_errors(dslam.convert(recording).steps, corner), 80) < 4


@pytest.mark.parametrize("sensors", [INERTIAL, INERTIAL[:1]])
@pytest.mark.parametrize(
    ("hertz", "angle", "push"), [(2, 0, (0, 0, 0)), (1.5, 0.8, (4, 0, 2)), (2, 0.6, (1, 1, 3)), (2, 0, (9, 0, 2))]
)
def test_no_steps_at_rest_or_while_waved(sensors, hertz, angle, push):
    recording = walk(
        12,
        walking=lambda t: t < 0,
        wave=lambda t: angle * ramp(t, 2, 2.5)[:, None] * np.sin(2 * np.pi * hertz * t[:, None] * [1, 0.7, 0.8]),
        push=lambda t: (ramp(t, 2, 2.5) * np.sin(2 * np.pi * hertz * t))[:, None] * push,
        sensors=sensors,
    )
    assert dslam.convert(recording).steps.height == 0


def test_the_field_is_in_the_world_frame_and_the_revision_undoes_the_compass():
    table = dslam.convert(
        walk(heading=corner, walking=lambda t: t >= 0, gyro_bias=np.array([0, 0.0042, 0.0091]))
    ).magnetic_field
    np.testing.assert_allclose(table.select("east", "north", "up").to_numpy()[5:].mean(0), EARTH, atol=0.7)
    own, t = np.unwrap(table["heading"] - table["revision"]), table["t"].to_numpy() - T0
    assert np.polyfit(t[t > 18], own[t > 18], 1)[0] == pytest.approx(0.01, rel=0.1)  # the bias about the vertical
