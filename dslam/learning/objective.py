"""The proper score of a whole run against its labels, and its gradient."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dslam.compilation import jit
from dslam.learning.pieces import Piece, Targets
from dslam.learning.scores import label_score
from dslam.learning.space import shifted
from dslam.model import plane
from dslam.model.params import Params
from dslam.settings import Settings

_RESOLUTION = 0.02  # metres: an estimate that claims more, as at a start, earns nothing for it


def misses(
    params: Params, position: Float[Array, "rows 2"], cov: Float[Array, "rows 2 2"], targets: Targets
) -> tuple[Float[Array, "labels 2"], Float[Array, "labels 2 2"]]:
    """The error at each label, and the covariance that a result claims there."""

    def at_labels(values: Array) -> Array:
        before = values[targets.row]
        after = values[targets.row + (targets.share > 0)]
        return before + ((after - before).T * targets.share).T

    noise = plane.isotropic(params.labels.noise**2 + _RESOLUTION**2)
    return at_labels(position) - targets.position, at_labels(cov) + noise


def piece_loss(
    shifts: Mapping[str, Array], base: Params, piece: Piece, key: PRNGKeyArray, run: Callable, settings: Settings
) -> tuple[Float[Array, ""], tuple[Int[Array, ""], int]]:
    """The sum of the training labels' scores, with the anchors that were lost for want of room, and that room."""
    estimate = run(params := shifted(base, shifts), piece.events, key, settings)
    scores = label_score(*misses(params, estimate.position, estimate.cov, piece.targets))
    return jnp.where(piece.targets.trains, scores, 0.0).sum(), (estimate.evicted, piece.events.capacity.sizes.anchors)


loss_and_gradient = jit(jax.value_and_grad(piece_loss, has_aux=True), static_argnums=(4, 5))
