"""Cloned poses: where users were, every few metres, kept in a filter's state so that a later match can refer to it."""

from typing import NamedTuple

import numpy as np

from dslam.events.arrays import Floats, Ints, Points, empty, run_starts, stack, take
from dslam.events.matches import Matches
from dslam.events.ticks import path_at_end, row_ticks, tick_of
from dslam.events.walks import Walks

CLONE_SPACING = 5.0
"""Metres walked between one user's cloned poses."""
CLONES_KEPT = 1536
"""A match with a passage from before this many clones is not used."""


class Clones(NamedTuple):
    """In the order in which they were made, which `serial` counts."""

    user: Ints
    number: Ints  # along the user's walk
    tick: Ints
    path: Points
    serial: Ints


class Trail(NamedTuple):
    """The poses that a scene clones, and for each of its matches the clone that stands for the earlier passage."""

    new: Clones
    matched: Ints  # serial numbers
    offset: Points  # the measured path from the clone to the matched place


def _number(walked: Floats) -> Ints:
    return np.floor(walked / CLONE_SPACING + 1e-6).astype(np.int64)  # clear of the rounding in a running sum


def follow(before: Clones, walks: Walks, matches: Matches) -> tuple[Clones, Trail, Matches]:
    """The clones that are kept after these walks, their trail, and the matches whose clone was still there."""
    rows = np.flatnonzero(run_starts(walks.user, _number(walks.walked)) & walks.is_fresh)
    ticks = row_ticks(walks)
    rows = rows[np.argsort(ticks[rows], kind="stable")]
    user, tick = walks.user[rows], ticks[rows]
    serial = (before.serial[-1] + 1 if len(before.serial) else 0) + np.arange(len(rows))
    new = Clones(user, _number(walks.walked[rows]), tick, path_at_end(walks, user, tick), serial)
    every = stack(before, new)
    latest = take(every, slice(-CLONES_KEPT, None))
    if not len(matches.t):
        return latest, empty(Trail, new=new), matches
    order = np.argsort(keys := every.user + 1j * every.number)
    place = np.searchsorted(keys[order], matches.peer + 1j * _number(matches.peer_walked), "right") - 1
    clone = order[place]
    kept = np.searchsorted(every.tick, tick_of(matches.t), "right") - clone <= CLONES_KEPT
    kept &= (place >= 0) & (every.user[clone] == matches.peer)
    matches, clone = take(matches, kept), clone[kept]
    return latest, Trail(new, every.serial[clone], matches.peer_path - every.path[clone]), matches
