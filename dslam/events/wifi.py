"""WiFi scans as sparse vectors, and two measures of how alike two scans are."""

from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from dslam.events.arrays import Floats, Ints, codes, distinct, ranks, run_starts
from dslam.events.walks import Walks

STALE = 5.0
"""Seconds after which a cached reading says nothing of where its phone is now."""
_SILENCE = -95.0  # dBm at which an AP counts for nothing


class Scans(NamedTuple):
    """Scans sorted by time and user, and their readings."""

    user: Ints
    t: Floats
    scan: Ints  # by reading, as are the rest
    ap: Ints
    rssi: Floats


def build_scans(wifi: pl.DataFrame, walks: Walks) -> Scans:
    """From a `wifi` table, without stale readings."""
    wifi = wifi.filter(~(wifi["age"].to_numpy() > STALE))
    rows, user, t = walks.covered(wifi)
    ap = codes(wifi["ap"], sorted(distinct(wifi["ap"])))[rows]
    first = run_starts(user, t)  # a scan's rows mostly stand together, which leaves few keys to sort
    keys, scan = np.unique(t[first] + 1j * user[first], return_inverse=True)
    return Scans(keys.imag.astype(np.int64), keys.real, scan[np.cumsum(first) - 1], ap, wifi["rssi"].to_numpy()[rows])


def _matrix(scans: Scans, group: Ints, values: Floats) -> "scipy.sparse.csr_array":
    """A row for each scan, and columns of its own for each group: a product then pairs scans within groups only."""
    column = group[scans.scan] * (scans.ap.max(initial=0) + 1) + scans.ap
    shape = len(scans.t), column.max(initial=0) + 1
    if shape[1] > 8 * len(column):
        column = np.unique(column, return_inverse=True)[1]
        shape = len(scans.t), len(column) + 1
    return scipy.sparse.csr_array((values, (scans.scan, column)), shape)


def fingerprint_weight(rssi: Floats) -> Floats:
    """How much an AP counts in a fingerprint: strong ones far more than weak ones."""
    return np.maximum(rssi - _SILENCE, 0.0) ** 2


def closeness(cosine: Floats) -> Floats:
    """A cosine between fingerprints on a scale of decibels: 0.9 is 10 dB, and 0.99 is 20 dB."""
    return -10 * np.log10(np.maximum(1 - cosine, 1e-3))


def cosine_pairs(scans: Scans, group: Ints, least: float) -> tuple[Ints, Ints, Floats]:
    """(scan, later scan, `closeness`) of the pairs within a group that reach `least`."""
    weights = fingerprint_weight(scans.rssi)
    length = np.sqrt(np.bincount(scans.scan, weights**2, len(scans.t)))
    unit = _matrix(scans, group, weights / np.maximum(length, 1e-9)[scans.scan])
    cosine = (unit @ unit.T).tocoo()
    keep = (cosine.row < cosine.col) & (cosine.data >= 1 - 10 ** (-least / 10))
    return cosine.row[keep].astype(np.int64), cosine.col[keep].astype(np.int64), closeness(cosine.data[keep])


def paper_pairs(scans: Scans, group: Ints, aps: int) -> tuple[Ints, Ints, Floats]:
    """(scan, later scan, similarity) by the paper's ‖U₁ - U₂‖ / n, over what each phone's strongest `aps` share.

    Taking the strongest *common* APs instead fires for most pairs in a mall. So does a single shared AP, which is why
    more than half of the `aps` must be shared.
    """
    order = np.lexsort((scans.ap, -scans.rssi, scans.scan))
    order = order[ranks(scans.scan[order]) < aps]
    scans = scans._replace(scan=scans.scan[order], ap=scans.ap[order], rssi=scans.rssi[order])
    heard = _matrix(scans, group, np.ones(len(order)))
    level = _matrix(scans, group, scans.rssi)
    common = (heard @ heard.T).tocoo()
    keep = (common.row < common.col) & (2 * common.data > aps)
    a, b = common.row[keep].astype(np.int64), common.col[keep].astype(np.int64)
    difference = level[a] * heard[b] - level[b] * heard[a]
    return a, b, np.sqrt((difference * difference).sum(1)) / common.data[keep]
