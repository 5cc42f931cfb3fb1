"""Keeping the map's scale. Every loop that fails to close would close better in a smaller world.

That is no evidence of shorter strides: measured in strides, the gap is the same. Yet a Kalman update takes it for such,
each time anew, and hours of circling would shrink the map to a point. So that part of each update is taken back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dslam.estimators.joint import gaussian
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.joint.kalman import Measurements
from dslam.model import motion, plane
from dslam.model.plane import Vector


class Gaps(NamedTuple):
    """Measurements that two points are one place, two rows for each pair."""

    rows: Measurements
    offset: Vector  # between the points, before the update
    user: Int[Array, "pairs"]  # who walked there


def pull(before: Gaussian, after: Gaussian, gaps: Gaps, users: int) -> Float[Array, "users"]:
    """The gradient, by each user's log stride, that the update drew from the mere size of their gaps."""
    rows = gaps.rows
    left = rows.residual - (rows.weight * (after.mean - before.mean)[rows.at]).sum(-1)
    stretch = plane.dot(rows.weight[:, :2], jnp.repeat(gaps.offset, 2, 0))
    return jnp.zeros(users).at[jnp.repeat(gaps.user, 2)].add(jnp.where(rows.used, left * stretch, 0.0))


def restored(state: Gaussian, index: Index, pulls: Float[Array, "users"]) -> Gaussian:
    """Without those pulls."""
    gain = state.mean[index.user(jnp.arange(index.users), motion.GAIN)]
    by_gain = gain * (pulls / (plane.dot(gain, gain) + 1e-2))[:, None]
    with_gains = state.cov[2 * index.users : 4 * index.users]
    return state._replace(mean=state.mean - gaussian.product(by_gain.T.ravel(), with_gains))
