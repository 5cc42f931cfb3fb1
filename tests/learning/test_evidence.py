"""The log evidence of each filter, and learning from it."""

import jax
import numpy as np
import polars as pl
import pytest
from scipy.stats import multivariate_normal

import dslam
from dslam.learning.space import in_precision, matching, values_of
from dslam.model import radio
from experiments.learning_recovery import SMALL, STEP_NOISES, median_error, wrong_by
from tests.live.feeding import fed, pieces

SLOW = ("*_bias", "*_drift", "fixes.outliers", "fixes.least_noise", "locate.lost")
LINEAR = dslam.Params().replace(dict.fromkeys(matching(SLOW), 1e-9) | dict.fromkeys(STEP_NOISES, 0.3))
NOISES = (*STEP_NOISES, "fixes.scale")
KEY = jax.random.key(0)
T = np.arange(1, 41) * 2 - 0.5
HEADING = np.linspace(0, 3, len(T))
AT = np.repeat(np.arange(1, len(T), 2), 2)  # two fixes at once, whose errors from the track are correlated


def covariance(params):
    """Of the fixes around the sum of the steps, which with these parameters is a random walk."""
    unit = np.stack([np.cos(HEADING), np.sin(HEADING)], 1)
    along = unit[:, :, None] * unit[:, None]
    steps = float(params.motion.length_noise) ** 2 * along + float(params.motion.heading_noise) ** 2 * (
        np.eye(2) - along
    )
    walk = (np.cumsum(steps, 0) + float(params.motion.start_noise) ** 2 * np.eye(2))[np.minimum.outer(AT, AT)]
    return walk.transpose(0, 2, 1, 3).reshape(2 * len(AT), -1) + float(params.factor("fixes").scale) ** 2 * np.eye(
        2 * len(AT)
    )


MISSES = np.random.default_rng(0).multivariate_normal(np.zeros(2 * len(AT)), covariance(wrong_by(1.5, LINEAR, NOISES)))
PLACES = np.cumsum(np.exp(1j * HEADING))[AT] + MISSES.reshape(-1, 2) @ [1, 1j]
WALK = dslam.Recording(
    starts={"user": ["a"], "t": [0.0], "x": [0.0], "y": [0.0]},
    steps={"user": ["a"] * len(T), "t": T, "length": np.ones(len(T)), "heading": HEADING},
    fixes={"user": ["a"] * len(AT), "t": T[AT], "x": PLACES.real, "y": PLACES.imag, "sigma": np.ones(len(AT))},
)


def exact(params):
    return multivariate_normal(cov=covariance(params)).logpdf(MISSES)


@pytest.mark.parametrize(("method", "nats"), [("joint", 0.01), ("locate", 1.0)])
def test_the_evidence_and_its_gradient_are_the_kalman_filters(method, nats):
    """A particle filter's gradient passes through resampling, and is right only on average."""
    options = {"user_particles": 4096}
    assert dslam.track(WALK, LINEAR, method, **options).run["log_evidence"] == pytest.approx(exact(LINEAR), abs=nats)
    problem = dslam.objective(WALK, method, LINEAR, labels=False, **options)
    both = jax.jit(jax.value_and_grad(problem))
    runs = [both(problem.initial, key) for key in jax.random.split(KEY, 8)]
    assert np.mean([loss for loss, _ in runs]) == pytest.approx(-exact(LINEAR), abs=nats)
    for name in NOISES:
        low, high = (exact(problem.params({name: shift})) for shift in (-0.01, 0.01))
        found = np.mean([gradient[name] for _, gradient in runs])
        assert found == pytest.approx((low - high) / 0.02, abs=2 * nats, rel=nats / 10), name


def test_a_live_run_adds_up_to_the_same_evidence_and_dead_reckoning_has_none():
    assert fed(pieces(WALK, 7), params=LINEAR).result().run["log_evidence"] == pytest.approx(exact(LINEAR), abs=0.01)
    assert dslam.track(WALK, LINEAR, "dead-reckoning").run["log_evidence"] == 0
    assert "log_evidence" not in dslam.track(WALK, LINEAR, "smooth").run


@pytest.fixture(scope="module")
def scenes():
    return [dslam.simulate(seed, **SMALL) for seed in range(5)]


def test_the_gradient_with_anchors_and_encounters_matches_finite_differences(scenes):
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        params = in_precision(dslam.Params.load("testbed"))
        problem = dslam.objective(scenes[0].between(0, 30), "joint", params, labels=False, particles=4)
        direction = {name: rng.normal(size=zero.shape) for name, zero in problem.initial.items()}
        along = jax.jit(jax.value_and_grad(lambda h: problem({n: h * d for n, d in direction.items()}, KEY)))
        (low, _), (_, slope), (high, _) = map(along, (-1e-6, 0.0, 1e-6))
        assert float(slope) == pytest.approx(float(high - low) / 2e-6, rel=1e-3)


@pytest.mark.parametrize("method", ["joint", "dynamicslam", "locate"])
def test_each_filters_evidence_prefers_the_true_radio_and_a_sensible_p0(scenes, method):
    walks = scenes[0].replace(anchors=scenes[0].true_anchors[:3]) if method == "locate" else scenes[0]
    true = dslam.simulation.scenes.default_truth()
    wrong = [true.replace({"anchors.p0": 1e-12}), true.replace({"anchors.p0": 1e3})]
    wrong += [wrong_by(1, true, (), decibels) for decibels in (-8, 8) if method != "dynamicslam"]
    best, *others = (dslam.track(walks, params, method).run["log_evidence"] for params in (true, *wrong))
    assert best > max(others) + 2


def test_a_crowd_without_labels_teaches_the_noises_and_the_radio(scenes):
    true = dslam.simulation.scenes.default_truth()
    start = wrong_by(3, true, STEP_NOISES, 8.0)
    misleading = [scene.replace(truth=scene.truth.with_columns(x=pl.col("y"))) for scene in scenes[:2]]
    fitted = dslam.fit(misleading, params=start, labels=False)
    assert median_error(start, scenes[2:]) > 1.25 * median_error(true, scenes[2:])
    assert median_error(fitted, scenes[2:]) < 1.15 * median_error(true, scenes[2:])
    heard = np.array([2.0, 5.0, 10.0])  # metres; the level alone trades off against the slope
    np.testing.assert_allclose(*(radio.expected(each.bluetooth.curve, heard) for each in (fitted, true)), atol=2.5)
    assert fitted.provenance["log_evidence"]["after"] > fitted.provenance["log_evidence"]["before"] + 50
    assert fitted.provenance["sources"]["bluetooth.level"].startswith("fitted without labels on simulated-0")
    given = misleading, [scene.without_labels() for scene in scenes[:2]]
    np.testing.assert_equal(*(values_of(dslam.fit(each, params=start, labels=False, steps=2)) for each in given))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "dead-reckoning"}, "nothing to learn"),
        ({"steps": 0}, "steps must"),
        ({"bayes": True}, "needs labels"),
    ],
)
def test_what_cannot_be_learned_without_labels_is_refused(options, cause):
    with pytest.raises(dslam.InputError, match=cause):
        dslam.fit(WALK, labels=False, **options)
