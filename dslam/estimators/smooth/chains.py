"""Each walk as a chain of keyframes, with the steps between them interpolated.

The state holds (x, y, log stride scale, heading bias) for each keyframe, where the last two are the logarithm of the
gain on the stretch that follows it; then (gyroscope bias, RSS offset) for each user; then the logarithm of the gain
that all share; then (x, y) for each anchor.
"""

from typing import NamedTuple

import numpy as np

from dslam.estimators.smooth import kernels
from dslam.estimators.smooth.linear import Rows
from dslam.events.arrays import Floats, Ints, Points, run_starts
from dslam.events.scene import Scene
from dslam.model.motion import PERIOD_RANGE
from dslam.model.params import Params

SPACING = 5.0
"""Metres between keyframes."""
_DRIFT_SPACING = 0.1**2  # rad² of drift that also calls for one
_LEAST_VARIANCE = 1e-10
SCALE, ANGLE = 2, 3


class Linear(NamedTuple):
    """Points or offsets in the plane, each of which changes by `sum(slope * step[at])`."""

    value: Points
    at: Ints  # [points, terms]
    slope: Points  # [points, terms]

    def minus(self, other: "Linear") -> "Linear":
        return Linear(self.value - other.value, np.hstack([self.at, other.at]), np.hstack([self.slope, -other.slope]))

    def take(self, rows: np.ndarray) -> "Linear":
        return Linear(*(column[rows] for column in self))

    def along(self, direction: Points) -> Rows:
        """The dot product with `direction`, as residuals."""
        return Rows(self.at, (direction.conj()[:, None] * self.slope).real, (direction.conj() * self.value).real)

    def errors(self, draws: Floats) -> Points:
        """[points, draws] errors, from those of the state."""
        return sum(self.slope[:, i, None] * draws[self.at[:, i]] for i in range(self.at.shape[1]))  # type: ignore[return-value]

    def covariance(self, blocks: Floats) -> Floats:
        """[points, 2, 2], from the covariance of each point's terms."""
        jacobian = np.stack([self.slope.real, self.slope.imag], 1)
        return jacobian @ blocks @ jacobian.mT


def point_variables(state: Floats, first: Ints) -> Linear:
    """The points whose x stands at `first` in the state, with y next to it."""
    return Linear(state[first] + 1j * state[first + 1], first[:, None] + [0, 1], np.tile([1, 1j], (len(first), 1)))


def whitened(offset: Linear, root: Floats) -> list[Rows]:
    """The two residuals of each offset, where `root @ root.T` is its information."""
    return [offset.along(root[:, 0, i] + 1j * root[:, 1, i]) for i in range(2)]


class Moments(NamedTuple):
    """Moments in the walks. Each lies `share` of the way between two keyframes, and `bend` off the straight line."""

    key: Ints
    following: Ints
    share: Floats
    bend: Points  # before the gain
    variance: Floats  # per axis, of the steps' noise that the keyframes do not explain

    def take(self, rows: np.ndarray) -> "Moments":
        return Moments(*(column[rows] for column in self))

    def place(self, state: Floats) -> Linear:
        a, b, share = 4 * self.key, 4 * self.following, self.share
        bend = np.exp(state[a + SCALE] + 1j * state[a + ANGLE]) * self.bend
        value = (1 - share) * (state[a] + 1j * state[a + 1]) + share * (state[b] + 1j * state[b + 1]) + bend
        slope = np.stack([1 - share, 1j * (1 - share), bend, 1j * bend, share, 1j * share], 1)
        return Linear(value, np.stack([a, a + 1, a + SCALE, a + ANGLE, b, b + 1], 1), slope)


class Chains:
    """The keyframes of a scene, and what the motion model says of them."""

    def __init__(self, scene: Scene, params: Params) -> None:
        walks = self.walks = scene.walks
        shift, noise, distance, duration, drift = kernels.moves(params.motion, *scene.steps(len(walks.t)))
        self._path, self._walked = np.cumsum(shift @ [1, 1j]), np.cumsum(distance)
        self._noise, drifted = np.cumsum(noise, 0), np.cumsum(drift)
        head = np.flatnonzero(walks.is_head)
        progress = self._walked / SPACING + drifted / _DRIFT_SPACING
        stretch = np.floor(progress - progress[head][walks.user])
        is_key = walks.is_head | np.roll(run_starts(walks.user, stretch), -1)
        self.rows, self._key_of_row = np.flatnonzero(is_key), np.cumsum(is_key) - 1
        self.user, self.first = walks.user[self.rows], self._key_of_row[head]
        self._linked = np.flatnonzero(self.user[1:] == self.user[:-1])
        self._following = np.arange(len(self.rows))
        self._following[self._linked] += 1

        self.users_at = 4 * len(self.rows)
        self.shared_at = self.users_at + 2 * len(head)
        self.size = self.shared_at + 2
        a, b = self.rows[self._linked], self.rows[self._linked + 1]
        self._shift = self._path[b] - self._path[a]
        self._root = np.linalg.cholesky(np.linalg.inv(self._noise[b] - self._noise[a] + 1e-6 * np.eye(2)))
        self._priors = self._prior_rows(params, distance, np.stack([self._walked, np.cumsum(duration), drifted]))

    def _prior_rows(self, params: Params, distance: Floats, clocks: Floats) -> list[Rows]:
        """All that is linear in the state, as residuals at a state of zero. `clocks` are distance, time and drift."""
        walks, p = self.walks, {name: float(value) for name, value in vars(params.motion).items()}
        # A stretch's gain belongs to its middle.
        stretch, weight = np.where(walks.is_head, len(self.rows), np.roll(self._key_of_row, 1)), distance + 1e-9
        total = np.bincount(stretch, weight)[self._linked]
        middle = clocks[:, self.rows]
        middle[:, self._linked] = [np.bincount(stretch, weight * clock)[self._linked] / total for clock in clocks]
        walked, waited, drift = middle[:, self._linked + 1] - middle[:, self._linked]
        walked_0, waited_0, drift_0 = middle[:, self.first] - clocks[:, self.rows[self.first]]

        def rows(variance: Floats | float, *terms: tuple, mean: Floats | float = 0.0) -> Rows:
            at = np.stack(np.broadcast_arrays(*(at for at, _ in terms)), 1)
            root = np.broadcast_to(np.maximum(variance, _LEAST_VARIANCE) ** -0.5, len(at))
            return Rows(at, np.stack([root * slope for _, slope in terms], 1), -root * mean)

        first, a, b = 4 * self.first, 4 * self._linked, 4 * self._linked + 4
        rate, scale, angle = self.users_at + 2 * np.arange(len(first)), self.shared_at, self.shared_at + 1
        kept, start = np.exp(-p["heading_reversion"] * walked), walks.sigma**2 + p["start_noise"] ** 2
        return [
            rows(start, (first, 1), mean=walks.start.real),
            rows(start, (first + 1, 1), mean=walks.start.imag),
            rows(p["stride_bias"] ** 2 + p["stride_drift"] ** 2 * walked_0, (first + SCALE, 1), (scale, -1)),
            rows(p["heading_bias"] ** 2 + drift_0, (first + ANGLE, 1), (angle, -1), (rate, -waited_0)),
            rows(p["stride_drift"] ** 2 * walked, (b + SCALE, 1), (a + SCALE, -1)),
            rows(
                drift, (b + ANGLE, 1), (a + ANGLE, -kept), (angle, kept - 1), (rate[self.user[self._linked]], -waited)
            ),
            rows(p["gyro_bias"] ** 2, (rate, 1)),
            rows(float(params.bluetooth.offset_noise) ** 2, (rate + 1, 1)),
            rows(np.square([p["shared_stride_bias"], p["shared_heading_bias"]]), (np.array([scale, angle]), 1)),
        ]

    def nodes(self, size: int) -> Ints:
        """Which variables of a state of this size belong together."""
        return np.append(np.arange(self.users_at) // 4, len(self.rows) + np.arange(size - self.users_at) // 2)

    def dead_reckoning(self) -> Floats:
        state, path = np.zeros(self.size), self._path[self.rows]
        self.shift(state, path + (self.walks.start - path[self.first])[self.user])
        return state

    def shift(self, state: Floats, by: Points) -> None:
        """Move each keyframe, in place."""
        state[0 : self.users_at : 4] += by.real
        state[1 : self.users_at : 4] += by.imag

    def moments(self, user: Ints, t: Floats) -> Moments:
        walks, row = self.walks, self.walks.row(user, t)
        ahead = np.minimum(row + 1, len(walks.t) - 1)
        ahead = np.where(walks.is_head[ahead], row, ahead)
        lasted = np.clip(walks.period[ahead], 1e-3, PERIOD_RANGE[1])  # before that, the user stood
        return self._between(row, ahead, np.clip(1 - (walks.t[ahead] - t) / lasted, 0, 1))

    def every_row(self) -> Moments:
        row = np.arange(len(self.walks.t))
        return self._between(row, row, np.zeros(len(row)))

    def _between(self, row: Ints, ahead: Ints, part: Floats) -> Moments:
        key = self._key_of_row[row]
        a, b = self.rows[key], self.rows[self._following[key]]
        walked, path = (v[row] + part * (v[ahead] - v[row]) - v[a] for v in (self._walked, self._path))
        share = walked / np.maximum(self._walked[b] - self._walked[a], 1e-9)
        variance = share * (1 - share) * np.trace(self._noise[b] - self._noise[a], axis1=1, axis2=2) / 2
        return Moments(key, self._following[key], share, path - share * (self._path[b] - self._path[a]), variance)

    def linearise(self, state: Floats) -> list[Rows]:
        # The residual is taken in measured steps. In true metres, a smaller world would have smaller residuals.
        a = 4 * self._linked
        moved = point_variables(state, a + 4).minus(point_variables(state, a))
        undo = np.exp(-state[a + SCALE] - 1j * state[a + ANGLE])
        measured = undo * moved.value
        slope = np.column_stack([undo[:, None] * moved.slope, -measured, -1j * measured])
        error = Linear(measured - self._shift, np.column_stack([moved.at, a + SCALE, a + ANGLE]), slope)
        priors = [p._replace(residual=p.residual + (p.slope * state[p.at]).sum(1)) for p in self._priors]
        return whitened(error, self._root) + priors
