"""Encounters between users, from Bluetooth, WiFi and ranges: at most one for a user, peer, source and tick."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from dslam.events import wifi
from dslam.events.arrays import Floats, Ints, codes, empty, largest, ranks, run_starts, stack, take
from dslam.events.ticks import tick_of
from dslam.events.walks import UNKNOWN_START, Walks
from dslam.model.radio import BLUETOOTH, NO_LIMIT, RANGES, SOURCES, WIFI
from dslam.recording import Recording
from dslam.settings import Settings

WIFI_CLOSENESS = 10.0
"""Scans less close than this, a cosine of 0.9, are no encounter."""
LastReadings = dict[tuple[str, str, int], tuple[complex, complex]]
"""By user, peer and source: the measured offset between the two at their last reading, and its time + i its value."""


class Encounters(NamedTuple):
    """Sorted by time. The user's position at `t` and the peer's at `peer_t`, in the same tick, gave the reading."""

    user: Ints
    t: Floats
    peer: Ints
    peer_t: Floats
    source: Ints  # index into `radio.SOURCES`
    reading: Floats  # dBm; closeness, or the paper's similarity; metres
    limit: Floats  # lower readings were left out
    # Since that user's last reading of that peer. Shadowing persists, so these set a reading's tempering.
    moved: Floats  # metres by which their offset changed
    elapsed: Floats  # seconds
    change: Floats  # of the reading


def _pooled(table: pl.DataFrame, column: str, source: int, walks: Walks, skipped: Counter[str]) -> Encounters:
    """The median reading of each user, peer and tick, at the mean time."""
    user = codes(table["user"], walks.names)
    peer = codes(table["peer"], walks.names)
    t, reading = table["t"].to_numpy(), table[column].to_numpy()
    keep = walks.present(user, t) & walks.present(peer, t) & (user != peer)
    skipped["encounters with an unknown or absent user"] += int((~keep).sum())
    user, peer, t, reading = user[keep], peer[keep], t[keep], reading[keep]
    tick = tick_of(t)
    key = ((tick - tick.min(initial=2**62)) * len(walks.names) + user) * len(walks.names) + peer
    order = np.lexsort((reading, key))
    first = np.flatnonzero(run_starts(key[order]))
    count = np.diff(first, append=len(order))
    median = (reading[order[first + (count - 1) // 2]] + reading[order[first + count // 2]]) / 2
    earliest = np.minimum.reduceat(t[order], first)
    when = earliest + np.add.reduceat(t[order] - np.repeat(earliest, count), first) / count
    sources, limits = np.full(len(first), source), np.full(len(first), NO_LIMIT)
    return Encounters(user[order[first]], when, peer[order[first]], when, sources, median, limits, *[0 * when] * 3)


def bluetooth_limit(cutoff: float) -> float:
    """The level below which readings were left out."""
    return cutoff - 0.5  # RSS comes in whole dB


def _bluetooth(table: pl.DataFrame, walks: Walks, cutoff: float, skipped: Counter[str]) -> Encounters:
    found = _pooled(table, "rssi", BLUETOOTH, walks, skipped)
    strong = found.reading >= cutoff
    skipped["Bluetooth readings below the cut-off"] += int((~strong).sum())
    return take(found._replace(limit=np.full(len(strong), bluetooth_limit(cutoff))), strong)


def _wifi(table: pl.DataFrame, walks: Walks, settings: Settings, paper: bool) -> Encounters:
    scans = wifi.build_scans(table, walks)
    group = np.cumsum(run_starts(tick_of(scans.t)).astype(np.int64))
    a, b, reading = (
        wifi.paper_pairs(scans, group, settings.wifi_aps) if paper else wifi.cosine_pairs(scans, group, WIFI_CLOSENESS)
    )
    rows = np.flatnonzero(scans.user[a] != scans.user[b])
    if paper:
        rows = rows[reading[rows] <= settings.wifi_threshold]
    else:
        # A scan's noise must count once, so it pairs only with a scan that also likes it best.
        best = largest(np.append(a[rows], b[rows]), np.tile(reading[rows], 2), len(scans.t))
        rows = rows[(reading[rows] == best[a[rows]]) & (reading[rows] == best[b[rows]])]
    a, b = a[rows], b[rows]
    limit = np.full(len(rows), NO_LIMIT if paper else WIFI_CLOSENESS)
    pair = scans.user[b], scans.t[b], scans.user[a], scans.t[a]
    return Encounters(*pair, np.full(len(a), WIFI), reading[rows], limit, *[0 * limit] * 3)


def find_encounters(
    recording: Recording,
    walks: Walks,
    settings: Settings,
    skipped: Counter[str],
    *,
    paper: bool = False,
    sources: tuple[str, ...] = SOURCES,
    most: int | None = None,
    memory: LastReadings | None = None,
    finds_floors: bool = False,
) -> Encounters:
    """The `most` nearest of each source and tick. It updates a stream's `memory`.

    With `paper`, WiFi scans are compared by the paper's similarity and threshold. For a method that `finds_floors`,
    somebody with no start may be on any.
    """
    parts = [empty(Encounters)]
    wanted = [name for name in sources if settings.encounters in ("all", name) and getattr(recording, name).height]
    if "bluetooth" in wanted:
        parts.append(_bluetooth(recording.bluetooth, walks, settings.bluetooth_cutoff, skipped))
    if "wifi" in wanted:
        parts.append(_wifi(recording.wifi, walks, settings, paper))
    if "ranges" in wanted:
        parts.append(_pooled(recording.ranges, "distance", RANGES, walks, skipped))
    found = stack(*parts)
    same_floor = walks.floor(found.user, found.t) == walks.floor(found.peer, found.peer_t)
    if finds_floors:
        same_floor |= np.maximum(walks.sigma[found.user], walks.sigma[found.peer]) >= UNKNOWN_START
    skipped["encounters across floors"] += int((~same_floor).sum())
    order = np.lexsort((found.source, found.peer, found.user, found.t))
    found = take(found, order[same_floor[order]])
    if not len(found.t):
        return found
    return _since_last(_nearest(found, most, skipped) if most else found, walks, memory)


def _nearest(found: Encounters, most: int, skipped: Counter[str]) -> Encounters:
    """Where readings are thinned, their limit rises to match."""
    group = tick_of(found.t) * len(SOURCES) + found.source
    nearness = np.where(found.limit == NO_LIMIT, -found.reading, found.reading)
    order = np.lexsort((-nearness, group))
    nearness, rank = nearness[order], ranks(group[order])
    if rank.max(initial=0) < most:
        return found
    skipped[f"encounters beyond the nearest {most} of a tick"] += int((rank >= most).sum())
    number = np.cumsum(rank == 0) - 1
    first_out = np.full(number[-1] + 1, -np.inf)
    first_out[number[rank == most]] = nearness[rank == most]
    found = take(found, order)
    limit = np.where(found.limit == NO_LIMIT, NO_LIMIT, np.maximum(found.limit, first_out[number]))
    kept = np.flatnonzero(rank < most)
    return take(found._replace(limit=limit), kept[np.argsort(order[kept])])


def _since_last(found: Encounters, walks: Walks, memory: LastReadings | None) -> Encounters:
    offset = walks.at(found.user, found.t) - walks.at(found.peer, found.peer_t)
    swap = (found.source == WIFI) & (found.user > found.peer)  # a WiFi encounter has no direction
    pair = np.stack([*np.where(swap, (found.peer, found.user), (found.user, found.peer)), found.source])
    order = np.argsort([4 * len(walks.names), 4, 1] @ pair, kind="stable")
    offset = np.where(swap, -offset, offset)[order]
    first = run_starts(*pair[:, order])
    now = (found.t + 1j * found.reading)[order]
    before = np.where(first, np.inf, np.roll(offset, 1))
    then = np.where(first, -np.inf, np.roll(now, 1))
    if memory is not None:
        last = np.roll(first, -1)
        keys = [(walks.names[u], walks.names[p], s) for u, p, s in pair[:, order[first]].T.tolist()]
        before[first], then[first] = zip(*(memory.pop(key, (np.inf, -np.inf)) for key in keys), strict=True)
        memory.update(zip(keys, zip(offset[last].tolist(), now[last].tolist(), strict=True), strict=True))
    moved, elapsed, change = np.empty((3, len(order)))
    moved[order] = np.minimum(np.abs(offset - before), 1e3)
    elapsed[order] = np.minimum(now.real - then.real, 1e6)
    change[order] = np.where(np.isfinite(then), now.imag - then.imag, 1e3)
    return found._replace(moved=moved, elapsed=elapsed, change=change)
