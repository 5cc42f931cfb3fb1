"""Magnetic fingerprints: the field and the shape of the path over the last few metres."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dslam.events.arrays import Floats, Ints, Points, stack, take
from dslam.events.trails.fingerprints import Fingerprints, has_moved
from dslam.events.walks import Walks

SAMPLES = 11  # along a fingerprint
LENGTH = 6.0
"""Metres that a fingerprint spans online."""
ASK_EVERY = 2.0  # metres
SIZE = 5 * SAMPLES
_ROW_SPACING = 0.4  # metres; a user who shuffles or stands adds nothing
_LONGEST_GAP = 2.5  # metres without a reading
_LONGEST_TIME = 300.0  # seconds
_EVEN_SCORE = 2.7  # what the terms of a score add up to where a match is as likely false as true
_MOST_TURN = 0.6  # rad between two passages that may be one


class FieldReadings(NamedTuple):
    """Sorted by user and time."""

    user: Ints
    t: Floats
    floor: Ints
    path: Points
    walked: Floats
    level: Points  # µT, east + i north
    up: Floats


def read(table: pl.DataFrame, walks: Walks) -> FieldReadings:
    """From a `magnetic_field` table, each reading at its user's last step."""
    rows, user, t = walks.covered(table)
    east, north, up = table["east", "north", "up"].to_numpy()[rows].T
    step = walks.row(user, t)
    found = FieldReadings(user, t, walks.floor(user, t), walks.path[step], walks.walked[step], east + 1j * north, up)
    return take(found, np.lexsort((up, t, user)))


def make_fingerprints(
    recent: FieldReadings, new: FieldReadings, before: Floats, length: float
) -> tuple[FieldReadings, Fingerprints]:
    """The fingerprints that end at new readings, each both ways, and the readings that later fingerprints will need."""
    asks = has_moved(new.user, new.walked, before, ASK_EVERY)
    kept = has_moved(new.user, new.walked, before, _ROW_SPACING)
    rows = stack(recent, take(new, kept))
    asks = np.append(np.zeros(len(recent.t), bool), asks[kept])
    order = np.argsort(rows.user, kind="stable")
    rows = take(rows, order)
    key = rows.user + 1j * rows.walked

    end = np.flatnonzero(order >= len(recent.t))
    wanted = rows.walked[end, None] - np.linspace(length, 0, SAMPLES)
    after = np.minimum(np.searchsorted(key, rows.user[end, None] + 1j * wanted), end[:, None])
    gap = rows.walked[after] - rows.walked[after - 1]
    first = after[:, 0] - 1
    whole = (first >= 0) & (rows.user[first] == rows.user[end]) & (rows.floor[first] == rows.floor[end])
    whole &= (gap < _LONGEST_GAP).all(1) & (rows.t[end] - rows.t[first] < _LONGEST_TIME)
    end, after, back = end[whole], after[whole], (rows.walked[after] - wanted)[whole] / gap[whole]
    t, path, level, up = (v[after] + back * (v[after - 1] - v[after]) for v in (rows.t, rows.path, rows.level, rows.up))
    shape = path - path.mean(1, keepdims=True)
    values = np.stack([up, level.real, level.imag, shape.real, shape.imag], 1).astype(np.float32)

    user, ready_t, floor, ready_path, walked, _, _ = take(rows, end)
    ready = ready_t, ready_path, walked
    way = np.ones(len(end), np.int64)
    nameless = np.zeros((len(end), 0), np.uint32)
    forwards = Fingerprints(user, floor, *ready, *ready, way, asks[order[end]], values.reshape(-1, SIZE), nameless)
    backwards = forwards._replace(t=t[:, 0], path=path[:, 0], walked=forwards.walked - length, way=-way, asks=way < 0)
    backwards = backwards._replace(values=values[..., ::-1].reshape(-1, SIZE))
    last = np.searchsorted(rows.user, rows.user, "right") - 1
    needed = (rows.walked[last] - rows.walked < length + _LONGEST_GAP) & (rows.t > new.t.max() - _LONGEST_TIME)
    return take(rows, needed), stack(forwards, backwards)


def _parts(fingerprints: Fingerprints) -> tuple[Floats, Points, Points]:
    up, east, north, x, y = fingerprints.values.astype(float).reshape(-1, 5, SAMPLES).transpose(1, 0, 2)
    return up, east + 1j * north, x + 1j * y


def _power(values: NDArray) -> Floats:
    return (values * values.conj()).real.mean(1)


def _centred(values: NDArray) -> NDArray:
    return values - values.mean(1, keepdims=True)


def _steady(level: Points, shape: Points) -> tuple[Points, Floats]:
    """The level field's changes, less what a bias that turns with the phone could explain; and how the path bends."""
    spacing = np.abs(np.diff(shape)).mean(1, keepdims=True) + 1e-6
    turning = _centred(np.gradient(shape, axis=1) / spacing)
    level = _centred(level)
    bias = (level * turning.conj()).mean(1) / (_power(turning) + 0.05)
    return level - bias[:, None] * turning, _power(turning)


def compare(a: Fingerprints, b: Fingerprints, allowed: NDArray[np.bool_]) -> tuple[Ints, Ints, Floats]:
    """(row of `a`, row of `b`, `SCORE_TERMS` but the support) for the allowed pairs whose paths have one shape.

    Their sum is roughly the log odds of a true match. Each term compares a squared difference with what unrelated
    fingerprints would give, so a featureless stretch matches nothing. The small constants are the noise, squared.
    """
    up_a, level_a, shape_a = _parts(a)
    up_b, level_b, shape_b = _parts(b)
    overlap = shape_a @ shape_b.conj().T / SAMPLES
    unlike = _power(shape_a)[:, None] + _power(shape_b) - 2 * np.abs(overlap)  # m², once turned to fit
    i, j = np.nonzero(allowed & (unlike < 0.5) & (overlap.real > np.cos(_MOST_TURN) * np.abs(overlap)))

    def likeness(x: NDArray, y: NDArray, noise: float) -> Floats:
        unrelated = _power(x)[i] + _power(y)[j] + noise
        return 0.9 * np.log(unrelated) - np.log(unrelated - 2 * (x @ y.conj().T).real[i, j] / SAMPLES)

    def offset(x: NDArray, y: NDArray, bias: float) -> Floats:
        return np.log1p(np.abs(x.mean(1)[i] - y.mean(1)[j]) ** 2 / bias**2)

    flat_a, bend_a = _steady(level_a, shape_a)
    flat_b, bend_b = _steady(level_b, shape_b)
    changes = likeness(_centred(up_a), _centred(up_b), 0.2), likeness(flat_a, flat_b, 0.5)
    means = -0.4 * offset(up_a, up_b, 2.0), -0.3 * offset(level_a, level_b, 3.0)  # phones' biases make these weak
    shapes = 0.7 * np.log((bend_a[i] + bend_b[j] + 0.1) / (unlike[i, j] + 0.03)), -2 * np.angle(overlap[i, j]) ** 2
    return i, j, np.stack([*changes, *means, *shapes, np.full(len(i), -_EVEN_SCORE)]).T
