"""Filters of finite reach, so that what they look ahead is known exactly. Time runs along the first axis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy import ndimage

from dslam.sensing.constants import BEAT, RATE, ticks


def low_pass(signal: Inexact[np.ndarray, "n ..."], sigma: float) -> Inexact[np.ndarray, "n ..."]:
    """Gaussian smoothing with no delay. It looks `2.5 * sigma` seconds ahead."""
    return ndimage.gaussian_filter1d(signal, sigma * RATE, axis=0, mode="nearest", truncate=2.5)


def walking_band(signal: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The frequencies of footfalls. It looks 0.75 s ahead."""
    return low_pass(signal, 0.09) - low_pass(signal, 0.3)


def span_mean(
    signal: Inexact[np.ndarray, "n ..."], first: Int[np.ndarray, " m"], last: Int[np.ndarray, " m"]
) -> Inexact[np.ndarray, "m ..."]:
    """The mean of `signal[first:last]` for each pair, cut off at the ends of the signal."""
    first = np.minimum(np.maximum(first, 0), len(signal) - 1)
    last = np.minimum(np.maximum(last, first + 1), len(signal))
    # Unlike differences of a running sum, this rounds the same wherever the buffer happens to begin.
    sums = np.add.reduceat(np.concatenate([signal, signal[-1:]]), np.column_stack([first, last]).ravel())[::2]
    return sums / (last - first).reshape(-1, *[1] * (signal.ndim - 1))


def mean_around(signal: np.ndarray, at: Int[np.ndarray, " m"], start: float, end: float) -> np.ndarray:
    """The mean from `start` to `end` seconds after each of these ticks."""
    return span_mean(signal, at + ticks(start), at + ticks(end))


def peaks(signal: Float[np.ndarray, " n"], reach: float) -> Int[np.ndarray, " m"]:
    """The ticks at which the signal is highest within `reach` seconds either way."""
    highest = signal == ndimage.maximum_filter1d(signal, 2 * ticks(reach) + 1, mode="nearest")
    return np.flatnonzero(highest[1:] & (signal[1:] > signal[:-1])) + 1


def by_beat(update: Callable, rows: np.ndarray, memory: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Run a slow filter over the next rows. Gives its latest answer at each, and that answer's age in ticks.

    `update` takes whole beats as [beats, ticks, columns], and answers each with four numbers. The other rows wait.
    """
    size = ticks(BEAT)
    waiting = memory.get("waiting", rows[:0])
    waiting = np.pad(waiting, ((0, 0), (0, rows.shape[1] - waiting.shape[1])))  # version 1 had a column less
    rows = np.concatenate([waiting, rows])
    answers = [memory.setdefault("answer", [0.0] * 4)]
    if whole := len(rows) // size * size:
        answers += list(update(rows[:whole].reshape(-1, size, rows.shape[1]), memory))
    memory.update(waiting=rows[whole:].copy(), answer=list(answers[-1]))
    beat, age = np.divmod(np.arange(len(waiting), len(rows)) + 1, size)
    return np.array(answers)[beat], age
