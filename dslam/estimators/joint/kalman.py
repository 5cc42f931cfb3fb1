"""The Kalman update of the joint Gaussian by a varying number of sparse measurements, its evidence and derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.joint.gaussian import Gaussian, product
from dslam.estimators.trees import take
from dslam.model import plane

Updated = tuple[Gaussian, Float[Array, ""]]
"""The posterior, and the log evidence."""
TERMS = 8
_BLAS_THREADS = 1024  # OpenBLAS shares a solve with this many entries among threads, whose waiting costs far more


class Measurements(NamedTuple):
    """Scalar measurements with unit noise of `sum(weight * state[at])`, each `residual` above its prior mean."""

    used: Bool[Array, "*rows"]
    at: Int[Array, "*rows terms"]
    weight: Float[Array, "*rows terms"]
    residual: Float[Array, "*rows"]
    log_excess: Float[Array, "sites"] | None = None
    """Where they stand in for other likelihoods: by how much each of those has more log evidence, taken alone."""


def log_marginal(residual: Float[Array, "*rows"], variance: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """The log evidence, less its 2π, of one measurement alone. `variance` is the prior's part."""
    return plane.log_normal_1d(residual, 1 + variance) + jnp.log(2 * jnp.pi) / 2


def of_offsets(
    used: Bool[Array, "sites 2"],
    at: Int[Array, "sites terms"],
    root: Float[Array, "sites 2 2"],
    jacobian: Array,
    residual: Array,
) -> Measurements:
    """Two measurements for each site, of `root @ jacobian @ state[at]`, in a flat list of `TERMS` terms each."""
    spare = (0, 0), (0, TERMS - at.shape[1])
    weight = plane.times(root, jacobian).reshape(-1, at.shape[1])
    return Measurements(used.ravel(), jnp.pad(jnp.repeat(at, 2, 0), spare), jnp.pad(weight, spare), residual.ravel())


def _measure(rows: Measurements, matrix: Float[Array, "n m"]) -> Float[Array, "rows m"]:
    """H @ matrix"""
    picked = matrix.at[rows.at.T].get(mode="promise_in_bounds")
    return sum((rows.weight[:, k, None] * picked[k] for k in range(1, TERMS)), rows.weight[:, :1] * picked[0])


def _forward(prior: Gaussian, blocks: Measurements) -> tuple[Updated, tuple]:
    """The square-root form: for each used block, one small Cholesky factor and one product of the covariance's size."""
    identity = jnp.eye(width := blocks.used.shape[1])

    def absorb(i: Array, carry: tuple[Gaussian, Array, Array]) -> tuple[Gaussian, Array, Array]:
        (mean, cov), log_evidence, noises = carry
        rows = take(blocks, i)
        cross = _measure(rows, cov)
        innovation = _measure(rows, cross.T)
        noise = 1 + 100 * jnp.finfo(cov.dtype).eps * jnp.diagonal(innovation)  # what rounding may have taken
        factor = jax.lax.linalg.cholesky(innovation + noise * identity, symmetrize_input=True)
        columns = jnp.array_split(identity, -(-width // ((_BLAS_THREADS - 1) // width)), 1)
        whiten = jnp.hstack([solve_triangular(factor, part, lower=True) for part in columns])
        gain = product(whiten, cross)
        surprise = product(whiten, rows.residual - _measure(rows, (mean - prior.mean)[:, None])[:, 0])
        log_evidence -= (surprise**2 / 2 + jnp.log(jnp.diagonal(factor))).sum()
        posterior = Gaussian(mean + product(surprise, gain), cov - product(gain.T, gain))
        return posterior, log_evidence, noises.at[i].set(noise)

    first = prior, jnp.zeros(()), jnp.ones(blocks.used.shape)
    state, log_evidence, noise = jax.lax.fori_loop(0, blocks.used[:, 0].sum(), absorb, first)
    return (state, log_evidence), (state.cov, state.mean - prior.mean, blocks, noise)


def _backward(saved: tuple, cotangents: Updated) -> tuple[Gaussian, Measurements]:
    """The derivative from the posterior alone, so that no covariance is kept for each block.

    With K = P'Hᵀ, A = I - KH, the shift d and the residual a = r - Hd that is left:
    dP' = A dP Aᵀ - P'(dHᵀH + HᵀdH)P', and dd = A dP Hᵀa + P'dHᵀa - K dH d + K dr. The log evidence changes by
    tr((Hᵀa aᵀH - Hᵀ(I - HK)H) dP) / 2 + aᵀdH d - tr(K dH) - aᵀdr.
    """
    cov, shift, blocks, noise = saved
    cotangent, by_evidence = cotangents
    scale, count = jax.lax.rsqrt(noise), blocks.used[:, 0].sum()
    blocks = blocks._replace(weight=scale[..., None] * blocks.weight, residual=scale * blocks.residual)
    pull = product(cov, cotangent.mean)
    left = blocks.residual - (blocks.weight * shift[blocks.at]).sum(-1)
    by_residual = (blocks.weight * pull[blocks.at]).sum(-1) - by_evidence * left

    by_cov = jax.lax.optimization_barrier(cotangent.cov)  # or it would be worked out again, by columns
    by_cov = (by_cov + by_cov.T) / 2

    def dense(rows: Measurements) -> Array:
        terms = [rows.weight[:, k, None] * (rows.at[:, k, None] == jnp.arange(len(cov))) for k in range(TERMS)]
        return sum(terms[1:], terms[0])

    def project(i: Array, carry: tuple) -> tuple:
        """A block's part of Aᵀ @ by_cov @ A, but for an antisymmetric matrix, which no covariance can feel."""
        (result, by_weight, sums), rows = carry, take(blocks, i)
        own = dense(rows)
        seen = product(_measure(rows, cov), by_cov) + by_evidence / 2 * own

        def overlap(j: Array, total: Array) -> Array:
            other = take(blocks, j)
            return total - product(product(seen, _measure(other, cov).T), dense(other))

        result -= product(own.T, jax.lax.fori_loop(0, count, overlap, 2 * seen - by_evidence / 2 * own))
        by_weight = by_weight.at[i].set((cov[rows.at] * seen[:, None]).sum(-1))
        return result, by_weight, sums + product(jnp.stack([left[i], by_residual[i]]), own)

    first = by_cov, jnp.zeros(blocks.weight.shape), jnp.zeros((2, len(cov)))
    by_cov, by_weight, sums = jax.lax.fori_loop(0, count, project, first)
    by_weight = left[..., None] * pull[blocks.at] - by_residual[..., None] * shift[blocks.at] - 2 * by_weight
    by_cov += (cotangent.mean - sums[1] - by_evidence / 2 * sums[0])[:, None] * sums[0]
    by_rows = Measurements._make([None, None, scale[..., None] * by_weight, scale * by_residual, None])
    return Gaussian(cotangent.mean, by_cov), by_rows


@jax.custom_vjp
def _update(prior: Gaussian, blocks: Measurements) -> Updated:
    return _forward(prior, blocks)[0]


_update.defvjp(_forward, _backward)


def update(state: Gaussian, parts: list[Measurements], *, crowded: bool) -> Updated:
    """Absorb the used measurements, a block at a time. They are linear, so the blocks do not change the result.

    The log evidence is that of expectation propagation: the measurements' joint one, and each site's `log_excess`.
    """
    log_excess = sum(part.log_excess.sum() for part in parts if part.log_excess is not None)
    rows = jax.tree.map(lambda *columns: jnp.concatenate(columns), *(part._replace(log_excess=None) for part in parts))
    # A large covariance does not fit the cache, and so wants fewer passes where a tick has much to say.
    width = min(len(rows.used), (30 if len(state.mean) < 768 else 80) if crowded else 16)
    blocks = -(-len(rows.used) // width)
    order = jnp.flatnonzero(rows.used, size=blocks * width, fill_value=len(rows.used)).reshape(blocks, width)
    state, log_evidence = _update(state, jax.tree.map(lambda a: a.at[order].get(mode="fill", fill_value=0), rows))
    return state, log_evidence + log_excess
