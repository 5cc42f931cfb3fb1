"""Filters of finite reach, so that what they look ahead is known exactly. Time runs along the first axis."""

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int, Shaped
from scipy import ndimage

from dslam.sensing.constants import RATE, ticks


def low_pass(signal: Inexact[np.ndarray, "n ..."], sigma: float) -> Inexact[np.ndarray, "n ..."]:
    """Gaussian smoothing with no delay. It looks `2.5 * sigma` seconds ahead."""
    return ndimage.gaussian_filter1d(signal, sigma * RATE, axis=0, mode="nearest", truncate=2.5)


def span_mean(
    signal: Inexact[np.ndarray, "n ..."], first: Int[np.ndarray, " m"], last: Int[np.ndarray, " m"]
) -> Inexact[np.ndarray, "m ..."]:
    """The mean of `signal[first:last]` for each pair, cut off at the ends of the signal."""
    if not len(first):
        return signal[:0]
    first = np.minimum(np.maximum(first, 0), len(signal) - 1)
    last = np.minimum(np.maximum(last, first + 1), len(signal))
    # Unlike differences of a running sum, this rounds the same wherever the buffer happens to begin.
    sums = np.add.reduceat(np.concatenate([signal, signal[-1:]]), np.column_stack([first, last]).ravel())[::2]
    return sums / (last - first).reshape(-1, *[1] * (signal.ndim - 1))


def peaks(signal: Float[np.ndarray, " n"], reach: float) -> Int[np.ndarray, " m"]:
    """The ticks at which the signal is highest within `reach` seconds either way."""
    highest = signal == ndimage.maximum_filter1d(signal, 2 * ticks(reach) + 1, mode="nearest")
    return np.flatnonzero(highest[1:] & (signal[1:] > signal[:-1])) + 1


def hold(
    values: Shaped[np.ndarray, "m ..."], known: Bool[np.ndarray, " n"], before: Shaped[np.ndarray, "..."]
) -> Shaped[np.ndarray, "n ..."]:
    """Put `values` on the ticks where `known`, and repeat the latest on the others."""
    return np.concatenate([before[None], values])[np.cumsum(known)]
