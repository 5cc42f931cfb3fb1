"""Points in the plane as functions of the state, with their derivatives."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from dslam.estimators.smooth.linear import Residuals
from dslam.events.arrays import Floats, Ints, Points

SCALE, ANGLE = 2, 3
"""Where the logarithm of the gain stands among a keyframe's four variables, after x and y."""


class Linear(NamedTuple):
    """Points or offsets in the plane, each of which changes by `sum(jacobian * step[at])`."""

    value: Points
    at: Ints  # [points, terms]
    jacobian: Points  # [points, terms]

    def minus(self, other: "Linear") -> "Linear":
        return Linear(
            self.value - other.value, np.hstack([self.at, other.at]), np.hstack([self.jacobian, -other.jacobian])
        )

    def along(self, direction: Points) -> Residuals:
        """The dot product with `direction`, as residuals."""
        return Residuals(
            self.at, (direction.conj()[:, None] * self.jacobian).real, (direction.conj() * self.value).real
        )

    def errors(self, draws: Floats) -> Points:
        """[points, draws] errors, from those of the state."""
        return reduce(np.add, (self.jacobian[:, i, None] * draws[self.at[:, i]] for i in range(self.at.shape[1])))

    def covariance(self, blocks: Floats) -> Floats:
        """[points, 2, 2], from the covariance of each point's terms."""
        jacobian = np.stack([self.jacobian.real, self.jacobian.imag], 1)
        return jacobian @ blocks @ jacobian.mT


def point_variables(state: Floats, first: Ints) -> Linear:
    """The points whose x stands at `first` in the state, with y next to it."""
    return Linear(
        state[first] + 1j * state[first + 1], first[:, None] + np.arange(2), np.tile([1, 1j], (len(first), 1))
    )


def whitened(offset: Linear, root: Floats) -> list[Residuals]:
    """The two residuals of each offset, where `root @ root.T` is its information."""
    return [offset.along(root[:, 0, i] + 1j * root[:, 1, i]) for i in range(2)]


def spread(errors: Points) -> Floats:
    """The variance per axis of [..., draws] errors."""
    return np.vecdot(errors, errors).real / (2 * errors.shape[-1])


class Moments(NamedTuple):
    """Moments in the walks. Each lies `share` of the way between two keyframes, and `bend` off the straight line."""

    key: Ints
    following: Ints
    share: Floats
    bend: Points  # before the gain
    variance: Floats  # per axis, of the steps' noise that the keyframes do not explain

    def place(self, state: Floats) -> Linear:
        a, b, share = 4 * self.key, 4 * self.following, self.share
        bend = np.exp(state[a + SCALE] + 1j * state[a + ANGLE]) * self.bend
        value = (1 - share) * (state[a] + 1j * state[a + 1]) + share * (state[b] + 1j * state[b + 1]) + bend
        jacobian = np.stack([1 - share, 1j * (1 - share), bend, 1j * bend, share, 1j * share], 1)
        return Linear(value, np.stack([a, a + 1, a + SCALE, a + ANGLE, b, b + 1], 1), jacobian)
