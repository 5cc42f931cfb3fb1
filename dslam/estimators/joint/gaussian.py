"""One Gaussian over all users, anchors and crumbs, and the three things that happen to it: move, copy and update.

The state vector holds each of the users' six fields in turn (`motion`'s five, and the phone's RSS offset), then the
gain that all users share, then x of every *mark*, then y. A mark is a fixed point: an anchor or a crumb.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.joint.events import Joins
from dslam.model import motion, plane
from dslam.model.params import Params

FIELDS = motion.SIZE + 1
ROUNDING = 1e-6
"""Share of a variance that float32 may have lost. Differences of large variances get it back, to stay positive."""


class Gaussian(NamedTuple):
    mean: Float[Array, "n"]
    cov: Float[Array, "n n"]


class Index(NamedTuple):
    """Where things stand in the state vector."""

    users: int
    anchors: int
    crumbs: int

    @property
    def first_mark(self) -> int:
        return FIELDS * self.users + 2

    @property
    def size(self) -> int:
        return self.first_mark + 2 * (self.anchors + self.crumbs)

    def user(self, slot: Int[Array, "*batch"], fields: slice = motion.POSITION) -> Int[Array, "*batch fields"]:
        return slot[..., None] + self.users * jnp.arange(FIELDS)[fields]

    def rss_offset(self, slot: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        return motion.SIZE * self.users + slot

    def anchor(self, slot: Int[Array, "*batch"]) -> Int[Array, "*batch 2"]:
        return self.first_mark + slot[..., None] + (self.anchors + self.crumbs) * jnp.arange(2)

    def crumb(self, slot: Int[Array, "*batch"]) -> Int[Array, "*batch 2"]:
        return self.anchor(self.anchors + slot)


class Differences(NamedTuple):
    """Plane vectors that are linear in the state: `sum(weight * state[at])` over the last axis, plus `offset`."""

    at: Int[Array, "sites 2 terms"]
    weight: Float[Array, "sites 2 terms"]
    offset: Float[Array, "sites 2"]


def difference(a: Int[Array, "sites 2"], b: Int[Array, "sites 2"], offset: Array | float = 0.0) -> Differences:
    at = jnp.stack([a, b], -1)
    return Differences(at, jnp.broadcast_to(jnp.array([1.0, -1.0]), at.shape), jnp.zeros(a.shape) + offset)


class Sites(NamedTuple):
    """Evidence on differences z, as the Gaussian factor exp(-½ |root (z - prior mean of z) - residual|²)."""

    of: Differences
    root: Float[Array, "sites 2 2"]
    residual: Float[Array, "sites 2"]


def product(a: Array, b: Array) -> Array:
    """A matrix product at full precision: a GPU would otherwise use TF32, which loses a covariance."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def block(cov: Float[Array, "n n"], a: Int[Array, "*batch i"], b: Int[Array, "*batch j"]) -> Float[Array, "*batch i j"]:
    return cov.at[a[..., :, None], b[..., None, :]].get(mode="promise_in_bounds")


def empty(params: Params, index: Index) -> Gaussian:
    shared = FIELDS * index.users + jnp.arange(2)
    return Gaussian(
        jnp.zeros(index.size), jnp.diag(jnp.ones(index.size).at[shared].set(motion.shared_variance(params.motion)))
    )


def advance(state: Gaussian, index: Index, params: Params, joins: Joins, moves: motion.Move) -> Gaussian:
    """New users take their slots, and everybody makes their move. It costs users × n, not n²."""
    users, shared, end = index.users, slice(FIELDS * index.users, index.first_mark), FIELDS * index.users
    at, joined = index.user(jnp.arange(users), slice(None)), joins.used[:, None]
    start, start_cov = jax.vmap(motion.start, (None, 0, 0))(params.motion, joins.position, joins.sigma)
    mean = jnp.where(joined, start.at[:, motion.GAIN].add(state.mean[shared]), state.mean[at[:, :-1]])
    with_shared = start_cov.at[:, motion.GAIN, motion.GAIN].add(state.cov[shared, shared])
    cov = jnp.where(joined[..., None], with_shared, block(state.cov, at[:, :-1], at[:, :-1]))
    mean, jacobian, noise = jax.vmap(motion.transition, (None, 0, 0, 0))(params.motion, mean, cov, moves)
    noise += jnp.where(joined[..., None], plane.sandwich(jacobian, start_cov), 0.0)
    noise += ROUNDING / 4 * cov * jnp.eye(motion.SIZE) * (moves.distance > 0)[:, None, None]
    noise = jnp.pad(noise, ((0, 0), (0, 1), (0, 1))).at[:, -1, -1].set(joins.used * params.bluetooth.offset_noise**2)

    def carry(rows: Array) -> Array:
        """The users' rows of (Jacobian @ rows). A new user's only tie to the old state is the shared gain."""
        old = rows[:end].reshape(FIELDS, users, -1)
        common = jnp.pad(rows[shared], ((2, 2), (0, 0)))[:, None]
        old = jnp.where(joined, common, old)
        slow = jnp.pad(jacobian[:, :4, 2:], ((0, 0), (0, 2), (0, 0))).transpose(1, 0, 2)
        kept = jnp.array([1.0, 1.0, 0.0, 0.0, 1.0, 1.0])[:, None, None] * old
        return (kept + sum(slow[..., j, None] * old[2 + j] for j in range(3))).reshape(end, -1)

    rows = carry(state.cov[: index.first_mark])
    columns = rows.T
    corner = carry(columns[: index.first_mark]).at[at[:, :, None], at[:, None, :]].add(noise, unique_indices=True)
    full = state.cov.at[:end, end:].set(rows[:, end:]).at[end:, :end].set(columns[end:])
    offsets = jnp.where(joins.used, 0.0, state.mean[at[:, -1]])
    return Gaussian(
        state.mean.at[:end].set(jnp.append(mean.T.ravel(), offsets)), full.at[:end, :end].set((corner + corner.T) / 2)
    )


def copy_points(
    state: Gaussian,
    used: Bool[Array, "points"],
    source: Int[Array, "points 2"],
    target: Int[Array, "points 2"],
    offset: Float[Array, "points 2"],
    variance: Float[Array, "points"],
) -> Gaussian:
    """Set each target to its source, plus an offset and independent noise. What was there is marginalised out."""
    source, target = source.ravel(), jnp.where(used[:, None], target, len(state.mean)).ravel()
    mean = state.mean.at[target].set(state.mean[source] + offset.ravel(), mode="drop")
    rows = state.cov[source]
    rows = rows.at[:, target].set(rows[:, source] + jnp.diag(jnp.repeat(variance, 2)), mode="drop")
    return Gaussian(mean, state.cov.at[target].set(rows, mode="drop").at[:, target].set(rows.T, mode="drop"))


def mean_of(state: Gaussian, of: Differences) -> Float[Array, "sites 2"]:
    return (of.weight * state.mean[of.at]).sum(-1) + of.offset


def cov_of(state: Gaussian, of: Differences) -> Float[Array, "sites 2 2"]:
    """The covariance of each difference on its own."""
    sites, _, terms = of.at.shape
    at, weight = of.at.reshape(sites, -1), of.weight.reshape(sites, -1)
    parts = (block(state.cov, at, at) * weight[:, :, None] * weight[:, None, :]).reshape(sites, 2, terms, 2, terms)
    return parts.sum((2, 4)) + plane.isotropic(ROUNDING * jnp.abs(parts).sum((1, 2, 3, 4)) + 1e-6)


def project(rows: Float[Array, "n m"], of: Differences) -> Float[Array, "sites 2 m"]:
    """H @ rows, where H is the differences' sparse matrix."""
    picked = rows.at[of.at].get(mode="promise_in_bounds")
    return sum(of.weight[..., k, None] * picked[:, :, k] for k in range(of.at.shape[-1]))  # type: ignore[return-value]


def update(state: Gaussian, sites: list[Sites]) -> Gaussian:
    """The Kalman update by all sites at once: one Cholesky factor, and one product that touches the covariance."""

    def whiten(rows: Array) -> Array:
        return jnp.concatenate([plane.times(s.root, project(rows, s.of)).reshape(-1, rows.shape[1]) for s in sites])

    cross = whiten(state.cov)
    innovation = whiten(cross.T)
    innovation += jnp.diag(1 + 10 * ROUNDING * jnp.diag(innovation))
    factor = jnp.linalg.cholesky(innovation)
    gain = product(solve_triangular(factor, jnp.eye(len(factor)), lower=True), cross)
    residual = solve_triangular(factor, jnp.concatenate([s.residual.ravel() for s in sites]), lower=True)
    return Gaussian(state.mean + product(residual, gain), state.cov - product(gain.T, gain))
