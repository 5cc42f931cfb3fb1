"""A guess at the steps in the samples that sensing has yet to decide on, for all phones at once.

Sensing looks 3 s ahead, and waits for late rows before that. Meanwhile each peak of the acceleration repeats the
phone's last step, turned as the gyroscope has turned about the vertical. It moves only the present position.
"""

from collections.abc import Callable

import numpy as np
import polars as pl
import scipy
from jaxtyping import Float

from dslam.events.arrays import Floats, codes, run_starts, scatter
from dslam.events.walks import Walks, bearing
from dslam.recording import Recording
from dslam.schema import TABLES

_RATE = 25  # Hz
_BINS, _AHEAD = 20 * _RATE, 2 * _RATE  # that are kept; and of those, past the clock
_REACH = 6  # bins, within which a footfall is the highest
_LEAST_BOUNCE = 0.3  # m/s²
_DOUBT = 0.5  # of a step's length, on each axis


class Preview:
    def __init__(self) -> None:
        self.names: list[str] = []
        self.end = 0  # the bin after the last
        # By accelerometer and gyroscope: the sums of x, y, z and length, and the count
        self.sums: Float[np.ndarray, "2 5 users bins"] = np.zeros((2, 5, 0, _BINS), np.float32)

    def add(self, piece: Recording, clock: float) -> None:
        if not (self.names or piece.accelerometer.height):
            return
        end = int(clock * _RATE) + _AHEAD
        shift, self.end = min(end - self.end, _BINS) if self.names else 0, end
        stay = np.flatnonzero(self.sums[0, 4, :, shift:].any(1))
        names = [self.names[user] for user in stay]
        self.names = names + sorted(set(piece.accelerometer["user"].unique()) - set(names))
        kept, self.sums = self.sums[:, :, stay, shift:], np.zeros((2, 5, len(self.names), _BINS), np.float32)
        self.sums[:, :, : len(stay), : _BINS - shift] = kept
        for sums, table in zip(self.sums, (piece.accelerometer, piece.gyroscope), strict=True):
            t, *axes = (table[column].to_numpy() for column in "txyz")
            user, at, length = codes(table["user"], self.names), t * _RATE - (end - _BINS), np.linalg.norm(axes, axis=0)
            good = (user >= 0) & (at >= 0) & (at < _BINS) & np.isfinite(length)
            for total, values in zip(sums, (*axes, length, np.ones(len(t))), strict=True):
                np.add.at(total.ravel(), user[good] * _BINS + at[good].astype(int), values[good].astype(np.float32))

    def _last_steps(self, before: Walks, piece: Recording) -> Float[np.ndarray, "3 users"]:
        """The time, length and measured heading of each user's last step. One who has none gets the length 0."""
        user = codes(pl.concat([pl.Series(before.names, dtype=pl.String), piece.steps["user"]]), self.names)
        earlier = np.column_stack([before.t, before.length, before.heading - bearing(piece)])
        steps = np.vstack([earlier, piece.steps["t", "length", "heading"].to_numpy()])
        rows = np.lexsort((-steps[:, 0], user))
        rows = rows[run_starts(user[rows]) & (user[rows] >= 0)]
        return scatter((len(self.names),), (user[rows],), steps[rows]).T

    def steps(self, before: Walks, piece: Recording, decided: Callable[[str], float]) -> pl.DataFrame:
        """Those after the steps of `piece`, which follows `before`, and after what sensing has `decided` on."""
        last_t, length, heading = self._last_steps(before, piece)
        t = (np.arange(self.end - _BINS, self.end) + 0.5) / _RATE
        force, spin = self.sums

        def mean(seconds: float) -> Floats:
            total, count = scipy.ndimage.gaussian_filter1d(force[3:], seconds * _RATE, mode="constant", truncate=2.5)
            return total / np.maximum(count, 1e-6)

        bounce = mean(0.09) - mean(0.3)
        is_step = bounce >= scipy.ndimage.maximum_filter1d(bounce, 2 * _REACH + 1).clip(_LEAST_BOUNCE)
        is_step &= np.roll(force[4] + np.roll(force[4], 1, 1), -_REACH, 1) > 0  # or its samples have not all come
        is_step &= t > np.maximum(last_t + _REACH / _RATE, [decided(name) for name in self.names])[:, None]
        is_step &= ((last_t > t[0]) & (length > 0))[:, None]
        up = scipy.ndimage.uniform_filter1d(force[:3], _RATE)
        rates = scipy.ndimage.uniform_filter1d(np.stack([(spin[:3] * up).sum(0), spin[4]]), 5)
        yaw = np.cumsum(rates[0] / np.maximum(rates[1] * np.sqrt((up**2).sum(0)), 1e-3), 1) / _RATE
        who, at = np.nonzero(is_step)
        heading = heading[who] + yaw[who, at] - yaw[who, np.searchsorted(t[:-1], last_t[who])]
        doubt = dict.fromkeys(("sigma_along", "sigma_across"), _DOUBT * length[who])
        columns = {"user": pl.Series(self.names, dtype=pl.String).gather(who), "t": t[at], "length": length[who]}
        return TABLES["steps"].conform(columns | doubt | {"heading": heading})
