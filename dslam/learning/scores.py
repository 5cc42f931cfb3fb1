"""The proper score that fitting minimises."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dslam.model import plane
from dslam.model.plane import Matrix, Number, Vector

_BLUNDER_SHARE = 0.02  # share of the errors
_ACCURACY_WEIGHT = 5.0  # nats for a factor e in 1 + error / 1 m
_BLUNDER_SCALE = 9.0  # as a multiple of the covariance


def log_densities(error: Vector, cov: Matrix, blunders: Float[Array, ""] | float) -> tuple[Number, Number]:
    """The error's log density as an ordinary one, which is Gaussian, and as a blunder, which is Student-t (ν = 2)."""
    ordinary = plane.log_normal(error, cov)
    peak = plane.log_normal(0 * error, cov)
    blunder = peak - jnp.log(_BLUNDER_SCALE) - 2 * jnp.log1p((peak - ordinary) / _BLUNDER_SCALE)
    return jnp.log1p(-blunders) + ordinary, jnp.log(blunders) + blunder


def label_score(error: Vector, cov: Matrix) -> Number:
    """The negative log density of an error, plus a term for its size alone. Lower is better.

    The first term is strictly proper, and the few blunders that it allows for keep one lost user from ruling it. Its
    gradient is mostly about the ellipse, so the second, which is least at the centre of a symmetric error, adds weight
    to accuracy.
    """
    return _ACCURACY_WEIGHT * jnp.log1p(plane.norm(error)) - jnp.logaddexp(*log_densities(error, cov, _BLUNDER_SHARE))
