"""Whole ticks in, estimated rows out: the part of a tracker that does what `dslam.track` does."""

from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from dslam.events.arrays import Floats, Ints, pad, take
from dslam.events.encounters import find_encounters
from dslam.events.landmarks import KnownAnchors, all_kinds, build_known, build_sightings
from dslam.events.matches import no_matches
from dslam.events.scene import Scene
from dslam.events.trails import TrailMatcher
from dslam.events.trails.matcher import wants_corridors
from dslam.events.walks import Walks, build_walks, no_walks
from dslam.live.filters import Filter, Setup, Span, filter_class
from dslam.live.history import Chapter, chapter_of
from dslam.live.prediction import Beliefs
from dslam.live.seats import last_heard, seat
from dslam.model.params import KINDS
from dslam.recording import Recording
from dslam.tracking import check_finite, rows_used

PAIRS_KEPT = 1 << 16
"""Pairs of users whose last reading is remembered. That of an older pair counts as all news, as it nearly always is."""
ABSENT_KEPT = 512
"""Users without a slot who are remembered at least, when the history is not kept."""


@dataclass
class Engine:
    walks: Walks  # the tail
    framed: bool  # or else the first user defines the frame
    kinds: list[str]
    known: KnownAnchors
    filter: Filter
    matcher: TrailMatcher = field(default_factory=TrailMatcher.empty)
    beliefs: Beliefs = field(default_factory=Beliefs.none)
    slot: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    heard: Floats = field(default_factory=lambda: np.zeros(0))  # by user, the time of their last event
    offsets: dict[tuple[str, str, int], complex] = field(default_factory=dict)
    used: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)

    @staticmethod
    def start(setup: Setup, centre: complex | None, anchors: pl.DataFrame) -> "Engine":
        anchors = anchors.clear() if setup.method == "dead-reckoning" else anchors
        walks, kinds = no_walks(centre or 0j), all_kinds(list(KINDS), anchors)
        known = build_known(anchors, walks, kinds)
        engine = Engine(walks, centre is not None, kinds, known, filter_class(setup.method).start(setup, known))
        engine.used["known anchors"] = anchors.height
        return engine

    @property
    def before(self) -> Walks | None:
        """For `build_walks`."""
        return self.walks if self.framed or self.walks.names else None

    def _scene(self, setup: Setup, piece: Recording) -> Scene:
        method, settings, skipped = setup.method, setup.settings, self.skipped
        walks, matches = build_walks(piece, skipped, self.before), no_matches()
        sightings = piece.sightings.clear() if method == "dead-reckoning" else piece.sightings
        self.kinds = all_kinds(self.kinds, sightings)
        if method in ("dead-reckoning", "semanticslam"):
            settings = replace(settings, encounters="none")
        if method == "joint" and settings.trails != "none":
            self.matcher, matches = self.matcher.feed(piece, walks, settings)
        found = find_encounters(piece, walks, settings, skipped, paper=method == "dynamicslam")
        seen = build_sightings(sightings, walks, self.kinds, skipped)
        known, corridors = take(self.known, slice(0)), wants_corridors(piece, setup.settings)
        return Scene(walks, self.kinds, seen, known, found, matches, skipped, corridors=corridors)

    def advance(self, setup: Setup, piece: Recording, start: float) -> Callable[[], Chapter]:
        """Set off the ticks of a piece that begins at `start`.

        The function that is returned waits for them. Until then `walks`, `beliefs` and `heard` stay as they were.
        """
        scene = self._scene(setup, piece)
        walks, active = scene.walks, last_heard(scene)
        count = len(walks.names)
        heard, self.slot = np.maximum(pad(self.heard, count, -np.inf), active), pad(self.slot, count, -1)
        wanting = np.flatnonzero((active > -np.inf) & (self.slot < 0))
        if len(wanting):
            self.slot = seat(self.slot, wanting, heard, start - setup.idle, self.filter.room)
        span = Span(scene, self.slot, wanting[~walks.is_new[wanting]], self.beliefs.padded(count), self.offsets)
        outcome = self.filter.run(setup, span)

        def land() -> Chapter:
            self.used.update(rows_used(scene))
            if len(self.offsets) > PAIRS_KEPT:
                self.offsets = dict(islice(self.offsets.items(), len(self.offsets) - PAIRS_KEPT * 7 // 8, None))
            self.walks, self.beliefs, self.heard = walks.tail(), span.beliefs, heard
            check_finite(*(estimate := outcome()))
            return chapter_of(scene, *estimate)

        return land

    def close(self, setup: Setup) -> None:
        scene = self._scene(setup, Recording())
        self.filter.close(setup, Span(scene, self.slot, self.slot[:0], self.beliefs, self.offsets))

    def forget_the_absent(self) -> None:
        """Bound what is kept by user. It goes in batches, as all who stay are numbered anew."""
        absent = np.flatnonzero(self.slot < 0)
        if len(absent) < 2 * ABSENT_KEPT:
            return
        stays = np.ones(len(self.slot), bool)
        stays[absent[np.argsort(self.heard[absent], kind="stable")[:-ABSENT_KEPT]]] = False
        users, number = np.flatnonzero(stays), np.where(stays, np.cumsum(stays) - 1, -1)
        self.walks, self.beliefs = self.walks.only(users), take(self.beliefs, users)
        self.slot, self.heard, names = self.slot[users], self.heard[users], set(self.walks.names)
        self.offsets = {pair: offset for pair, offset in self.offsets.items() if names.issuperset(pair[:2])}
        self.matcher = _renumbered(self.matcher, number)
        self.filter.renumber(number)

    def copy(self) -> "Engine":
        changing = {name: getattr(self, name).copy() for name in ("offsets", "used", "skipped")}
        return replace(self, filter=deepcopy(self.filter), beliefs=self.beliefs.padded(len(self.slot)), **changing)


def _renumbered(matcher: TrailMatcher, number: Ints) -> TrailMatcher:
    def rows_of_those_who_stay(table: Any) -> Any:
        new = {name: number[getattr(table, name)] for name in ("user", "peer") if name in table._fields}
        return take(table._replace(**new), np.all([column >= 0 for column in new.values()], 0))

    memories = []
    for memory in matcher.memories:
        tables = {name: rows_of_those_who_stay(a) for name, a in memory._asdict().items() if isinstance(a, tuple)}
        memories.append(memory._replace(walked=memory.walked[number[: len(memory.walked)] >= 0], **tables))
    return matcher._replace(memories=tuple(memories))
