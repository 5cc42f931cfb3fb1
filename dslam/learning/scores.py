"""The proper score that fitting minimises."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dslam.evaluation.scoring import CHI2_95
from dslam.events.arrays import run_starts, xy
from dslam.learning.labels import Labels, label_variance, places
from dslam.model import plane, tempering
from dslam.model.params import Params
from dslam.model.plane import Matrix, Number, Vector

_RESOLUTION = 0.02  # metres: an estimate that claims more, as at a start, earns nothing for it
_ERROR_LENGTH = 25.0  # metres walked, over which a track's error stays much the same
_RECORDING_SHARE = 0.02  # of what a label says, which holds for its building and phones alone
_BLUNDER_SHARE = 0.02  # share of the errors
_QUANTILE_WEIGHT = 0.3
_ACCURACY_WEIGHT = 30.0  # nats for a factor e in 1 + error / 1 m
_BLUNDER_SCALE = 9.0  # as a multiple of the covariance


class Targets(NamedTuple):
    """Labels, each this share of the way from a row of the estimate to the next."""

    row: Int[Array, "labels"]
    share: Float[Array, "labels"]
    position: Float[Array, "labels 2"]
    sigma: Float[Array, "labels"]
    exponent: Float[Array, "labels"]  # tempers labels that follow each other closely; zero on padding


def _renewal(labels: Labels) -> np.ndarray:
    since = np.where(run_starts(labels.user), labels.walked, np.diff(labels.walked, prepend=0))
    return np.asarray(tempering.renewal(jnp.asarray(since / _ERROR_LENGTH)))


def targets_of(labels: Labels, whole: Labels | None = None, worth: float = 1.0) -> Targets:
    """Of a recording's labels, or of a part of the `whole`. The next building may be like any one, however small."""
    place = places(labels.walks, labels.user, labels.t)
    exponent = worth * _renewal(labels) * tempering.among(_RECORDING_SHARE, worth * _renewal(whole or labels).sum())
    return Targets._make([place.astype(int), place % 1, xy(labels.position), labels.sigma, exponent])


def at_rows(values: Float[Array, "rows ..."], row: Any, share: Any) -> Float[Array, "labels ..."]:
    before = values[row]
    return before + ((values[row + (share > 0)] - before).T * share).T


def misses(params: Params, position: Vector, cov: Matrix, targets: Targets) -> tuple[Vector, Matrix]:
    """The error at each label, and its covariance: the estimate's and the label's own."""
    noise = plane.isotropic(label_variance(params, targets.sigma) + _RESOLUTION**2)
    return at_rows(position, *targets[:2]) - targets.position, at_rows(cov, *targets[:2]) + noise


def log_densities(error: Vector, cov: Matrix, blunders: Float[Array, ""] | float) -> tuple[Number, Number]:
    """The error's log density as an ordinary one, which is Gaussian, and as a blunder, which is Student-t (ν = 2)."""
    ordinary = plane.log_normal(error, cov)
    peak = plane.log_normal(0 * error, cov)
    blunder = peak - jnp.log(_BLUNDER_SCALE) - 2 * jnp.log1p((peak - ordinary) / _BLUNDER_SCALE)
    return jnp.log1p(-blunders) + ordinary, jnp.log(blunders) + blunder


def surprise(error: Vector, cov: Matrix) -> Number:
    """The error's negative log density."""
    return -jnp.logaddexp(*log_densities(error, cov, _BLUNDER_SHARE))


def label_score(error: Vector, cov: Matrix) -> Number:
    """The sum of three proper scores: of the error's density, of its 95% ellipse, and of its centre. Lower is better.

    The first allows for a few blunders, so that one lost user does not rule it. Real errors have heavier tails than
    that, so the second, a quantile score in logs, holds the ellipse to its promise. Both are mostly about the
    covariance, so the third adds weight to accuracy.
    """
    beyond = jnp.log(jnp.maximum(plane.mahalanobis(error, cov) / CHI2_95, 1.0))
    quantile = jnp.log(plane.determinant(cov)) / 2 + beyond / 0.05
    return surprise(error, cov) + _QUANTILE_WEIGHT * quantile + _ACCURACY_WEIGHT * jnp.log1p(plane.norm(error))


def total_score(params: Params, position: Vector, cov: Matrix, targets: Targets) -> Float[Array, ""]:
    """Of an estimate's rows, in nats."""
    return (targets.exponent * label_score(*misses(params, position, cov, targets))).sum()
