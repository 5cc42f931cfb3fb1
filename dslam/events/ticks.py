"""Walks against the grid of ticks on which the online estimators run."""

import heapq

import numpy as np

from dslam.events.arrays import Ints, Points
from dslam.events.encounters import TICK, tick_of
from dslam.events.walks import Walks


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
