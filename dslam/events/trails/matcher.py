"""The causal matcher. Fed piece by piece, it finds the matches that it finds in the whole recording."""

from typing import Any, NamedTuple

import numpy as np

from dslam.events.arrays import Floats, Ints, empty, pad, stack, take
from dslam.events.matches import NO_MATCHES, Matches
from dslam.events.trails import magnetic, pairing, scans
from dslam.events.trails.fingerprints import Fingerprints, no_fingerprints
from dslam.events.walks import Walks
from dslam.model.trails import TRAIL_SOURCES
from dslam.recording import Recording
from dslam.settings import Settings

REMEMBERED = (24576, 6144, 6144)
"""Fingerprints of each source that are kept: about seven kilometres of walking."""
_TABLES = ("magnetic_field", "wifi", "beacons")


class Memory(NamedTuple):
    """What is kept of one source."""

    readings: magnetic.FieldReadings | scans.ScanReadings
    walked: Floats  # by user, at their last reading
    fingerprints: Fingerprints
    links: pairing.PassageLinks


def trail_choice(recording: Recording, settings: Settings) -> str:
    """`settings.trails`, with `auto` settled. Phones are also known by their magnetic field."""
    if settings.trails != "auto":
        return settings.trails
    return "all" if recording.from_phones or recording.magnetic_field.height else "none"


def wanted_sources(recording: Recording, settings: Settings) -> list[int]:
    """Indices into `TRAIL_SOURCES`."""
    choice = trail_choice(recording, settings)
    chosen = (i for i, name in enumerate(TRAIL_SOURCES) if choice in ("all", name))
    return [i for i in chosen if getattr(recording, _TABLES[i]).height]


def absorb(
    memory: Memory,
    source: int,
    recording: Recording,
    walks: Walks,
    length: float = magnetic.LENGTH,
    *,
    single: bool = False,
) -> Memory:
    """Add the fingerprints of the next piece. `length` is that of magnetic ones; `single` scans are not pooled."""
    table = getattr(recording, _TABLES[source])
    before = pad(memory.walked, len(walks.names), -np.inf)
    readings: magnetic.FieldReadings | scans.ScanReadings
    if isinstance(memory.readings, magnetic.FieldReadings):
        if not len((field := magnetic.read(table, walks)).t):
            return memory
        readings, fingerprints = magnetic.make_fingerprints(memory.readings, field, before, length)
        np.maximum.at(before, field.user, field.walked)
    else:
        if not len((heard := scans.read(table, walks)).t):
            return memory
        readings, fingerprints, before = scans.make_fingerprints(memory.readings, heard, before, walks, single=single)
    fingerprints = take(fingerprints, np.lexsort((fingerprints.way, fingerprints.user, fingerprints.ready)))
    return Memory(readings, before, stack(memory.fingerprints, fingerprints), memory.links)


def fingerprints_of(source: int, recording: Recording, walks: Walks, **how: Any) -> Fingerprints:
    """Of a whole recording, made as `absorb` does."""
    return absorb(TrailMatcher.empty().memories[source], source, recording, walks, **how).fingerprints


def in_order(parts: list[Matches]) -> Matches:
    """The parts as one table, sorted by time."""
    found = stack(NO_MATCHES, *parts)
    return take(found, np.lexsort((found.peer_t, found.peer, found.source, found.user, found.t)))


class TrailMatcher(NamedTuple):
    """A tree of NumPy arrays, which `jax.tree.flatten` takes apart for a checkpoint. It starts as `empty()`."""

    memories: tuple[Memory, ...]

    @staticmethod
    def empty() -> "TrailMatcher":
        nothing = no_fingerprints(magnetic.SIZE, 0)
        field = Memory(empty(magnetic.FieldReadings), np.zeros(0), nothing, empty(pairing.PassageLinks))
        heard = empty(scans.ScanReadings, name=np.zeros(0, np.uint32))
        radio = field._replace(readings=heard, fingerprints=no_fingerprints(scans.SIZE, scans.SIZE))
        return TrailMatcher((field, radio, radio))

    def feed(self, piece: Recording, walks: Walks, settings: Settings) -> tuple["TrailMatcher", Matches]:
        """The matcher after the next piece, and the piece's matches. Pieces end where ticks do."""
        memories = list(self.memories)
        parts = []
        for index in wanted_sources(piece, settings):
            source = pairing.SOURCES[index]
            old = len(memories[index].fingerprints.t)
            memory = absorb(memories[index], index, piece, walks)
            fingerprints = memory.fingerprints
            asking = old + np.flatnonzero(memory.fingerprints.asks[old:])
            guess = pairing.dead_reckoned(fingerprints, walks)
            found = pairing.find_candidates(source, fingerprints, guess, asking, REMEMBERED[index])
            links = stack(memory.links, pairing.links_of(fingerprints, found))
            vouched = pairing.support(links, look_ahead=False)[len(memory.links.user) :]
            parts.append(pairing.to_matches(index, fingerprints, found, vouched, source))
            links = take(links, links.walked >= memory.walked[links.user] - pairing.RUN)
            latest = slice(-REMEMBERED[index], None)
            memories[index] = memory._replace(fingerprints=take(fingerprints, latest), links=take(links, latest))
        return TrailMatcher(tuple(memories)), in_order(parts)

    def renumbered(self, number: Ints) -> "TrailMatcher":
        """With these numbers for the users, and without those who have -1."""

        def staying(table: Any) -> Any:
            new = {name: number[getattr(table, name)] for name in ("user", "peer") if name in table._fields}
            return take(table._replace(**new), np.all([column >= 0 for column in new.values()], 0))

        memories = (
            Memory(staying(readings), walked[number[: len(walked)] >= 0], staying(fingerprints), staying(links))
            for readings, walked, fingerprints, links in self.memories
        )
        return TrailMatcher(tuple(memories))
