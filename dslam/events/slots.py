"""Which slot of a filter's state each user and cloned pose holds. Reusing a slot marginalises what was in it."""

import heapq

import numpy as np

from dslam.events.arrays import Floats, Ints, largest, take
from dslam.events.clones import CLONES_KEPT, Clones
from dslam.events.scene import Scene
from dslam.events.ticks import tick_of


def share_slots(first: Ints, last: Ints) -> Ints:
    """A slot for each span of ticks, such that spans with one slot never overlap."""
    slots = np.zeros(len(first), np.int64)
    busy: list[tuple[int, int]] = []
    count = 0
    for i in np.argsort(first, kind="stable").tolist():
        if busy and busy[0][0] < first[i]:
            slots[i] = heapq.heappop(busy)[1]
        else:
            slots[i], count = count, count + 1
        heapq.heappush(busy, (last[i], slots[i]))
    return slots


def user_slots(scene: Scene) -> Ints:
    """By user, for a whole run: a slot is free again after its user's last event. A stream has to `assign` them."""
    return share_slots(tick_of(scene.walks.joined), tick_of(scene.last_heard()))


def clone_slots(scene: Scene, *, live: bool) -> tuple[Clones, Ints, Ints]:
    """The poses to clone, their slots, and the slot that each match refers to.

    A stream keeps the latest in a ring. A whole run clones only what a match will use, and only until then.
    """
    new, matched, _ = scene.trail
    if live:
        return new, new.serial % CLONES_KEPT, matched % CLONES_KEPT
    needed, clone = np.unique(matched, return_inverse=True)
    last = largest(clone, tick_of(scene.matches.t), len(needed), np.iinfo(np.int64).min)
    slot = share_slots(new.tick[needed], last)
    return take(new, needed), slot, slot[clone]


def assign(slot: Ints, wanting: Ints, heard: Floats, idle_since: float, capacity: int) -> Ints:
    """A stream's slots once each of `wanting` has one: a free one, an idle user's, or else one past the `capacity`."""
    slot, taken = slot.copy(), np.zeros(capacity, bool)
    taken[slot[slot >= 0]] = True
    free = np.flatnonzero(~taken)
    idle = np.flatnonzero((slot >= 0) & (heard < idle_since))
    leaving = idle[np.argsort(heard[idle], kind="stable")][: max(len(wanting) - len(free), 0)]
    slots = np.concatenate([free, slot[leaving], capacity + np.arange(len(wanting))])
    slot[leaving], slot[wanting] = -1, slots[: len(wanting)]
    return slot
