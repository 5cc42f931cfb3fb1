"""The filter against independent answers: the NumPy version, the Kalman filter and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dslam
from dslam.estimators import paper
from dslam.estimators.paper import noise
from experiments import numpy_filter

SETTINGS = dslam.Settings()
SLOW_ERRORS = "heading_bias stride_bias gyro_bias shared_heading_bias shared_stride_bias heading_drift time_drift"
LINEAR = {f"motion.{name}": 1e-9 for name in [*SLOW_ERRORS.split(), "turn_drift", "stride_drift", "heading_reversion"]}
LINEAR |= {"anchors.p0": 1e-30, "anchors.noise": 0.6, "motion.length_noise": 0.3, "motion.heading_noise": 0.3}
NOISES = np.array([LINEAR["motion.length_noise"], LINEAR["anchors.noise"]])
STEPS = np.exp(1j * np.arange(30) * 2.0)


def objective(params, events, key, mix):
    found = paper.run(params, events, key, SETTINGS)
    return found.log_evidence + mix * (jnp.sin(found.position).sum() + found.cov.sum()), found


@pytest.fixture(scope="module")
def differentiate(kit):
    """(objective, estimate), gradient; in float64."""
    compiled = kit.jit(jax.value_and_grad(objective, has_aux=True))

    def call(events, values, seed=0, mix=0.0):
        with jax.enable_x64():
            return jax.device_get(compiled(dslam.Params().replace(values), events, jax.random.key(seed), mix))

    return call


@pytest.mark.parametrize("placed", [5, 3])
def test_numpy_version_agrees(kit, crowd, differentiate, placed):
    _, events = kit.events(crowd.replace(starts=crowd.starts.head(placed)), SETTINGS)
    values = {"motion.stride_exponent": 0.8, "motion.heading_offset": 0.02, "motion.heading_reversion": 0.01}
    (_, found), _ = differentiate(events, values)
    with jax.enable_x64():
        expected = numpy_filter.run(dslam.Params().replace(values), events, jax.random.key(0), SETTINGS)
    np.testing.assert_allclose(found.position, expected.position, atol=1e-4)
    np.testing.assert_allclose(found.cov, expected.cov, atol=1e-4, rtol=1e-4)
    for a, b in zip(found.anchors, expected.anchors, strict=True):
        np.testing.assert_allclose(a[found.anchors.used], b[expected.anchors.used], atol=1e-4)


def kalman(step_noise, sighting_noise):
    """A walk that claims, after every step, to be at the origin: the means, variances and log likelihood."""
    mean, variance, log_likelihood, history = 0j, 0.1**2, 0.0, []
    for step in STEPS:
        mean, variance = mean + step, variance + step_noise**2 * abs(step)
        total = variance + sighting_noise**2
        log_likelihood -= abs(mean) ** 2 / (2 * total) + np.log(2 * np.pi * total)
        mean, variance = mean * sighting_noise**2 / total, variance * sighting_noise**2 / total
        history.append((mean.real, mean.imag, variance))
    return np.array(history), log_likelihood


@pytest.fixture(scope="module")
def linear_runs(kit, differentiate):
    sightings = [("a", 2.0 * (i + 1), "gate") for i in range(len(STEPS))]
    recording = kit.recording({"a": (0.0, 0j, STEPS)}, sightings=sightings, anchors=[("gate", 0.0, 0.0, 0.0)])
    _, events = kit.events(recording, SETTINGS)
    return [differentiate(events, LINEAR, seed) for seed in range(40)]


def test_filter_matches_kalman(linear_runs):
    history, log_likelihood = kalman(*NOISES)
    rows = slice(1, len(STEPS) + 1)
    position, cov = (np.mean([run[0][1][i][rows] for run in linear_runs], 0) for i in (0, 1))
    np.testing.assert_allclose(position, history[:, :2], atol=0.04)
    np.testing.assert_allclose(np.trace(cov, axis1=1, axis2=2) / 2, history[:, 2], rtol=0.12)
    anywhere = -len(STEPS) * np.log(12 * 3.0**2)  # the evidence is against a user who is anywhere about the one anchor
    assert np.mean([run[0][0] for run in linear_runs]) == pytest.approx(log_likelihood - anywhere, abs=0.4)


def test_gradient_through_resampling_matches_kalman(linear_runs):
    slopes = np.array([(g.motion.length_noise + g.motion.heading_noise, g.anchors.noise[-1]) for _, g in linear_runs])
    exact = [(kalman(*(NOISES + h))[1] - kalman(*(NOISES - h))[1]) / 2e-6 for h in 1e-6 * np.eye(2)]
    margin = 4 * stats.sem(slopes) + 0.02 * np.abs(exact)  # the bias of 75 particles
    assert (np.abs(slopes.mean(0) - exact) < margin).all() and (margin < 0.25 * np.abs(exact)).all()


SMOOTH = {
    "motion.stride_scale": 1.0,
    "motion.heading_offset": 0.0,
    "motion.length_noise": 0.2,
    "motion.heading_bias": 0.08,
    "motion.heading_drift": 0.01,
    "anchors.p0": 0.02,
    "anchors.noise": 0.9,
    "bluetooth.distance_noise": 0.3,
    "ranges.noise": 1.0,
}


@pytest.mark.parametrize("name", SMOOTH)
def test_gradient_matches_finite_differences(kit, differentiate, name):
    """So few observations need no resampling, and one anchor leaves no choice to draw."""
    recording = kit.recording(
        {"a": (0.0, 0j, [1, 1, 1j, 1j, 1]), "b": (0.0, 2 + 0j, [-1, 1j, 1j, 1, 1])},
        sightings=[("a", 2.5, "door"), ("b", 4.1, "door")],
        bluetooth=[("a", 7.0, "b", -62.0)],
        ranges=[("b", 9.0, "a", 1.5)],
    )
    _, events = kit.events(recording, SETTINGS)
    above, below = (differentiate(events, SMOOTH | {name: SMOOTH[name] + h}, mix=1.0)[0][0] for h in (1e-6, -1e-6))
    slope = {entry.name: entry.value.sum() for entry in differentiate(events, SMOOTH, mix=1.0)[1].entries()}[name]
    assert abs(slope) > 1e-3 and slope == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_gradient_is_finite_in_float32(kit, crowd):
    """At zero range, with an empty map, with lost users and on padding."""
    on_one_spot = kit.recording({"a": (0.0, 0j, [0, 0]), "b": (0.0, 0j, [])}, ranges=[("a", 2.0, "b", 0.0)])
    scenes = [kit.events(r, SETTINGS)[1] for r in (on_one_spot, crowd, crowd.replace(starts=crowd.starts.head(2)))]
    gradient, params, key = kit.jit(jax.grad(objective, has_aux=True)), dslam.Params(), jax.random.key(0)
    for events in scenes:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(params, events, key, 1.0)[0]))


def test_hashed_numbers_are_independent_and_normal():
    def draws(seed):
        streams = noise.fork(noise.fork(seed, jnp.arange(40))[:, None], jnp.arange(50))
        return jax.vmap(jax.vmap(lambda stream: noise.normal_pairs(stream, 50)))(streams)

    numbers = np.asarray(jax.jit(draws)(jnp.uint32(0)))
    np.testing.assert_array_equal(numbers[..., ::2], -numbers[..., 1::2])
    numbers = numbers[..., ::2]
    assert stats.kstest(numbers.ravel(), "norm").pvalue > 0.001
    for axis in range(4):
        assert abs((numbers * np.roll(numbers, 1, axis)).mean()) < 0.02
