"""Each estimator's handling of the factors, held to the factors' own likelihoods."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from scipy.stats import multivariate_normal

import dslam
from dslam.estimators.joint import moments
from dslam.estimators.smooth import kernels
from dslam.learning.direct import fit_factors
from dslam.learning.examples import build_examples
from dslam.model import radio
from dslam.model.fixes import Fixes

SMALL = {"users": 3, "area": 300, "walk_length": 40, "anchors": 0, "join_window": 5, "aps": 0, "bluetooth_period": 0}


class Apart(dslam.Factor):
    table, measured, between_users = "apart", ("reach",), True
    given: ClassVar = {}
    bias: float = dslam.parameter(0.0, "m", "real")

    def expected(self, rows, offset):
        return jnp.linalg.norm(offset, axis=-1, keepdims=True) + self.bias

    def noise(self, rows):
        return jnp.asarray(0.3)


@pytest.mark.parametrize(
    ("factor", "row", "sigma", "tolerance"),
    [
        (Fixes, {"x": 5.5, "y": 1.0, "sigma": 0.5}, 1.0, 0.01),
        (Fixes, {"x": 9.3, "y": 0.0, "sigma": 0.5}, 1.0, 0.01),
        (Fixes, {"x": 30.0, "y": 0.0, "sigma": 0.5}, 1.0, 0.01),
        (Apart, {"reach": 5.5}, 0.7, 0.1),
    ],
    ids=["a fix", "perhaps an outlier", "an outlier", "a ring"],
)
def test_matched_moments_agree_with_the_likelihood_on_a_grid(factor, row, sigma, tolerance):
    mean, rows = np.array([[5.0, 0.0]]), {name: np.array([value]) for name, value in row.items()}
    tilted = jax.jit(moments.factor_moments)(factor(), rows, mean, sigma * np.eye(2)[None])
    root, shift, added, log_evidence = (np.asarray(a[0]) for a in tilted)

    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 240)] * 2), -1).reshape(-1, 2)
    weight = multivariate_normal([0, 0]).pdf(grid) * np.exp(
        jax.jit(factor.log_likelihood)(factor(), rows, mean + sigma * grid)
    )
    cov = root / (1 + added) @ root.T / sigma**2
    assert log_evidence == pytest.approx(np.log(weight.sum() * (12 / 239) ** 2), abs=tolerance)
    np.testing.assert_allclose(root @ shift / sigma, weight @ grid / weight.sum(), atol=tolerance)
    np.testing.assert_allclose(cov, np.cov(grid.T, aweights=weight, ddof=0), atol=tolerance)


def test_the_smoothers_residuals_have_the_gradient_of_the_likelihood():
    points, rows = np.array([[0.3, 0.1], [2.0, 1.0], [40.0, -3.0]]), {n: np.ones(3) / 2 for n in ("sigma", "x", "y")}
    residual, jacobian = kernels.factor(Fixes(), points, np.zeros(3), *rows.values())
    gradient = jax.jit(jax.grad(lambda points: -Fixes().log_likelihood(rows, points).sum()))(points)
    np.testing.assert_allclose((residual[..., None] * jacobian).sum(1), gradient, rtol=1e-4)


@pytest.mark.parametrize("method", ["joint", "smooth"])
def test_fixes_alone_place_people_who_have_no_start(method):
    walks = dslam.simulate(**SMALL, factor_period=2, unknown_starts=3)
    late = walks.replace(truth=walks.truth.filter(pl.col("t") > 15))
    score = dslam.score(dslam.track(walks, method=method), late)
    assert score.median < 0.8 and score.coverage95 > 0.8  # a fix is 1.2 m off


def test_a_factor_from_outside_is_simulated_learned_and_used():
    dslam.register_factor(Apart)
    walks = dslam.simulate(0, {"apart.bias": 2.0}, **SMALL, factor_period=0.5)
    walks = walks.replace(fixes=walks.fixes.clear())
    fitted = dslam.fit(walks, "smooth", steps=0, freeze="motion")
    assert fitted.factors["apart"].bias == pytest.approx(2.0, abs=0.1)
    for method in "joint", "smooth":
        right, wrong = (dslam.score(dslam.track(walks, params, method), walks) for params in (fitted, "testbed"))
        assert right.mean < 0.7 * wrong.mean


def test_the_tempering_exponent_is_the_information_in_a_long_run_of_readings():
    curve = dslam.Params().replace({"ranges.pair_share": 0.6, "ranges.pair_time": 10}).ranges.curve
    lag = np.abs(np.subtract.outer(*[np.arange(1500)] * 2))
    cov = 0.6 * float(radio.persistence(curve, 0.0, 2.0)) ** lag + 0.4 * (lag == 0)
    assert radio.tempering(curve, 0.0, 2.0) == pytest.approx(np.linalg.solve(cov, np.ones(1500)).mean(), rel=0.01)


@pytest.mark.parametrize(("repeats", "scale"), [(1, 1.0), (4, 7**0.5)])
def test_fixes_whose_errors_last_are_learned_as_wider(repeats, scale):
    """Errors that change at every fourth row have the correlation 3/4."""
    walks = dslam.simulate(0, users=6, area=300, walk_length=150, anchors=0, aps=0, bluetooth_period=0)
    errors = np.repeat(np.random.default_rng(0).normal(0, 2, (walks.truth.height, 2)), repeats, 0)[: walks.truth.height]
    fixes = walks.truth.with_columns(x=pl.col("x") + errors[:, 0], y=pl.col("y") + errors[:, 1], sigma=2.0)
    examples = build_examples(walks.replace(fixes=fixes), dslam.Settings())
    assert fit_factors(dslam.Params(), examples, ()).values["fixes.scale"] == pytest.approx(scale, rel=0.15)
