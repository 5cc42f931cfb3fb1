"""One Gaussian over all users, anchors and clones, and how it moves. `kalman` updates it.

The state vector holds each of the users' six fields in turn (`motion`'s five, and the phone's RSS offset), then the
gain that all users share, then x of every *mark*, then y, and last the site's level and slope for each radio source.
A mark is a fixed point: an anchor, or a *clone*, which is a cloned pose: a copy of where a user was.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.filter import Joins
from dslam.model import motion, plane, radio
from dslam.model.params import Params
from dslam.model.plane import Matrix, Number, Vector

Where = Int[Array, "*batch 2"]
"""The indices of a point's x and y in the state vector."""
FIELDS = motion.SIZE + 1
_STRIPES = 32
DIFFERENCE: Any = np.array([[1, 0, -1, 0], [0, 1, 0, -1]], np.float32)
"""Takes the coordinates of two points to their offset."""
ROUNDING = 1e-6
"""Share of a variance that float32 may have lost. Differences of large variances get it back, to stay positive."""


class Gaussian(NamedTuple):
    mean: Float[Array, "n"]
    cov: Float[Array, "n n"]


class Index(NamedTuple):
    """Where things stand in the state vector."""

    users: int
    anchors: int
    clones: int

    @property
    def first_mark(self) -> int:
        return FIELDS * self.users + 2

    @property
    def shared(self) -> range:
        """The real and the imaginary part of the gain that all users share."""
        return range(FIELDS * self.users, self.first_mark)

    @property
    def size(self) -> int:
        return self.first_mark + 2 * (self.anchors + self.clones + len(radio.SOURCES))

    @property
    def site(self) -> Int[Array, "sources 2"]:
        return jnp.arange(self.size - 2 * len(radio.SOURCES), self.size).reshape(-1, 2)

    def user(self, slot: Int[Array, "*batch"], fields: slice = motion.POSITION) -> Int[Array, "*batch fields"]:
        return slot[..., None] + self.users * jnp.arange(FIELDS)[fields]

    def rss_offset(self, slot: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        return motion.SIZE * self.users + slot

    def anchor(self, slot: Int[Array, "*batch"]) -> Int[Array, "*batch 2"]:
        return self.first_mark + slot[..., None] + (self.anchors + self.clones) * jnp.arange(2)

    def clone(self, slot: Int[Array, "*batch"]) -> Int[Array, "*batch 2"]:
        return self.anchor(self.anchors + slot)


def product(a: Array, b: Array) -> Array:
    """A matrix product at full precision: a GPU would otherwise use TF32, which loses a covariance."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def block(cov: Float[Array, "n n"], a: Int[Array, "*batch i"], b: Int[Array, "*batch j"]) -> Float[Array, "*batch i j"]:
    return cov.at[a[..., :, None], b[..., None, :]].get(mode="promise_in_bounds")


def empty(params: Params, index: Index) -> Gaussian:
    variance = jnp.ones(index.size).at[jnp.array(index.shared)].set(motion.shared_variance(params.motion))
    return Gaussian(jnp.zeros(index.size), jnp.diag(variance.at[index.site].set(radio.site_variance(params))))


def advance(state: Gaussian, index: Index, params: Params, joins: Joins, moves: motion.Move) -> Gaussian:
    """New users take their slots, and everybody makes their move. It costs users × n, not n²."""
    users = index.users
    shared = slice(index.shared.start, index.shared.stop)
    end = index.shared.start
    at, joined = index.user(jnp.arange(users), slice(None)), joins.used[:, None]
    start, start_cov = jax.vmap(motion.start, (None, 0, 0))(params.motion, joins.position, joins.sigma)
    mean = jnp.where(joined, start.at[:, motion.GAIN].add(state.mean[shared]), state.mean[at[:, :-1]])
    with_shared = start_cov.at[:, motion.GAIN, motion.GAIN].add(state.cov[shared, shared])
    cov = jnp.where(joined[..., None], with_shared, block(state.cov, at[:, :-1], at[:, :-1]))
    mean, jacobian, noise = jax.vmap(motion.transition, (None, 0, 0, 0))(params.motion, mean, cov, moves)
    noise += jnp.where(joined[..., None], plane.sandwich(jacobian, start_cov), 0.0)
    noise += ROUNDING / 4 * cov * jnp.eye(motion.SIZE) * (moves.distance > 0)[:, None, None]
    noise = jnp.pad(noise, ((0, 0), (0, 1), (0, 1))).at[:, -1, -1].set(joins.used * params.bluetooth.offset_noise**2)

    # A new user's only tie to the old state is the shared gain.
    kept = jnp.array([1.0, 1.0, 0.0, 0.0, 1.0, 1.0])[:, None] * ~joins.used
    slow = jnp.pad(jacobian[:, :4, 2:], ((0, 0), (0, 2), (0, 0))).transpose(2, 1, 0)

    def carry(cov: Array, axis: int) -> Array:
        """Multiply the users' rows, or their columns, by the Jacobian: in place, as a transpose is slow."""

        def along(values: Array) -> Array:
            return values[..., None] if axis == 0 else values

        def fields(first: int, last: int, width: int = users) -> Array:
            part = jax.lax.slice_in_dim(cov, first, last, axis=axis)
            return part.reshape(-1, width, index.size) if axis == 0 else part.reshape(index.size, -1, width)

        common = jnp.pad(fields(end, end + 2, 1), [(0, int(a == axis)) for a in range(3)])
        old = jax.lax.optimization_barrier(jnp.where(along(joins.used), common, fields(2 * users, 5 * users)))
        new = along(kept) * fields(0, end)
        new += sum(along(slow[j]) * jax.lax.slice_in_dim(old, j, j + 1, axis=axis) for j in range(3))
        new = jax.lax.optimization_barrier(new).reshape((end, -1) if axis == 0 else (-1, end))
        return jax.lax.dynamic_update_slice(cov, new, (0, 0))

    full = carry(carry(state.cov, 0), 1).at[at[:, :, None], at[:, None, :]].add(noise, unique_indices=True)
    offsets = jnp.where(joins.used, 0.0, state.mean[at[:, -1]])
    return Gaussian(state.mean.at[:end].set(jnp.append(mean.T.ravel(), offsets)), full)


def copy_points(
    state: Gaussian, used: Bool[Array, "points"], source: Where, target: Where, offset: Vector, variance: Number
) -> Gaussian:
    """Set each target to its source, plus an offset and independent noise. What was there is marginalised out."""
    source = source.ravel()
    target = jnp.where(used[:, None], target, len(state.mean) + jnp.arange(target.size).reshape(-1, 2)).ravel()
    options: dict[str, Any] = {"mode": "drop", "unique_indices": True}
    rows = state.cov[source]
    rows = rows.at[:, target].set(rows[:, source] + jnp.diag(jnp.repeat(variance, 2)), **options)
    cov = state.cov.at[target].set(rows, **options).at[:, target].set(rows.T, **options)
    return Gaussian(state.mean.at[target].set(state.mean[source] + offset.ravel(), **options), cov)


def mirror(state: Gaussian, turn: Int[Array, ""]) -> Gaussian:
    """Make one stripe of the covariance symmetric again. Rounding skews it slowly, so the stripes take turns."""
    width = -(-len(state.mean) // _STRIPES)
    first = turn % _STRIPES * width
    columns = jax.lax.optimization_barrier(jax.lax.dynamic_slice_in_dim(state.cov, first, width, 1).T)
    return state._replace(cov=jax.lax.dynamic_update_slice_in_dim(state.cov, columns, first, 0))


def offset_cov(cov: Float[Array, "sites terms terms"], jacobian: Array) -> Float[Array, "sites 2 2"]:
    """The covariance of an offset between two points, whose coordinates are the first four terms."""
    size = plane.trace(cov[:, :2, :2]) + plane.trace(cov[:, 2:4, 2:4])
    return plane.sandwich(jacobian, cov) + plane.isotropic(ROUNDING * size + 1e-6)


def between(state: Gaussian, a: Where, b: Where) -> tuple[Int[Array, "sites 4"], Vector, Matrix]:
    """The places of both points, and the mean and covariance of the offset from b to a."""
    at = jnp.concatenate([a, b], -1)
    return at, state.mean[a] - state.mean[b], offset_cov(block(state.cov, at, at), DIFFERENCE)
