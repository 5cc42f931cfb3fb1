"""Walkers carried through steps alone: the positions between two ticks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.compilation import jit
from dslam.estimators.trees import choose
from dslam.events.arrays import Floats, Ints, climb, pad, xy
from dslam.events.walks import Walks
from dslam.model import motion
from dslam.model.motion import OdometryFactor, Walker
from dslam.tracking.tables import TrackRows


class Present(NamedTuple):
    rows: TrackRows  # one for each user who is not idle
    walks: Walks  # of the steps that the filter has yet to see


class Beliefs(NamedTuple):
    """By user, as of their last row that the filter has seen."""

    position: Floats  # [users, 2], as reported
    mean: Floats  # [users, 5], of the motion model's state
    cov: Floats

    @staticmethod
    def none() -> "Beliefs":
        return Beliefs(np.zeros((0, 2)), np.zeros((0, motion.SIZE)), np.zeros((0, motion.SIZE, motion.SIZE)))

    def padded(self, users: int) -> "Beliefs":
        return Beliefs(*(pad(column, users) for column in self))

    def put(self, users: Ints | int, values: tuple) -> None:
        for column, value in zip(self, values, strict=True):
            column[users] = value


@jit
def _move(
    params: OdometryFactor, people: Float[Array, "users 36"], rows: Float[Array, "rows 8"]
) -> Float[Array, "users 6"]:
    position, mean, cov, start, sigma, is_new = jnp.split(people, np.cumsum([2, 5, 25, 2, 1]), 1)
    begun = jax.vmap(motion.set_off, (None, 0, 0))(params, start, sigma[:, 0])
    walkers = choose(is_new[:, 0] > 0, begun, Walker(position, mean, cov.reshape(begun.cov.shape)))
    moves = jax.tree.map(
        lambda values: jax.ops.segment_sum(values, rows[:, -1].astype(int), len(people)),
        motion.move(params, motion.Steps(*rows[:, :-1].T)),
    )
    walkers = jax.vmap(motion.reckon, (None, 0, 0))(params, walkers, moves)
    return jnp.hstack([walkers.position, walkers.spread.reshape(-1, 4)])


def carry(
    params: OdometryFactor, beliefs: Beliefs, walks: Walks, users: Ints, rows: Ints, is_new: np.ndarray
) -> tuple[Floats, Floats]:
    """The positions and covariances of `users`, who are sorted, after these rows of theirs as one move.

    Those with `is_new` set off from their start.
    """
    count = len(users)
    position, mean, cov = (column[users] for column in beliefs)
    people = [position, mean, cov.reshape(count, 25), xy(walks.start[users]), walks.sigma[users], is_new]
    steps = [column[rows] for column in (walks.length, walks.heading, walks.period, walks.turn, walks.own_error)]
    steps.append(np.searchsorted(users, walks.user[rows]).astype(float))
    size = climb(max(count, len(rows) // 12 + 1), 128, 512, 2048)
    moved = np.asarray(_move(params, pad(np.column_stack(people), size), pad(np.column_stack(steps), 12 * size)))
    return moved[:count, :2], moved[:count, 2:].reshape(count, 2, 2)
