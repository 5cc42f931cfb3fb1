"""The input of the paper's filter, in padded arrays. Padding has `used` unset.

A *round* is a tick in which something happens. A user sees one anchor a round, so a tick in which somebody sees
several is followed by further rounds without steps. Users hold a *slot* from their first round to their last. An
*offset* is the measured path from where a user is at the tick's end to where they were at the event.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.layout import Events, Sizes, Sizing, assemble
from dslam.events.arrays import Ints, ranks, run_starts, scatter, xy
from dslam.events.scene import Scene
from dslam.events.slots import user_slots
from dslam.events.ticks import row_ticks, tick_of, tick_offset
from dslam.model.radio import BLUETOOTH, RANGES, SOURCES
from dslam.settings import Settings

PEERS = 8
"""The most confident peer is sought among this many of a group: the nearest, with WiFi's last."""


class Groups(NamedTuple):
    """By slot, the peers that the user met. The two directions of a pair are pooled."""

    peer: Int[Array, "*rounds slots peers"]
    offset: Float[Array, "*rounds slots peers 2"]
    peer_offset: Float[Array, "*rounds slots peers 2"]
    reading: Float[Array, "*rounds 3 slots peers"]  # by source
    moved: Float[Array, "*rounds 3 slots peers"]  # see `Encounters`; zero where there is no reading


class RoundSightings(NamedTuple):
    used: Bool[Array, "*rounds sightings"]
    slot: Int[Array, "*rounds sightings"]
    offset: Float[Array, "*rounds sightings 2"]
    kind: Int[Array, "*rounds sightings"]
    floor: Int[Array, "*rounds sightings"]
    signature: Float[Array, "*rounds sightings size"]
    earlier: Int[Array, "*rounds sightings"]  # how many sightings the user has had before


class Rounds(NamedTuple):
    user: Int[Array, "*rounds slots"]  # who holds the slot
    steps: Float[Array, "*rounds slots"]  # how many the move sums
    groups: Any  # `Groups`, and from `precompute` on their `people.Ranges`
    seen: RoundSightings


def _ranks_by(*keys: Ints) -> Ints:
    """0, 1, 2, ... among the rows with equal keys, in their order."""
    order, result = np.lexsort(keys), np.empty(len(keys[0]), np.int64)
    result[order] = ranks(np.cumsum(run_starts(*(key[order] for key in keys))))
    return result


def _groups(scene: Scene, round_: Ints, slot: Ints, sizes: Sizes) -> Groups:
    """Each encounter serves both of its users."""
    walks, found = scene.walks, scene.encounters
    user = np.append(found.user, found.peer)
    peer = np.append(found.peer, found.user)
    offset = tick_offset(walks, user, np.append(found.t, found.peer_t))
    source = np.tile(found.source, 2)
    reading = np.tile(found.reading, 2)
    moved = np.tile(found.moved, 2) + 1e-9
    group = np.tile(round_, 2) * sizes.users + slot[user]
    _, first, pair = np.unique(group * len(slot) + peer, return_index=True, return_inverse=True)

    def mean(values: np.ndarray) -> np.ndarray:
        total = np.bincount(pair, values.real, len(first)) + 1j * np.bincount(pair, values.imag, len(first))
        return total / np.bincount(pair, minlength=len(first))

    # The offsets are those of a pair's readings on average, leaving out WiFi's scans, which come at other times.
    weight = np.where((source == BLUETOOTH) | (source == RANGES), 1.0, 1e-6)
    own, other = (mean(weight * a) / mean(weight) for a in (offset, np.roll(offset, len(found.t))))
    cell, cells = pair * len(SOURCES) + source, len(first) * len(SOURCES)
    count = np.maximum(np.bincount(cell, minlength=cells), 1)
    readings, moves = ((np.bincount(cell, a, cells) / count).reshape(-1, len(SOURCES)) for a in (reading, moved))

    far = np.where(moves > 0, readings * [-1, 1, 1] + [1e6, 2e6, 0], 3e6).min(1)
    order = np.lexsort((far, group[first]))
    place = ranks(group[first][order])
    order, place = order[place < PEERS], place[place < PEERS]
    shape = sizes.ticks, sizes.users, PEERS
    where = *np.divmod(group[first][order], sizes.users), place
    by_pair = (scatter(shape, where, a[order]) for a in (slot[peer[first]], xy(own), xy(other)))
    return Groups._make([*by_pair, *(np.moveaxis(scatter(shape, where, a[order]), -1, 1) for a in (readings, moves))])


def _likely_anchors(scene: Scene, settings: Settings, at_once: int) -> int:
    """Every round looks through the map, so a crowd, which sees anchors many times over, gets less room."""
    sightings, users = len(scene.sightings.t), len(scene.walks.names)
    if settings.literal:
        sightings = np.bincount(scene.sightings.user, minlength=1).max()
    elif at_once > 2:
        sightings = min(sightings, 24 + 4 * math.isqrt(sightings), sightings if scene.from_phones else 10 * users)
    return max(len(scene.known.kind) + int(sightings), 8)


def lay_out(scene: Scene, settings: Settings, sized: Sizing, slots: Ints | None, closing: int) -> Events:
    """See `Filter.lay_out`. Its ticks are rounds, and what is `fixed` is `beta`: a sweep over that compiles once."""
    walks, seen = scene.walks, scene.sightings
    ticks = np.unique(tick_of(scene.events()[1]))
    times = row_ticks(walks), tick_of(seen.t), tick_of(scene.encounters.t)
    row_tick, seen_tick, met_tick = (np.minimum(np.searchsorted(ticks, t), len(ticks) - 1) for t in times)
    extra = _ranks_by(seen.user, seen_tick)
    count = np.ones(len(ticks), np.int64)
    np.maximum.at(count, seen_tick, extra + 1)
    last = np.cumsum(count) - 1
    first = last + 1 - count
    seen_round = first[seen_tick] + extra
    place = _ranks_by(seen_round)
    at_once = int(place.max(initial=0)) + 1
    given = user_slots(scene) if slots is None else slots
    slot = np.maximum(given, 0)
    needed = Sizes(int(slot.max()) + 1, _likely_anchors(scene, settings, at_once), kinds=scene.kind_slots)
    needed = needed._replace(people=len(slot) * settings.literal, rows=len(walks.t), ticks=int(count.sum()))
    sizes = sized(needed._replace(sightings=at_once))

    shape = sizes.ticks, sizes.users
    present = np.flatnonzero(given >= 0)
    joins = first[row_tick[walks.is_head]] * walks.is_new
    holder = np.maximum.accumulate(scatter(shape, (joins[present], slot[present]), present))
    steps = np.zeros(shape)
    np.add.at(steps, (first[row_tick], slot[walks.user]), (walks.length != 0) & ~walks.is_head)
    offset = xy(tick_offset(walks, seen.user, seen.t))
    columns = place >= 0, slot[seen.user], offset, seen.kind, seen.floor, seen.signature, _ranks_by(seen.user)
    sightings = RoundSightings._make(scatter((sizes.ticks, sizes.sightings), (seen_round, place), a) for a in columns)
    rounds = Rounds._make([holder, steps, _groups(scene, first[met_tick], slot, sizes), sightings])
    events = assemble(scene, sizes, needed.ticks, first[row_tick], slot[walks.user], rounds, last=last[row_tick])
    return events._replace(fixed=np.asarray(settings.beta))
