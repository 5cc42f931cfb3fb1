"""The standard layout: a scene's evidence as `TickEvidence`, with each sort of event in padded rows of its own."""

from typing import Any

import numpy as np

from dslam.estimators.evidence import (
    TickClones,
    TickEvidence,
    TickFactor,
    TickLegs,
    TickMatches,
    TickReadings,
    TickSightings,
)
from dslam.estimators.layout import Events, Sizes, Sizing, assemble
from dslam.events.arrays import Floats, Ints, ranks, scatter, xy
from dslam.events.factors import FactorRows
from dslam.events.legs import straight_ticks
from dslam.events.scene import Scene
from dslam.events.slots import clone_slots, user_slots
from dslam.events.ticks import row_ticks, tick_of, tick_offset


def _likely_anchors(scene: Scene) -> int:
    """How many a scene is likely to hold. The cost of a tick may grow with the square of that."""
    sightings = len(scene.sightings.t)
    # What real detectors find is seldom found again. Else the same people, walking on, see the same anchors again.
    new = sightings if scene.from_phones else min(sightings // 6, 2 * len(scene.walks.names) + sightings // 100)
    return min(sightings, 20 + new) + len(scene.known.kind)


def _most(tick: Ints) -> int:
    return int(ranks(tick).max(initial=-1)) + 1


def lay_out(scene: Scene, sized: Sizing, slots: Ints | None, closing: int, *, maps: bool) -> Events:
    """See `Filter.lay_out`. A filter that `maps` gets room for anchors."""
    walks, seen, found, matches = scene.walks, scene.sightings, scene.encounters, scene.matches
    slot = user_slots(scene) if slots is None else slots
    clones, clone_slot, match_slot = clone_slots(scene, live=slots is not None)
    leg_tick, leg_user, chord = straight_ticks(walks, np.flatnonzero(walks.is_fresh & scene.corridors))
    ticks = np.unique(tick_of(scene.events()[1]))
    needed = Sizes(
        users=int(slot.max(initial=0)) + 1,
        anchors=_likely_anchors(scene) * maps,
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
    sizes = sized(needed)
    if maps:  # each sighting of a tick needs a slot beside the known anchors
        sizes = sizes._replace(anchors=max(sizes.anchors, len(scene.known.padded().kind) + sizes.sightings))

    def offset(user: Ints, t: Floats) -> Floats:
        return xy(tick_offset(walks, user, t))

    def spread(tick: Ints, width: int, *columns: Any) -> list[Any]:
        """`used`, and each column, as [ticks, width, ...]."""
        where = np.searchsorted(ticks, tick), ranks(tick)
        return [scatter((sizes.ticks, width), where, column) for column in (np.ones(len(tick), bool), *columns)]

    def factor(rows: FactorRows) -> TickFactor:
        ends = slot[rows.user], slot[rows.peer], offset(rows.user, rows.t), offset(rows.peer, rows.t)
        width = sizes.factors if len(rows.t) or slots is not None else 0
        filled = spread(tick_of(rows.t), width, *ends, *rows.columns.values())
        return TickFactor._make([*filled[:5], dict(zip(rows.columns, filled[5:], strict=True))])

    pair = slot[found.user], slot[found.peer], offset(found.user, found.t), offset(found.peer, found.peer_t)
    read = found.source, found.reading, found.limit, found.moved, found.elapsed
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
