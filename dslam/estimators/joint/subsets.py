"""A Gaussian over a few offsets in the plane, conditioned on each subset of them being zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_LEAST_PIVOT = 1e-3  # m²; rounding can take a pivot below the noise that was added to it


def members(count: int) -> Bool[np.ndarray, "offsets subsets"]:
    return (np.arange(2**count) >> np.arange(count)[:, None]) & 1 > 0


def _sweep(matrix: Float[Array, "n n subsets"], pivot: tuple) -> tuple[Array, Array]:
    """Goodnight's sweep operator on one row, for the subsets that accept it, and the log of the pivot.

    Sweeping the rows of S in [[S, r], [rᵀ, 0]] leaves [[-S⁻¹, S⁻¹r], [rᵀS⁻¹, -rᵀS⁻¹r]].
    """
    row, accepts = pivot
    here = (jnp.arange(len(matrix)) == row)[:, None]
    column = matrix[row]
    value = jnp.maximum(column[row], _LEAST_PIVOT)
    column = jnp.where(here, -1.0, column)
    swept = jnp.where(here[:, None] | here, 0.0, matrix) - column[:, None] * (column / value)
    return jnp.where(accepts, swept, matrix), accepts * jnp.log(value)


@jax.custom_jvp
def condition(
    cov: Float[Array, "n n"], mean: Float[Array, "n"]
) -> tuple[Float[Array, "n n subsets"], Float[Array, "n subsets"], Float[Array, "subsets"]]:
    """S⁻¹, S⁻¹r and the log density at zero but for its 2π, over each subset's rows, and zero in the other rows."""
    rows = members(len(mean) // 2).repeat(2, 0)
    bordered = jnp.block([[cov, mean[:, None]], [mean[None], jnp.zeros((1, 1))]])
    bordered = jnp.broadcast_to(bordered[..., None], (*bordered.shape, rows.shape[1]))
    swept, log_pivots = jax.lax.scan(_sweep, bordered, (np.arange(len(mean)), rows))
    return -swept[:-1, :-1] * (rows[:, None] & rows), swept[:-1, -1] * rows, (swept[-1, -1] - log_pivots.sum(0)) / 2


@condition.defjvp
def _condition_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """In closed form, which spares a gradient from keeping every sweep."""
    precision, pull, log_density = condition(*primals)
    d_cov, d_mean = tangents
    change = (precision[:, :, None] * d_cov[..., None]).sum(1)
    d_precision = -(change[:, :, None] * precision).sum(1)
    d_pull = (precision * d_mean[:, None] - change * pull).sum(1)
    spread = (pull[:, None] * pull - precision) * d_cov[..., None]
    d_log_density = spread.sum((0, 1)) / 2 - (pull * d_mean[:, None]).sum(0)
    return (precision, pull, log_density), (d_precision, d_pull, d_log_density)
