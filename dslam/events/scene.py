"""From rows to arrays: everything that an estimator may know of a recording. A whole one is a stream fed once."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.events.arrays import Floats, Ints, bucket, codes, empty, largest
from dslam.events.clones import Clones, Trail, follow
from dslam.events.coverage import count_unused
from dslam.events.encounters import Encounters, LastReadings, find_encounters
from dslam.events.factors import FactorRows, build_factors
from dslam.events.landmarks import KnownAnchors, Sightings, all_kinds, build_known, build_sightings
from dslam.events.matches import NO_MATCHES, Matches
from dslam.events.regions import Regions
from dslam.events.screening import Seen, screened
from dslam.events.trails.matcher import TrailMatcher, trail_choice
from dslam.events.walks import Walks, build_walks, frame_centre, no_walks
from dslam.model.anchors import KINDS
from dslam.model.factor import AbstractFactor
from dslam.model.params import FACTORS
from dslam.model.radio import SOURCES
from dslam.recording import Recording
from dslam.settings import Settings

FEWEST_KIND_SLOTS = len(KINDS) + 4


class Uses(NamedTuple):
    """What a scene holds beside the steps, as far as the settings allow."""

    factors: Collection[str | type[AbstractFactor]]  # by name, or all of a class
    readings_per_tick: int | None = None  # of each source; in a denser crowd the nearest are kept
    paper_wifi: bool = False  # whether scans are compared by the paper's rule

    def takes(self, name: str) -> bool:
        return any(issubclass(FACTORS[name], each) if isinstance(each, type) else each == name for each in self.factors)

    def without(self, *names: str) -> "Uses":
        return self._replace(factors=[name for name in FACTORS if self.takes(name) and name not in names])


EVERYTHING = Uses((AbstractFactor,))


@dataclass(frozen=True)
class Scene:
    """Some whole ticks of a recording, or all. It holds no labels."""

    walks: Walks
    kinds: list[str]  # the built-in kinds, then the recording's own
    sightings: Sightings
    known: KnownAnchors
    encounters: Encounters
    matches: Matches
    trail: Trail
    factors: dict[str, FactorRows]  # by table
    skipped: Counter[str]
    from_phones: bool = False
    corridors: bool = False  # whether straight walking counts as following the building's axes
    site: Any = None
    candidates: dict[int, Any] = field(default_factory=dict)  # the site's matches, by source
    floor_fixes: Any = None  # in a site, the user and time of each fix that names a floor
    regions: Regions = field(default_factory=Regions)

    @property
    def kind_slots(self) -> int:
        """The length of a belief over kinds, which leaves room for a few that are not built in."""
        return bucket(len(self.kinds), FEWEST_KIND_SLOTS)

    def events(self) -> tuple[Ints, Floats]:
        """(user, time) of each start, step and piece of evidence."""
        walks, found = self.walks, self.encounters
        own = walks.user[walks.is_fresh], walks.when[walks.is_fresh]
        parts: list[tuple] = [own, found[:2], (found.peer, found.t), self.sightings[:2], self.matches[:2]]
        parts += [(who, rows.t) for rows in self.factors.values() for who in (rows.user, rows.peer)]
        parts += [found[:2] for found in self.candidates.values()]
        user, t = map(np.concatenate, zip(*parts, strict=True))
        is_user = user < len(walks.names)  # a device also hears strangers
        return user[is_user], t[is_user]

    def last_heard(self) -> Floats:
        """By user, the time of their last event; minus infinity for none."""
        return largest(*self.events(), len(self.walks.names))


@dataclass(kw_only=True)
class SceneStream:
    """What one piece of a recording leaves to the next. Pieces end where ticks do."""

    walks: Walks  # the tail
    framed: bool  # or else the first user defines the frame
    kinds: list[str]
    known: KnownAnchors
    matcher: TrailMatcher = field(default_factory=TrailMatcher.empty)
    clones: Clones = field(default_factory=lambda: empty(Clones))
    last_readings: LastReadings = field(default_factory=dict)
    seen: Seen = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)

    @classmethod
    def around(cls, centre: complex | None, anchors: pl.DataFrame, uses: Uses, **fields: Any) -> Self:
        """A stream that has had no piece yet, with positions relative to the `frame_centre`."""
        anchors = anchors if uses.takes("sightings") else anchors.clear()
        walks, kinds = no_walks(centre or 0j), all_kinds(list(KINDS), anchors)
        known = build_known(anchors, walks, kinds)
        return cls(walks=walks, framed=centre is not None, kinds=kinds, known=known, **fields)

    @property
    def before(self) -> Walks | None:
        """For `build_walks`."""
        return self.walks if self.framed or self.walks.names else None

    def feed(self, piece: Recording, settings: Settings, uses: Uses) -> Scene:
        """The scene of the next piece. Before another, the caller sets `walks` to the tail of this one's."""
        skipped, walks = self.skipped, build_walks(piece, self.skipped, self.before)
        count_unused(piece, walks, uses.takes, skipped)
        if uses.takes("wifi") or uses.takes("trails") or uses.takes("site"):
            piece = screened(piece, walks, self.seen, skipped)
        sightings = piece.sightings if uses.takes("sightings") else piece.sightings.clear()
        self.kinds = all_kinds(self.kinds, sightings)
        seen = build_sightings(sightings, walks, self.kinds, skipped)
        rules: dict[str, Any] = {"paper": uses.paper_wifi, "most": uses.readings_per_tick}
        rules["sources"] = tuple(filter(uses.takes, SOURCES))
        rules["finds_floors"] = uses.takes("site") and bool(piece.site)
        found = find_encounters(piece, walks, settings, skipped, memory=self.last_readings, **rules)
        factors = build_factors(piece, walks, skipped, wanted=uses.takes, framed=self.framed)
        matches, trail = NO_MATCHES, empty(Trail, new=empty(Clones))
        trails = trail_choice(piece, settings)
        if uses.takes("trails") and trails != "none":
            self.matcher, matches = self.matcher.feed(piece, walks, settings)
            self.clones, trail, matches = follow(self.clones, walks, matches)
        site = piece.site if uses.takes("site") or uses.takes("plan") else None
        candidates = {}
        if site and uses.takes("site"):
            self.matcher, candidates = site.match(self.matcher, piece, walks)
        choices = piece.from_phones, uses.takes("corridors") and trails in ("all", "corridors"), site, candidates
        told = piece.fixes.drop_nulls("floor") if site and piece.fixes.height else piece.fixes.clear()
        floors = codes(told["user"], walks.names), told["t"].to_numpy()
        return Scene(walks, self.kinds, seen, self.known, found, matches, trail, factors, skipped, *choices, floors)

    def renumber(self, number: Ints) -> None:
        """Give the users these numbers, which keep their order, and forget those with -1."""
        self.walks, self.matcher = self.walks.only(np.flatnonzero(number >= 0)), self.matcher.renumbered(number)
        self.clones = self.clones._replace(user=np.append(number, -1)[self.clones.user])  # nobody stays nobody
        names = set(self.walks.names)
        self.last_readings = {key: last for key, last in self.last_readings.items() if names.issuperset(key[:2])}
        self.seen = {name: own for name, own in self.seen.items() if name in names}


def build_scene(recording: Recording, settings: Settings, uses: Uses) -> Scene:
    """The scene of a whole recording with steps."""
    if not recording.steps.height:
        raise InputError("there are no steps, and no accelerometer readings with steps in them", recording.name or None)
    centre, regions = frame_centre(recording), Regions()
    if len(folded := regions.folded(recording.tables(), centre or 0j, set())) and len(regions.middles) > 1:
        recording = recording.replace(**folded)
    stream = SceneStream.around(centre, recording.anchors, uses, skipped=Counter(recording.skipped))
    return replace(stream.feed(recording, settings, uses), regions=regions)
