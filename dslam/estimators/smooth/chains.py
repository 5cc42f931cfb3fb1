"""Each walk as a chain of keyframes, with the steps between them interpolated.

The state begins with (x, y, log stride scale, heading bias) for each keyframe, where the last two are the logarithm of
the gain on the stretch that follows it. Other variables are reserved after those, and the anchors come last.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import erf

from dslam.estimators.smooth import kernels
from dslam.estimators.smooth.linear import Residuals, gaussian_rows
from dslam.estimators.smooth.points import ANGLE, SCALE, Linear, Moments, point_variables, whitened
from dslam.events.arrays import Floats, Ints, run_starts, xy
from dslam.events.compass import Gyroscope
from dslam.events.scene import Scene
from dslam.model import tempering
from dslam.model.motion import PERIOD_RANGE, shared_variance
from dslam.model.params import Params

SPACING = {0: 5.0, 10: 7.0, 100: 10.0}
"""Metres between keyframes, by how many users meet others: a crowd's factorisation fills in."""
_DRIFT_SPACING = 0.1**2  # rad² of drift that also calls for one
_PLACE = 3.0  # metres within which two passages err alike
_NEIGHBOURS = 48  # that are counted; where they are all near, they stand for more


class Chains:
    """The keyframes of a scene, and what the motion model says of them."""

    def __init__(self, scene: Scene, gyroscope: Gyroscope, params: Params, rows: Ints | None = None) -> None:
        """`rows` are the keyframes, if they are not to be chosen."""
        walks = self.walks = scene.walks
        steps = gyroscope.length, gyroscope.heading, *walks.steps()[2:]
        bare = params.gyroscope.within(params.motion)
        moves = kernels.moves(params.motion, *steps)
        for column, own in zip(moves, kernels.moves(bare, *steps), strict=True) if gyroscope.used.any() else ():
            column[gyroscope.used[walks.user]] = own[gyroscope.used[walks.user]]
        shift, noise, distance, duration, stride_drift, drift, kept = moves
        self._path, self._walked = np.cumsum(shift @ [1, 1j]), np.cumsum(distance)
        self._noise, drifted = np.cumsum(noise, 0), np.cumsum(drift)
        self._clock = np.cumsum(np.trace(noise, axis1=1, axis2=2) + 1e-6 * distance)
        """What the keyframes find of the steps' noise is shared out among the steps by their variances."""
        self._revision = gyroscope.revision
        self._reckoned = np.cumsum(shift @ [1, 1j] * np.exp(1j * gyroscope.revision))

        head = np.flatnonzero(walks.is_head)
        spacing = SPACING[max(n for n in SPACING if n <= len(np.unique(scene.encounters.user)))]
        progress = self._walked / spacing + drifted / _DRIFT_SPACING
        is_key = walks.is_head | np.roll(run_starts(walks.user, np.floor(progress - progress[head][walks.user])), -1)
        is_key = is_key if rows is None else np.isin(np.arange(len(is_key)), rows)
        self.rows, self._key_of_row = np.flatnonzero(is_key), np.cumsum(is_key) - 1
        self.user, self.first = walks.user[self.rows], self._key_of_row[head]
        self.stretch = np.where(walks.is_head, self._key_of_row, np.roll(self._key_of_row, 1))
        """For each row, the keyframe whose gain carries its step."""
        self._linked = np.flatnonzero(self.user[1:] == self.user[:-1])
        self._following = np.arange(len(self.rows))
        self._following[self._linked] += 1
        a, b = self.rows[self._linked], self.rows[self._linked + 1]
        self._shift = self._path[b] - self._path[a]
        self._root = np.linalg.cholesky(np.linalg.inv(self._noise[b] - self._noise[a] + 1e-6 * np.eye(2)))

        self.others: np.ndarray = np.zeros(len(self.rows))
        """For each keyframe, how many other passages go where its stretch does."""
        self._step_share = float(params.smooth.place_share[0]) * gyroscope.used[self.user[self._linked]]

        self._node = np.arange(4 * len(self.rows)) // 4
        self.shared = int(self.reserve(1, 2)[0])
        """Where the log stride scale that all users share stands, with their heading bias next to it."""
        self.priors: list[Residuals] = []
        """All that is linear in the state, as residuals at a state of zero."""
        own = {name: np.where(gyroscope.used, a, getattr(params.motion, name)) for name, a in vars(bare).items()}
        self._add_priors(params, own, distance, np.cumsum([duration, stride_drift, drift, np.log(kept + 1e-30)], 1))

    @property
    def size(self) -> int:
        return len(self._node)

    def reserve(self, sets: int, size: int) -> Ints:
        """Add sets of variables to the state, and give the place of each set's first."""
        first = self.size + size * np.arange(sets)
        self._node = np.append(self._node, self._node[-1] + 1 + np.arange(sets * size) // size)
        return first

    def nodes(self, size: int) -> Ints:
        """Which variables belong together, in a state of this size."""
        return np.append(self._node, self._node[-1] + 1 + np.arange(size - self.size) // 2)

    def _add_priors(self, params: Params, own: dict[str, Floats], distance: Floats, clocks: Floats) -> None:
        """`own` are each user's motion parameters, and `clocks` the running time and `motion.Drift`, in logs."""
        # A stretch's gain belongs to its middle.
        weight, middle = distance + 1e-9, clocks[:, self.rows]
        total = np.bincount(self.stretch, weight)[self._linked]
        middle[:, self._linked] = [np.bincount(self.stretch, weight * clock)[self._linked] / total for clock in clocks]
        waited, stretched, turned, log_kept = middle[:, self._linked + 1] - middle[:, self._linked]
        waited_0, stretched_0, turned_0, _ = middle[:, self.first] - clocks[:, self.rows[self.first]]

        first = 4 * self.first
        a = 4 * self._linked
        b = 4 * self._linked + 4
        user = self.user[self._linked]
        rate = self.reserve(len(first), 1)
        scale = self.shared
        angle = self.shared + 1
        kept = np.exp(log_kept)
        start = self.walks.sigma**2 + own["start_noise"] ** 2
        self.priors += [
            gaussian_rows(start, (first, 1), mean=self.walks.start.real),
            gaussian_rows(start, (first + 1, 1), mean=self.walks.start.imag),
            gaussian_rows(own["stride_bias"] ** 2 + stretched_0, (first + SCALE, 1), (scale, -1)),
            gaussian_rows(own["heading_bias"] ** 2 + turned_0, (first + ANGLE, 1), (angle, -1), (rate, -waited_0)),
            gaussian_rows(stretched, (b + SCALE, 1), (a + SCALE, -1)),
            gaussian_rows(turned, (b + ANGLE, 1), (a + ANGLE, -kept), (angle, kept - 1), (rate[user], -waited)),
            gaussian_rows(own["gyro_bias"] ** 2, (rate, 1)),
            gaussian_rows(np.asarray(shared_variance(params.motion), float), (np.array([scale, angle]), 1)),
        ]

    def keyframes(self, state: Floats) -> Floats:
        """A [keyframes, 4] view of a state."""
        return state[: 4 * len(self.rows)].reshape(-1, 4)

    def dead_reckoning(self) -> Floats:
        state, path = np.zeros(self.size), self._reckoned[self.rows]
        self.keyframes(state)[:, :2] = xy(path + (self.walks.start - path[self.first])[self.user])
        self.keyframes(state)[:, ANGLE] = self._revision[self.rows[self._following]]
        return state

    def count_others(self, state: Floats) -> None:
        """Set `others`, by a Gaussian kernel over the stretches' middles."""
        here = self.keyframes(state)[:, :2]
        floor = self.walks.floor(self.user, self.walks.t[self.rows])
        middle = np.column_stack([(here + here[self._following]) / 2, 10 * _PLACE * floor])
        distance, b = KDTree(middle).query(middle, np.arange(1, min(_NEIGHBOURS, len(middle)) + 1))
        walked = self._walked[self.rows]
        apart = (self.user[:, None] != self.user[b]) | (np.abs(walked[:, None] - walked[b]) > 4 * _PLACE)
        near = apart * np.exp(-(distance**2) / (2 * _PLACE**2)) / (np.sqrt(2 * np.pi) * _PLACE)
        counted = erf((distance[:, -1] + 0.1) / (np.sqrt(2) * _PLACE)) if len(middle) > _NEIGHBOURS else 1
        self.others = (near * (walked[self._following] - walked)[b]).sum(1) / counted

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
        passed, path = (v[row] + part * (v[ahead] - v[row]) - v[a] for v in (self._clock, self._path))
        share = passed / np.maximum(self._clock[b] - self._clock[a], 1e-12)
        variance = share * (1 - share) * np.trace(self._noise[b] - self._noise[a], axis1=1, axis2=2) / 2
        return Moments(key, self._following[key], share, path - share * (self._path[b] - self._path[a]), variance)

    def linearise(self, state: Floats) -> list[Residuals]:
        # The residual is taken in measured steps. In true metres, a smaller world would have smaller residuals.
        a = 4 * self._linked
        moved = point_variables(state, a + 4).minus(point_variables(state, a))
        undo = np.exp(-state[a + SCALE] - 1j * state[a + ANGLE])
        measured = undo * moved.value
        jacobian = np.column_stack([undo[:, None] * moved.jacobian, -measured, -1j * measured])
        error = Linear(measured - self._shift, np.column_stack([moved.at, a + SCALE, a + ANGLE]), jacobian)
        priors = [p._replace(residual=p.residual + (p.jacobian * state[p.at]).sum(1)) for p in self.priors]
        exponent = tempering.among(self._step_share, self.others[self._linked])
        return whitened(error, np.sqrt(exponent)[:, None, None] * self._root) + priors
