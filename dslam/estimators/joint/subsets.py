"""A Gaussian over a few offsets in the plane, conditioned on each subset of them being zero."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dslam.estimators.trees import stored

_LEAST_PIVOT = 1e-3  # m²; rounding can take a pivot below the noise that was added to it


def members(count: int) -> Bool[np.ndarray, "offsets subsets"]:
    return (np.arange(2**count) >> np.arange(count)[:, None]) & 1 > 0


def _sweep(matrix: Float[Array, "subsets n n"], row: int) -> tuple[Array, Array]:
    """Goodnight's sweep operator on one row, and the log of the pivot.

    Sweeping the rows of S in [[S, r], [rᵀ, 0]] leaves [[-S⁻¹, S⁻¹r], [rᵀS⁻¹, -rᵀS⁻¹r]].
    """
    here = np.arange(matrix.shape[1]) == row
    value = jnp.maximum(matrix[:, row, row], _LEAST_PIVOT)
    column = jnp.where(here, -1.0, matrix[:, row])
    column, scaled = stored((column, column / value[:, None]))
    return stored(~(here[:, None] | here) * matrix - column[..., None] * scaled[:, None]), jnp.log(value)


def condition(
    cov: Float[Array, "n n"], mean: Float[Array, "n"]
) -> tuple[Float[Array, "n n subsets"], Float[Array, "n subsets"], Float[Array, "subsets"]]:
    """S⁻¹, S⁻¹r and the log density at zero but for its 2π, over each subset's rows, and zero in the other rows."""
    rows = members(len(mean) // 2).repeat(2, 0)
    bordered = jnp.block([[cov, mean[:, None]], [mean[None], jnp.zeros((1, 1))]])
    swept = jnp.pad(bordered, (-len(bordered) % 8, 0))[None]  # to whole vector registers
    first, log_pivots = swept.shape[1] - len(bordered), jnp.zeros(1)
    for row in range(first, first + len(mean), 2):  # each offset doubles the subsets
        half, by_x = _sweep(swept, row)
        whole, by_y = _sweep(half, row + 1)
        swept, log_pivots = stored((jnp.vstack([swept, whole]), jnp.append(log_pivots, log_pivots + by_x + by_y)))
    swept = stored(swept[:, first:, first:].transpose(1, 2, 0))
    return -swept[:-1, :-1] * (rows[:, None] & rows), swept[:-1, -1] * rows, (swept[-1, -1] - log_pivots) / 2
