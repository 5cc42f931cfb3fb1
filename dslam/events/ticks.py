"""Walks against the grid of ticks on which the online estimators run."""

import heapq

import numpy as np

from dslam.events.arrays import Ints, Points, run_starts
from dslam.events.encounters import TICK, tick_of
from dslam.events.walks import Walks

_STRAIGHT = 0.98  # least chord, as a share of the path
_SWERVE = 0.25  # most radians from the step before


def share_slots(first: Ints, last: Ints) -> Ints:
    """A slot for each span of ticks, such that spans with one slot never overlap."""
    slots, busy, count = np.zeros(len(first), np.int64), [], 0  # type: ignore[var-annotated]
    for i in np.argsort(first, kind="stable").tolist():
        if busy and busy[0][0] < first[i]:
            slots[i] = heapq.heappop(busy)[1]
        else:
            slots[i], count = count, count + 1
        heapq.heappush(busy, (last[i], slots[i]))
    return slots


def row_ticks(walks: Walks) -> Ints:
    return tick_of(np.maximum(walks.t, walks.joined[walks.user]))


def path_at_end(walks: Walks, user: Ints, tick: Ints) -> Points:
    return walks.path[walks.row(user, np.nextafter((tick + 1) * TICK, -np.inf))]


def straight_ticks(walks: Walks, rows: Ints) -> tuple[Ints, Ints, Points]:
    """(tick, user, chord), sorted by tick, wherever a user's steps among `rows` go straight on for a whole tick."""
    rows = rows[~walks.is_head[rows]]
    tick = tick_of(walks.t[rows])
    begins = run_starts(walks.user[rows], tick)
    before, last, tick = rows[begins] - 1, rows[np.roll(begins, -1)], tick[begins]
    chord, walked = walks.path[last] - walks.path[before], walks.walked[last] - walks.walked[before]
    swerve = np.abs(np.angle(chord * np.exp(-1j * walks.heading[before])))
    kept = np.flatnonzero((np.abs(chord) > _STRAIGHT * walked + 1e-6) & (swerve < _SWERVE) & (walks.length[before] > 0))
    kept = kept[np.argsort(tick[kept], kind="stable")]
    return tick[kept], walks.user[last[kept]], chord[kept]
