"""With Gaussian fixes alone, `locate` must give the Kalman filter's answer, and its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import dslam
from dslam import Params, Settings
from dslam.estimators import locate
from dslam.model import motion
from dslam.sites.site import in_site
from tests.evaluation.test_cuda_export import faults
from tests.sites.building import SCENE, site

TICKS, SIGMA = 24, 1.5
PARAMS = Params().replace({"fixes.outliers": 1e-9, "locate.lost": 1e-9, "motion.heading_drift": 0.03})
SETTINGS = Settings(user_particles=4096)
HEADING = np.cumsum(np.sin(np.arange(TICKS)) / 2)
TRUE = np.cumsum(1.5 * np.exp(1j * HEADING) * 1.1 * np.exp(0.15j))  # a stride and a heading that are both off
FIXED = np.arange(2, TICKS, 3)


def walk():
    t = 2.0 * np.arange(TICKS) + 1
    return dslam.Recording(
        starts=pl.DataFrame({"user": "a", "t": [0.5], "x": 0.0, "y": 0.0, "sigma": 1.0}),
        steps=pl.DataFrame({"user": "a", "t": t, "length": 1.5, "heading": HEADING}),
        fixes=pl.DataFrame({"user": "a", "t": t[FIXED], "x": TRUE[FIXED].real, "y": TRUE[FIXED].imag, "sigma": SIGMA}),
    )


@jax.jit
def kalman(params, steps):
    """Position and covariance after each step. The motion is linear about dead reckoning."""

    def tick(carry, row):
        (mean, cov, reckoned, spread), (move, fix, is_fixed) = carry, row
        ahead, jacobian, noise = motion.transition(params.motion, reckoned, spread, move)
        mean, cov = ahead + jacobian @ (mean - reckoned), jacobian @ cov @ jacobian.T + noise
        gain = is_fixed * cov[:, :2] @ jnp.linalg.inv(cov[:2, :2] + SIGMA**2 * jnp.eye(2))
        mean, cov = mean + gain @ (fix - mean[:2]), cov - gain @ cov[:2]
        return (mean, cov, ahead, jacobian @ spread @ jacobian.T + noise), (mean[:2], cov[:2, :2])

    start = motion.lone_start(params.motion, jnp.zeros(2), jnp.ones(()))
    rows = motion.move(params.motion, steps), np.c_[TRUE.real, TRUE.imag], np.isin(np.arange(TICKS), FIXED)
    return jax.lax.scan(tick, (*start, *start), rows)[1]


@pytest.fixture(scope="module")
def answers():
    """The exact answer and the filter's with several seeds, each with its derivative by the log of the heading bias."""
    scene = locate.scene(walk(), SETTINGS)
    events, steps = locate.prepare(scene, SETTINGS), jax.tree.map(lambda a: a[1:], scene.walks.steps())

    def with_derivative(function):
        def at(shift):
            return function(PARAMS.replace({"motion.heading_bias": PARAMS.motion.heading_bias * jnp.exp(shift)}))

        return jax.jvp(at, (0.0,), (1.0,))

    @jax.jit
    def filtered(events, seed):
        return with_derivative(
            lambda params: tuple(
                a[1 : TICKS + 1] for a in locate.run(params, events, jax.random.key(seed), SETTINGS)[:2]
            )
        )

    runs = jax.tree.map(lambda *a: np.stack(a), *(filtered(events, seed) for seed in range(6)))
    return jax.device_get((with_derivative(lambda params: kalman(params, steps)), runs))


def test_means_and_covariances_are_the_kalman_filters(answers):
    ((mean, cov), _), ((means, covs), _) = answers
    sigma = np.sqrt(np.trace(cov, axis1=1, axis2=2) / 2)
    assert np.abs(mean[-1] @ [1, 1j] - TRUE[-1] / (1.1 * np.exp(0.15j))) > 3 * sigma[-1]  # the fixes matter
    assert (np.linalg.norm(means - mean, axis=2) < 0.25 * sigma).all()
    assert (np.linalg.norm(means.mean(0) - mean, axis=1) < 0.1 * sigma).all()
    assert (np.abs(covs.mean(0) - cov) < 0.1 * sigma[:, None, None] ** 2).all()


def test_the_gradient_is_the_kalman_filters(answers):
    (_, (mean, cov)), (_, (means, covs)) = answers
    assert np.linalg.norm(means.mean(0) - mean) < 0.25 * np.linalg.norm(mean)
    assert np.linalg.norm(covs.mean(0) - cov) < 0.35 * np.linalg.norm(cov)


def test_a_batch_with_every_kind_of_evidence_exports_for_cuda():
    recording = dslam.simulate(3, **SCENE | {"users": 3, "anchors": 4, "known_anchors": 4, "bluetooth_period": 2})
    fix = recording.starts.head(1).with_columns(pl.col("t") + 1, sigma=1.0)
    recording = in_site(recording.replace(fixes=fix), site(), dslam.simulate_plan(3, **SCENE))
    events = locate.prepare(locate.scene(recording, Settings()), Settings())
    turns, tables = events.evidence, events.fixed
    assert all(map(len, (tables.matches, tables.factors, turns.meetings.T, turns.sightings.T)))
    batch = jax.vmap(lambda events, seed: locate.run(PARAMS, events, jax.random.key(seed), Settings()), (None, 0))
    assert faults(batch, events, np.arange(2)) == []
