"""The proper score of a whole run against its labels, and its gradient."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dslam import estimators
from dslam.compilation import jit
from dslam.estimators.estimate import Estimate
from dslam.evaluation.scoring import CHI2_95
from dslam.events.arrays import Floats, Ints
from dslam.learning.examples import Example
from dslam.learning.pieces import Piece, Targets, targets_of
from dslam.learning.scores import log_score
from dslam.learning.space import shifted
from dslam.model import plane
from dslam.model.params import Params
from dslam.settings import Settings

_RESOLUTION = 0.02  # metres: an estimate that claims more, as at a start, earns nothing for it


def misses(estimate: Estimate, targets: Targets) -> tuple[Float[Array, "labels 2"], Float[Array, "labels 2 2"]]:
    """The error at each label, and the covariance that the estimate claims there."""

    def at_labels(values: Array) -> Array:
        values = jnp.asarray(values)
        before, after = values[targets.row], values[targets.row + (targets.share > 0)]
        return before + ((after - before).T * targets.share).T

    return at_labels(estimate.position) - targets.position, at_labels(estimate.cov) + plane.isotropic(_RESOLUTION**2)  # type: ignore[arg-type]


def piece_loss(
    shifts: Mapping[str, Array], base: Params, piece: Piece, key: PRNGKeyArray, method: str, settings: Settings
) -> tuple[Float[Array, ""], Float[Array, "labels"]]:
    """The sum of the training labels' scores, and every label's score."""
    estimate = estimators.get(method).run(shifted(base, shifts), piece.events, key, settings)
    scores = log_score(*misses(estimate, piece.targets))
    return jnp.where(piece.targets.trains, scores, 0.0).sum(), scores


loss_and_gradient = jit(jax.value_and_grad(piece_loss, has_aux=True), static_argnums=(4, 5))


class Verdict(NamedTuple):
    """How a method did at the held-out labels."""

    score: float  # nats a label; lower is better
    median: float
    mean: float
    coverage95: float

    def no_worse_than(self, other: "Verdict") -> bool:
        return self.score <= other.score and self.median <= other.median


@jit
def _figures(position: Array, cov: Array, targets: Targets) -> tuple[Array, Array, Array]:
    error, cov = misses(Estimate(position, cov, None, None), targets)  # type: ignore[arg-type]
    inside = plane.dot(error, plane.apply(plane.inverse(cov), error)) < CHI2_95
    return log_score(error, cov), jnp.sqrt(plane.dot(error, error)), inside


def judge(params: Params, examples: list[Example], method: str, key: PRNGKeyArray, settings: Settings) -> Verdict:
    """Track the whole of each recording that has held-out labels, as `dslam.track` would."""
    parts = []
    for example in (example for example in examples if example.held.any()):
        found = estimators.get(method).estimate(example.scene_for(method, settings), params, key, settings)
        targets = targets_of(example.labels.take(example.held), example.held[example.held])
        parts.append(_figures(found.position, found.cov, targets))
    score, error, inside = (np.concatenate(column).astype(float) for column in zip(*parts, strict=True))
    if not np.isfinite(score).all():
        return Verdict(np.inf, np.inf, np.inf, 0.0)
    return Verdict(float(score.mean()), float(np.median(error)), float(error.mean()), float(inside.mean()))


def standard_error(values: Floats, group: Ints) -> float:
    """Of the mean of values that are correlated within groups, such as the labels of one user."""
    sums = np.bincount(np.unique(group, return_inverse=True)[1], values - values.mean())
    return float(np.sqrt((sums**2).sum()) / len(values))
