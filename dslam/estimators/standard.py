"""The standard layout: what was sensed in each tick, with each sort of event in rows of its own.

Padding has `used` unset. An *offset* is the measured path from where a user is at the tick's end to the event.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.layout import Events, Sizes, Sizing, assemble
from dslam.events.arrays import Floats, Ints, ranks, scatter, xy
from dslam.events.factors import FactorRows
from dslam.events.legs import straight_ticks
from dslam.events.scene import Scene
from dslam.events.slots import clone_slots, user_slots
from dslam.events.ticks import row_ticks, tick_of, tick_offset


class TickReadings(NamedTuple):
    used: Bool[Array, "*ticks readings"]
    user: Int[Array, "*ticks readings"]
    peer: Int[Array, "*ticks readings"]
    offset: Float[Array, "*ticks readings 2"]
    peer_offset: Float[Array, "*ticks readings 2"]
    source: Int[Array, "*ticks readings"]
    reading: Float[Array, "*ticks readings"]
    limit: Float[Array, "*ticks readings"]
    moved: Float[Array, "*ticks readings"]
    elapsed: Float[Array, "*ticks readings"]
    change: Float[Array, "*ticks readings"]


class TickSightings(NamedTuple):
    used: Bool[Array, "*ticks sightings"]
    user: Int[Array, "*ticks sightings"]
    offset: Float[Array, "*ticks sightings 2"]
    owner: Int[Array, "*ticks sightings"]  # the user's number, which unlike their slot is never reused
    kind: Int[Array, "*ticks sightings"]
    floor: Int[Array, "*ticks sightings"]
    signature: Float[Array, "*ticks sightings size"]


class TickClones(NamedTuple):
    """Users whose position is kept in a trail slot, for later matches."""

    used: Bool[Array, "*ticks clones"]
    user: Int[Array, "*ticks clones"]
    clone: Int[Array, "*ticks clones"]


class TickMatches(NamedTuple):
    """Trail matches, each between a user and a clone."""

    used: Bool[Array, "*ticks matches"]
    user: Int[Array, "*ticks matches"]
    clone: Int[Array, "*ticks matches"]
    offset: Float[Array, "*ticks matches 2"]
    clone_offset: Float[Array, "*ticks matches 2"]
    heading: Float[Array, "*ticks matches"]
    source: Int[Array, "*ticks matches"]
    terms: Float[Array, "*ticks matches terms"]
    share: Float[Array, "*ticks matches"]


class TickLegs(NamedTuple):
    """Users who walked straight on through the tick."""

    used: Bool[Array, "*ticks legs"]
    user: Int[Array, "*ticks legs"]
    heading: Float[Array, "*ticks legs"]
    length: Float[Array, "*ticks legs"]


class TickFactor(NamedTuple):
    """The rows of one registered factor."""

    used: Bool[Array, "*ticks rows"]
    user: Int[Array, "*ticks rows"]
    peer: Int[Array, "*ticks rows"]
    offset: Float[Array, "*ticks rows 2"]
    peer_offset: Float[Array, "*ticks rows 2"]
    columns: dict[str, Float[Array, "*ticks rows"]]


class TickEvidence(NamedTuple):
    """Users and peers are slots."""

    factors: dict[str, TickFactor]  # by table
    readings: TickReadings
    seen: TickSightings
    clones: TickClones | None = None
    passages: TickMatches | None = None
    legs: TickLegs | None = None
    closing: Any = False  # nothing more will come, so likely associations are as good as it gets


def _likely_anchors(scene: Scene) -> int:
    """How many a scene is likely to hold. The cost of a tick may grow with the square of that."""
    sightings = len(scene.sightings.t)
    # What real detectors find is seldom found again. Else the same people, walking on, see the same anchors again.
    new = sightings if scene.from_phones else min(sightings // 4, 5 * len(scene.walks.names) // 2)
    return min(sightings, 20 + new) + len(scene.known.kind)


def _most(tick: Ints) -> int:
    return int(ranks(tick).max(initial=-1)) + 1


def lay_out(scene: Scene, sized: Sizing, slots: Ints | None, closing: int, least: Sizes) -> Events:
    """See `Filter.lay_out`. Where the `least` width is 0, a sort of event that never comes has none."""
    walks = scene.walks
    seen = scene.sightings
    found = scene.encounters
    matches = scene.matches
    slot = user_slots(scene) if slots is None else slots
    clones, clone_slot, match_slot = clone_slots(scene, live=slots is not None)
    leg_tick, leg_user, chord = straight_ticks(walks, np.flatnonzero(walks.is_fresh & scene.corridors))
    ticks = np.unique(tick_of(scene.events()[1]))
    needed = Sizes(
        users=int(slot.max(initial=0)) + 1,
        anchors=_likely_anchors(scene),
        clones=int(clone_slot.max(initial=-1)) + 1,
        kinds=scene.kind_slots,
        rows=len(walks.t),
        ticks=len(ticks) + closing,
        readings=_most(tick_of(found.t)),
        sightings=_most(tick_of(seen.t)),
        new_clones=_most(clones.tick),
        matches=_most(tick_of(matches.t)),
        legs=_most(leg_tick),
        factors=max((_most(tick_of(rows.t)) for rows in scene.factors.values()), default=0),
    )
    sizes = sized(Sizes(*(int(max(pair)) for pair in zip(needed, least, strict=True))))

    def offset(user: Ints, t: Floats) -> Floats:
        return xy(tick_offset(walks, user, t))

    def spread(tick: Ints, width: int, *columns: Any) -> list[Any]:
        """`used`, and each column, as [ticks, width, ...]."""
        where = np.searchsorted(ticks, tick), ranks(tick)
        return [scatter((sizes.ticks, width), where, column) for column in (np.ones(len(tick), bool), *columns)]

    def factor(rows: FactorRows) -> TickFactor:
        ends = slot[rows.user], slot[rows.peer], offset(rows.user, rows.t), offset(rows.peer, rows.t)
        width = sizes.factors if len(rows.t) or least.factors or slots is not None else 0
        filled = spread(tick_of(rows.t), width, *ends, *rows.columns.values())
        return TickFactor._make([*filled[:5], dict(zip(rows.columns, filled[5:], strict=True))])

    pair = slot[found.user], slot[found.peer], offset(found.user, found.t), offset(found.peer, found.peer_t)
    read = found.source, found.reading, found.limit, found.moved, found.elapsed, found.change
    sighted = slot[seen.user], offset(seen.user, seen.t), seen.user, seen.kind, seen.floor, seen.signature
    passed = slot[matches.user], match_slot, offset(matches.user, matches.t), xy(scene.trail.offset)
    matched = walks.heading[walks.row(matches.user, matches.t)], matches.source, matches.terms, matches.share
    evidence = TickEvidence(
        {table: factor(rows) for table, rows in scene.factors.items()},
        TickReadings(*spread(tick_of(found.t), sizes.readings, *pair, *read)),
        TickSightings(*spread(tick_of(seen.t), sizes.sightings, *sighted)),
        TickClones(*spread(clones.tick, sizes.new_clones, slot[clones.user], clone_slot)),
        TickMatches(*spread(tick_of(matches.t), sizes.matches, *passed, *matched)),
        TickLegs(*spread(leg_tick, sizes.legs, slot[leg_user], np.angle(chord), np.abs(chord))),
        np.arange(sizes.ticks) >= len(ticks),
    )
    return assemble(scene, sizes, needed.ticks, np.searchsorted(ticks, row_ticks(walks)), slot[walks.user], evidence)
