"""The Kalman update of the joint Gaussian by a varying number of sparse measurements, and its derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.joint.gaussian import Gaussian, product
from dslam.model import plane

TERMS = 8
_BLAS_THREADS = 1024  # OpenBLAS shares a solve with this many entries among threads, whose waiting costs far more


class Measurements(NamedTuple):
    """Scalar measurements with unit noise of `sum(weight * state[at])`, each `residual` above its prior mean."""

    used: Bool[Array, "*rows"]
    at: Int[Array, "*rows terms"]
    weight: Float[Array, "*rows terms"]
    residual: Float[Array, "*rows"]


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


def _block(blocks: Measurements, i: Int[Array, ""]) -> Measurements:
    return jax.tree.map(lambda a: a[i], blocks)


def _forward(prior: Gaussian, blocks: Measurements) -> tuple[Gaussian, tuple]:
    """The square-root form: for each used block, one small Cholesky factor and one product of the covariance's size."""
    identity = jnp.eye(width := blocks.used.shape[1])

    def absorb(i: Array, carry: tuple[Gaussian, Array]) -> tuple[Gaussian, Array]:
        (mean, cov), rows = carry[0], _block(blocks, i)
        cross = _measure(rows, cov)
        innovation = _measure(rows, cross.T)
        noise = 1 + 100 * jnp.finfo(cov.dtype).eps * jnp.diagonal(innovation)  # what rounding may have taken
        factor = jax.lax.linalg.cholesky(innovation + noise * identity, symmetrize_input=True)
        columns = jnp.array_split(identity, -(-width // ((_BLAS_THREADS - 1) // width)), 1)
        whiten = jnp.hstack([solve_triangular(factor, part, lower=True) for part in columns])
        gain = product(whiten, cross)
        residual = rows.residual - _measure(rows, (mean - prior.mean)[:, None])[:, 0]
        mean += product(product(whiten, residual), gain)
        return Gaussian(mean, cov - product(gain.T, gain)), carry[1].at[i].set(noise)

    state, noise = jax.lax.fori_loop(0, blocks.used[:, 0].sum(), absorb, (prior, jnp.ones(blocks.used.shape)))
    return state, (state.cov, state.mean - prior.mean, blocks, noise)


def _backward(saved: tuple, cotangent: Gaussian) -> tuple[Gaussian, Measurements]:
    """The derivative from the posterior alone, so that no covariance is kept for each block.

    With K = P'Hᵀ, A = I - KH, the shift d and the residual a = r - Hd that is left:
    dP' = A dP Aᵀ - P'(dHᵀH + HᵀdH)P', and dd = A dP Hᵀa + P'dHᵀa - K dH d + K dr.
    """
    cov, shift, blocks, noise = saved
    scale, count = jax.lax.rsqrt(noise), blocks.used[:, 0].sum()
    blocks = blocks._replace(weight=scale[..., None] * blocks.weight, residual=scale * blocks.residual)
    pull = product(cov, cotangent.mean)
    left = blocks.residual - (blocks.weight * shift[blocks.at]).sum(-1)
    by_residual = (blocks.weight * pull[blocks.at]).sum(-1)

    by_cov = (cotangent.cov + cotangent.cov.T) / 2

    def dense(rows: Measurements) -> Array:
        terms = [rows.weight[:, k, None] * (rows.at[:, k, None] == jnp.arange(len(cov))) for k in range(TERMS)]
        return sum(terms[1:], terms[0])

    def project(i: Array, carry: tuple) -> tuple:
        """A block's part of Aᵀ @ by_cov @ A, but for an antisymmetric matrix, which no covariance can feel."""
        (result, by_weight, sums), rows = carry, _block(blocks, i)
        seen, own = product(_measure(rows, cov), by_cov), dense(rows)

        def overlap(j: Array, total: Array) -> Array:
            other = _block(blocks, j)
            return total - product(product(seen, _measure(other, cov).T), dense(other))

        result -= product(own.T, jax.lax.fori_loop(0, count, overlap, 2 * seen))
        by_weight = by_weight.at[i].set((cov[rows.at] * seen[:, None]).sum(-1))
        return result, by_weight, sums + product(jnp.stack([left[i], by_residual[i]]), own)

    first = by_cov, jnp.zeros(blocks.weight.shape), jnp.zeros((2, len(cov)))
    by_cov, by_weight, sums = jax.lax.fori_loop(0, count, project, first)
    by_weight = left[..., None] * pull[blocks.at] - by_residual[..., None] * shift[blocks.at] - 2 * by_weight
    by_prior = Gaussian(cotangent.mean, by_cov + (cotangent.mean - sums[1])[:, None] * sums[0])
    return by_prior, Measurements._make([None, None, scale[..., None] * by_weight, scale * by_residual])


@jax.custom_vjp
def _update(prior: Gaussian, blocks: Measurements) -> Gaussian:
    return _forward(prior, blocks)[0]


_update.defvjp(_forward, _backward)


def update(state: Gaussian, parts: list[Measurements], *, crowded: bool) -> Gaussian:
    """Absorb the used measurements, a block at a time. They are linear, so the blocks do not change the result."""
    rows = jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)
    # A large covariance does not fit the cache, and so wants fewer passes where a tick has much to say.
    width = min(len(rows.used), (30 if len(state.mean) < 768 else 80) if crowded else 16)
    blocks = -(-len(rows.used) // width)
    order = jnp.flatnonzero(rows.used, size=blocks * width, fill_value=len(rows.used)).reshape(blocks, width)
    return _update(state, jax.tree.map(lambda a: a.at[order].get(mode="fill", fill_value=0), rows))
