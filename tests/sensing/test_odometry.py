import io
import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.spatial.transform import Rotation
from scipy.special import i0, i1

import dslam
from dslam.sensing import SensorStream
from dslam.sensing.network import Network, Velocity
from dslam.sensing.odometry import fuse
from dslam.sensing.state import pack, unpack
from dslam.sensing.weights import describe, network_from
from tests.sensing.synthetic import EARTH, T0, heading_errors, ramp, table, walk

UPRIGHT = Rotation.from_euler("x", 90, degrees=True)


def gait(cadence, bounce, surge, *, swing=0.0, arm=0.0, twist=0.0, mount=UPRIGHT):
    """20 s due north. The phone hangs `arm` metres below a joint that swings once a stride, and twists once a step."""
    t = np.arange(0, 20, 0.02)
    phase = 2 * np.pi * cadence * t
    limb = Rotation.from_euler("x", swing * np.sin(phase / 2)[:, None])
    phone = limb * Rotation.from_euler("z", twist * np.sin(phase)[:, None]) * mount
    force = np.gradient(np.gradient(limb.apply([0, 0, -arm]), t, axis=0), t, axis=0)
    force += np.column_stack([0 * t, surge * np.cos(phase), 9.81 + bounce * np.sin(phase)])
    rates = (phone[:-1].inv() * phone[1:]).as_rotvec() * 50
    noise = np.random.default_rng(0).normal(0, 0.01, force.shape)
    return dslam.Recording(
        accelerometer=table(t, phone.inv().apply(force) + noise),
        gyroscope=table(t, np.vstack([rates[:1], rates]) + noise / 5),
        magnetometer=table(t, phone.inv().apply(EARTH) + 20 * noise),
    )


def travelled(steps):
    return (steps["length"].to_numpy() * np.exp(1j * steps["heading"].to_numpy())).sum()


@pytest.mark.parametrize(
    ("cadence", "motion", "speeds"),
    [
        (0.75, {"bounce": 0.9, "surge": 0.3, "mount": Rotation.identity()}, (0.25, 0.7)),
        (1.7, {"bounce": 2.2, "surge": 0.9, "swing": 0.55, "arm": 0.6}, (0.8, 1.6)),
        (2.0, {"bounce": 3.5, "surge": 1.4, "swing": 0.3, "twist": 0.45}, (1.1, 1.9)),
        (2.8, {"bounce": 9.0, "surge": -3.0, "swing": 0.3}, (1.9, 3.3)),
    ],
    ids=["slow", "swinging hand", "loose pocket", "running"],
)
def test_each_gait_is_counted_and_goes_forward(cadence, motion, speeds):
    converted = dslam.convert(gait(cadence, **motion))
    assert converted.steps.height == pytest.approx(20 * cadence, abs=1)
    assert np.angle(travelled(converted.steps)) == pytest.approx(np.pi / 2, abs=0.2)
    assert speeds[0] < abs(travelled(converted.steps)) / 20 < speeds[1]
    assert converted.floor_changes.is_empty()


def test_a_swing_that_drowns_the_gait_goes_forward_and_says_how_unsure_that_is():
    recording = gait(1.5, bounce=0.5, surge=0.3, swing=0.5, arm=0.65)
    steps = dslam.convert(recording).steps
    assert abs(20j * 0.9 - travelled(steps)) < 2.45 * np.linalg.norm(steps["sigma_along"])
    assert travelled(steps).imag > 0


def test_a_phone_that_goes_into_a_pocket_keeps_its_way_and_gains_errors_of_its_own():
    def pocketed(t):
        inside = ramp(t, 14, 15.5)
        return inside[:, None] * np.column_stack([-2.0 + 0.35 * np.sin(1.8 * np.pi * t), 0 * t, 0 * t + 0.7])

    steps = dslam.convert(walk(30, wave=pocketed)).steps
    held, carried = (steps.filter((pl.col("t") - T0).is_between(*span)) for span in ((4, 12), (18, 28)))
    assert (held.height, carried.height) == pytest.approx((8 * 1.8, 10 * 1.8), abs=1)
    assert heading_errors(carried, lambda t: 0.5).max() < 15
    assert held.select(pl.col("^sigma.*$").max()).row(0) == (0, 0, 0)
    assert carried["sigma_turn"].min() > 0


def test_an_uncalibrated_gyroscope_bends_no_walk():
    def winding(t):
        return 0.5 + np.sin(t / 4)

    steps = dslam.convert(walk(50, heading=winding, walking=lambda t: t >= 0, gyro_bias=[0.1, -0.03, 0.05])).steps
    assert heading_errors(steps, winding)[-30:].mean() < 4


def test_a_ride_widens_the_ellipse_and_is_reported_in_any_cutting(caplog):
    def rattle(t):
        return np.random.default_rng(1).normal(0, 0.6, (len(t), 3)) * (t > 12)[:, None]

    recording = walk(42, walking=lambda t: t < 10, push=rattle)
    steps = dslam.convert(recording).steps
    ride = steps.filter(pl.col("t") > T0 + 12)
    assert ride["length"].sum() < 2
    assert 2.45 * np.sqrt((ride["sigma_across"] ** 2).sum()) > 30 * 2  # a trolley at 2 m/s
    assert caplog.text.count("Unknown motion") == 1
    stream = SensorStream()
    parts = [stream.feed(recording.between(T0 + t, T0 + t + 3.5)).steps for t in np.arange(0, 42, 3.5)]
    assert_frame_equal(pl.concat([*parts, stream.flush().steps], how="diagonal"), steps, abs_tol=1e-7)


def test_standing_still_widens_nothing(caplog):
    assert dslam.convert(walk(25, walking=lambda t: t < 10)).steps["t"].max() < T0 + 11
    assert not caplog.text


def test_turning_the_input_turns_the_velocity_and_leaves_its_spread():
    windows, turn = np.random.default_rng(0).normal(size=(4, 96, 3, 5)), Rotation.from_euler("z", 1.1).as_matrix()
    plain, turned = network_from({})(windows), network_from({})(turn @ windows)
    np.testing.assert_allclose(turned.mean, plain.mean @ turn[:2, :2].T, atol=1e-9)
    np.testing.assert_allclose(turned.sigma, plain.sigma, atol=1e-9)


def test_fusion_weighs_by_variance_and_drops_a_blunder():
    two = np.ones(2)
    learned = Velocity(np.array([[1.0, 0]] * 2), np.full((2, 2), 0.2), two)
    guess = fuse(0.5 * two, 0.1 * two, np.exp(1j * np.array([0.2, 3.0])), two < 0, learned, two)
    length = (0.5 / 0.1**2 + 1 / 0.2**2) / (1 / 0.1**2 + 1 / 0.2**2)
    np.testing.assert_allclose(np.abs(guess.move[1]), length * i1(25) / i0(25))
    assert np.angle(guess.move[0]) == pytest.approx(np.angle(1 / 0.2**2 + np.exp(0.2j) / 0.3**2), abs=0.002)
    assert np.angle(guess.move[1]) == pytest.approx(0, abs=1e-6)


def test_the_parameters_odometry_goes_through_files_streams_and_their_states(tmp_path):
    dslam.Params(odometry=describe(Network.untrained())).replace({"anchors.p0": 0.1}).save(path := tmp_path / "p.json")
    recording = walk(12, mount=UPRIGHT, swing=0.35)
    whole = dslam.convert(recording, params=path).steps
    assert abs(travelled(whole) - travelled(dslam.convert(recording).steps)) > 1
    stream = SensorStream(params=path)
    first = stream.feed(recording.between(T0, T0 + 7)).steps
    np.savez(file := io.BytesIO(), **stream.state())
    rest = SensorStream.restore(np.load(io.BytesIO(file.getvalue()))).flush(recording.between(T0 + 7, T0 + 12)).steps
    assert_frame_equal(pl.concat([first, rest]), whole, abs_tol=1e-7)


@pytest.mark.parametrize("spoilt", [{"weights": "AAAA"}, {"weights": "?"}, {"weights": 1}, {"format_version": 3}])
def test_damaged_or_newer_weights_are_refused(tmp_path, spoilt):
    dslam.Params().save(path := tmp_path / "p.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"odometry": describe(Network.untrained()) | spoilt}))
    with pytest.raises(dslam.InputError, match="odometry cannot be read"):
        dslam.convert(walk(1), params=path)


def test_a_state_from_before_the_odometry_carries_on():
    recording, stream = walk(12), SensorStream()
    first = stream.feed(recording.between(T0, T0 + 7.1)).steps
    saved = unpack(stream.state())
    walker = saved["walkers"]["u"]
    del saved["odometry"], walker["steps"]["sigma"], walker["memory"]["motion"]["gyroscope"]
    del walker["memory"]["steps"]["last"], walker["memory"]["unknown motion"]
    compass = walker["memory"]["motion"]["compass"]
    compass["waiting"] = compass["waiting"][:, :-1]
    rest = SensorStream.restore(pack(saved)).flush(recording.between(T0 + 7.1, T0 + 12)).steps
    assert_frame_equal(pl.concat([first, rest]), dslam.convert(recording).steps, abs_tol=0.01)


def test_weights_of_version_1_still_see_the_phones_axes():
    old = describe(Network.untrained()) | {"format_version": 1}
    windows = np.random.default_rng(0).normal(size=(2, 96, 3, 5))
    expected = replace(Network.untrained(), sees_axes=True)(windows).mean
    np.testing.assert_allclose(network_from(old)(windows).mean, expected, atol=0.01)
    assert np.abs(network_from(old | {"format_version": 2})(windows).mean - expected).max() > 0.05
    assert describe(network_from(old)) == old
