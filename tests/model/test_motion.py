import jax
import numpy as np
import pytest

from dslam.model import motion
from dslam.model.motion import OdometryFactor

STEPS = 120
HEADINGS = np.repeat([0.3, 1.9, -2.5], STEPS // 3)


@jax.jit
def predicted(params):
    steps = motion.Steps(np.full(STEPS, 0.7), HEADINGS, np.full(STEPS, 0.55), np.zeros(STEPS))
    first = motion.start(params, np.zeros(2), np.zeros(()))
    return jax.lax.scan(lambda s, move: (motion.predict(params, *s, move), None), first, motion.move(params, steps))[0]


def sampled(params, walkers=20_000):
    """End points of walkers with a heading bias and a stride scale, written in angles and not as a gain."""
    p, normal = jax.tree.map(float, params), np.random.default_rng(0).standard_normal
    angle = p.heading_bias * normal(walkers) + p.gyro_bias * normal(walkers) * 0.55 * np.arange(1, STEPS + 1)[:, None]
    angle += np.sqrt(p.heading_drift**2 * 0.7 + p.time_drift**2 * 0.55) * normal((STEPS, walkers)).cumsum(0)
    noise = np.sqrt(0.7) * (p.length_noise * normal(angle.shape) + 1j * p.heading_noise * normal(angle.shape))
    end = (1 + p.stride_bias * normal(walkers)) * ((0.7 + noise) * np.exp(1j * (HEADINGS[:, None] + angle))).sum(0)
    return np.stack([end.real, end.imag]) + p.start_noise * normal((2, walkers))


@pytest.mark.parametrize(
    "values",
    [{}, {"heading_bias": 1.0}, {"heading_drift": 0.15}, {"gyro_bias": 0.002}],
    ids=["compass", "unknown heading", "odometer", "gyroscope"],
)
def test_moments_agree_with_sampled_walkers(values):
    params = OdometryFactor(**values)
    (mean, cov), ends = predicted(params), sampled(params)
    spread = np.trace(np.cov(ends))
    np.testing.assert_allclose(mean[:2], ends.mean(1), atol=0.05 * np.sqrt(spread))
    np.testing.assert_allclose(cov[:2, :2], np.cov(ends), atol=0.04 * spread)


def test_padding_changes_nothing():
    params = OdometryFactor()
    state = predicted(params)
    after = jax.jit(motion.predict)(params, *state, motion.move(params, motion.Steps(*np.zeros(4))))
    np.testing.assert_allclose(after[0], state[0], rtol=1e-6)
    np.testing.assert_allclose(after[1], state[1], rtol=1e-6)


def test_the_stride_model_is_a_power_law():
    params = OdometryFactor(stride_scale=1.1, stride_exponent=0.5, cadence_exponent=-1.0)
    assert motion.stride(params, np.float32(0.7 / 4), np.float32(0.88)) == pytest.approx(1.1 * 0.35 / 1.6)


@jax.jit
def after_a_day(params):
    move = motion.move(params, motion.Steps(*np.array([0.7, 1.0, 0.55, 0.1])))
    first = motion.start(params, np.zeros(2), np.zeros(()))
    return jax.lax.fori_loop(0, 160_000, lambda _, state: motion.predict(params, *state, move), first)


@pytest.mark.parametrize("values", [{}, {"gyro_bias": 0.01, "heading_reversion": 0.02}, {"time_drift": 0.3}])
def test_a_day_of_turning_keeps_the_length_of_the_gain(values):
    mean, cov = after_a_day(OdometryFactor(**values, stride_drift=1e-6))
    assert (mean[2:4] ** 2).sum() + cov[2:4, 2:4].trace() == pytest.approx(1, abs=0.05)
    assert np.isfinite(cov).all()
