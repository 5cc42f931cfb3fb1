"""Radio fingerprints: the WiFi access points or the beacons that were heard over the last few seconds."""

import zlib
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy
from numpy.typing import NDArray

from dslam.events import wifi
from dslam.events.arrays import Floats, Ints, Points, codes, largest, ranks, run_starts, scatter, stack, take
from dslam.events.ticks import TICK, tick_of
from dslam.events.trails.fingerprints import Fingerprints, has_moved
from dslam.events.walks import Walks
from dslam.model.radio_map import SILENCE

SIZE = 64
"""The strongest transmitters that a fingerprint keeps."""
ASK_EVERY = 4.0  # metres
POOLED_TICKS = 3
_FINGERPRINT_SPACING = 1.0  # metres
_SAME_READING = 0.1  # seconds between two reports of when a transmitter was last heard
_FAINT_WEIGHT = float(wifi.fingerprint_weight(np.array(-80.0)))  # fingerprints with no more are not alike, but silent
_EVEN_CLOSENESS = 8.0  # dB of closeness that score zero


class ScanReadings(NamedTuple):
    """Where `t` is the time of the report, and the rest says where and when the transmitter was heard."""

    user: Ints
    t: Floats
    name: NDArray[np.uint32]
    rssi: Floats
    heard: Floats
    path: Points
    walked: Floats


def hashed(column: pl.Series) -> NDArray[np.uint32]:
    """Names, so that a stream needs no list of them."""
    names = column.unique().to_list()
    return np.array([zlib.crc32(text.encode()) for text in names], np.uint32)[codes(column, names)]


def read(table: pl.DataFrame, walks: Walks) -> ScanReadings:
    """From a `wifi` or a `beacons` table."""
    age = table["age"].fill_null(0).clip(0).to_numpy() if "age" in table.columns else np.zeros(table.height)
    rows, user, t = walks.covered(table := table.filter(age <= wifi.STALE))
    age = age[age <= wifi.STALE][rows]
    # A piece of a stream lacks the steps before it, so the way back is taken to be like the last step.
    step = walks.row(user, t)
    back = walks.length[step] * np.maximum(age - (t - walks.t[step]), 0) / np.maximum(walks.period[step], 0.3)
    path = walks.path[step] - back * np.exp(1j * walks.heading[step])
    walked = np.maximum(walks.walked[step] - np.abs(back), 0)
    return ScanReadings(user, t, hashed(table[:, 2])[rows], table["rssi"].to_numpy()[rows], t - age, path, walked)


def _unrepeated(rows: ScanReadings) -> Ints:
    """The rows that are not a cached copy of an earlier one, sorted by user, transmitter and when it was heard."""
    order = np.lexsort((rows.heard, rows.user << 32 | rows.name))
    later = np.diff(rows.heard[order], prepend=-np.inf) > _SAME_READING
    reading = np.cumsum(run_starts(rows.user[order], rows.name[order]) | later)
    return order[np.lexsort((rows.rssi[order], rows.t[order], reading))][run_starts(reading)]


def make_fingerprints(
    recent: ScanReadings, new: ScanReadings, before: Floats, walks: Walks, *, single: bool
) -> tuple[ScanReadings, Fingerprints, Floats]:
    """A fingerprint for each user and tick with new readings; those that later ones need; and `before`, updated.

    A `single` one holds the `levels` of its tick, and any other the weights of the last few.
    """
    ticks = 1 if single else POOLED_TICKS
    rows = stack(recent, new)
    kept = _unrepeated(rows)
    rows = take(rows, kept)
    key = rows.user << 32 | (tick_of(rows.t) - tick_of(rows.t).min())
    keys, index = np.unique(key[kept >= len(recent.t)], return_inverse=True)
    user = keys >> 32
    ready = largest(index, rows.t[kept >= len(recent.t)], len(keys))
    walked = walks.walked[walks.row(user, ready)]
    asks, moved = (has_moved(user, walked, before, spacing) for spacing in (ASK_EVERY, _FINGERPRINT_SPACING))
    before = np.maximum(before, largest(user, walked, len(before)))
    keys = keys[moved]
    user = user[moved]
    ready = ready[moved]
    walked = walked[moved]
    asks = asks[moved]

    later = (key[:, None] + np.arange(ticks)).ravel()
    member = np.flatnonzero(np.isin(later, keys))
    pool = np.searchsorted(keys, later[member])
    member = member // ticks
    count = np.bincount(pool, minlength=len(keys))

    def mean(values: Floats) -> Floats:
        return np.bincount(pool, values, len(keys)) / count

    t = np.maximum(ready + mean(rows.heard[member] - ready[pool]), walks.joined[user])
    place = t, mean(rows.path.real[member]) + 1j * mean(rows.path.imag[member]), mean(rows.walked[member])
    contents = (levels if single else _weights)(pool, rows.name[member], rows.rssi[member], len(keys))
    done = ready, walks.at(user, ready), walked
    way = np.ones(len(keys), np.int64)
    fingerprints = Fingerprints(user, walks.floor(user, ready), *place, *done, way, asks, *contents)
    return take(rows, rows.t > new.t.max() - max(POOLED_TICKS * TICK, wifi.STALE) - 1), fingerprints, before


def levels(pool: Ints, name: NDArray[np.uint32], rssi: Floats, pools: int) -> tuple[NDArray, NDArray]:
    """Each pool's loudest transmitters: their mean dB above silence, and their names. [pools, SIZE] each."""
    return _strongest(pool, name, np.maximum(rssi - SILENCE, 1), pools, 0)


def _weights(pool: Ints, name: NDArray[np.uint32], rssi: Floats, pools: int) -> tuple[NDArray, NDArray]:
    """Likewise their weights, with one hearing's worth of doubt."""
    return _strongest(pool, name, wifi.fingerprint_weight(rssi), pools, 1)


def _strongest(pool: Ints, name: NDArray[np.uint32], weight: Floats, pools: int, more: int) -> tuple[NDArray, NDArray]:
    keys, index, count = np.unique(pool << 32 | name, return_inverse=True, return_counts=True)
    mean = (np.bincount(index, weight, len(keys)) / (count + more)).astype(np.float32)
    order = np.lexsort((-mean, keys >> 32))
    rank = ranks(keys[order] >> 32)
    order, rank = order[rank < SIZE], rank[rank < SIZE]
    cells = keys[order] >> 32, rank
    return scatter((pools, SIZE), cells, mean[order]), scatter((pools, SIZE), cells, keys[order].astype(np.uint32))


def compare(a: Fingerprints, b: Fingerprints, allowed: NDArray[np.bool_]) -> tuple[Ints, Ints, Floats]:
    """(row of `a`, row of `b`, score [pairs, 1]), by Dice's coefficient: a cosine that also minds the strength."""
    names = np.unique(a.names)
    x, y = a.values.astype(float), b.values.astype(float)
    mine = np.zeros((len(names), len(x)))
    np.add.at(mine, (np.searchsorted(names, a.names), np.arange(len(x))[:, None]), x)
    column = np.minimum(np.searchsorted(names, b.names), len(names) - 1)
    shared = np.where(names[column] == b.names, y, 0).ravel(), column.ravel(), np.arange(len(y) + 1) * SIZE
    product = (scipy.sparse.csr_array(shared, (len(y), len(names))) @ mine).T
    i, j = np.nonzero(allowed & (product > 0))
    dice = 2 * product[i, j] / ((x**2).sum(1)[i] + (y**2).sum(1)[j] + _FAINT_WEIGHT**2)
    return i, j, (wifi.closeness(dice)[:, None] - _EVEN_CLOSENESS) / 2
