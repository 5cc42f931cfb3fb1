"""Raw samples, at any rate and with gaps, onto the common ticks."""

import numpy as np
from jaxtyping import Float

from dslam.sensing.constants import GAP, LONGEST_WAIT, LOOKAHEAD, RATE
from dslam.sensing.filters import span_mean

_SCALE_HEIGHT = 8580.0  # metres, of air at 20 °C


def tick_times(samples: Float[np.ndarray, " n"], start: float, end: float) -> Float[np.ndarray, " m"]:
    """The ticks in [start, end) that follow a sample closely.

    A long gap costs nothing, yet keeps enough silent ticks that no filter looks across it.
    """
    if not len(samples):
        return np.empty(0)
    padding = LOOKAHEAD + GAP
    breaks = np.flatnonzero(np.diff(samples) > padding)
    firsts = np.maximum(samples[np.r_[0, breaks + 1]], start)
    lasts = np.minimum(samples[np.r_[breaks, -1]] + padding, end)
    runs = []
    for first, last in zip(firsts, lasts, strict=True):
        t = np.arange(np.floor(first * RATE) - 1, np.ceil(last * RATE) + 1) / RATE
        runs.append(t[(t >= first) & (t < last)])
    return np.concatenate(runs)


def mean_height(barometer: np.ndarray, start: np.ndarray, end: np.ndarray, gap: float = 8.0) -> np.ndarray:
    """The mean pressure height in metres over each span. In an empty span the last reading holds for `gap` seconds."""
    if not len(barometer):
        return np.full(len(start), np.nan)
    t, pressure = barometer.T
    first, last = np.searchsorted(t, [start, end])
    height = span_mean(-_SCALE_HEIGHT * np.log(pressure / 1000), np.minimum(first, last - 1), last)
    return np.where((last > 0) & (t[last - 1] >= start - gap), height, np.nan)


def resample(
    rows: Float[np.ndarray, "n 1+d"], t: Float[np.ndarray, " m"], *, quaternion: bool = False
) -> Float[np.ndarray, "m d"]:
    """The values of rows (time, values...) at the ticks `t`, and NaN where the sensor is silent."""
    if not len(rows):
        return np.full((len(t), rows.shape[1] - 1), np.nan)
    times, values = rows[:, 0], rows[:, 1:]
    before, after = np.clip(np.searchsorted(times, t, side="right") - [[1], [0]], 0, len(times) - 1)
    since, until = t - times[before], times[after] - t
    between = (since > 0) & (until > 0) & (until <= LONGEST_WAIT)
    share = np.divide(since, since + until, out=np.zeros(len(t)), where=between)
    left, right = values[before], values[after]
    if quaternion:  # q and -q are one rotation
        right = np.where((left * right).sum(axis=1, keepdims=True) < 0, -right, right)
    result = left + share[:, None] * (right - left)
    if not quaternion:  # average a fast sensor over the tick, or its vibration would alias
        first, last = np.searchsorted(times, [t - 0.5 / RATE, t + 0.5 / RATE])
        fast = last - first > 2
        result[fast] = span_mean(values, first[fast], last[fast])
    result[(since < 0) | (since > GAP)] = np.nan
    return result
