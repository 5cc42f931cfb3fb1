"""Which slot of a filter's state each user holds."""

import numpy as np

from dslam.events.arrays import Floats, Ints
from dslam.events.scene import Scene

USER_RUNGS = (32, 104, 144, 192)


def last_heard(scene: Scene) -> Floats:
    """By user, the time of their last event in the scene; minus infinity for none."""
    walks, found, seen, matches = scene.walks, scene.encounters, scene.sightings, scene.matches
    last, steps = np.where(walks.is_new, walks.joined, -np.inf), ~walks.is_head
    events = (walks.user[steps], walks.t[steps]), (found.user, found.t), (found.peer, found.t), seen[:2], matches[:2]
    for user, t in events:
        np.maximum.at(last, user, t)
    return last


def seat(slot: Ints, wanting: Ints, heard: Floats, idle_since: float, room: int) -> Ints:
    """Slots, -1 for none, once each of `wanting` has one: a free one, an idle user's, or else one past the `room`."""
    slot, taken = slot.copy(), np.zeros(room, bool)
    taken[slot[slot >= 0]] = True
    free = np.flatnonzero(~taken)
    idle = np.flatnonzero((slot >= 0) & (heard < idle_since))
    leaving = idle[np.argsort(heard[idle], kind="stable")][: max(len(wanting) - len(free), 0)]
    slots = np.concatenate([free, slot[leaving], room + np.arange(len(wanting))])
    slot[leaving], slot[wanting] = -1, slots[: len(wanting)]
    return slot
