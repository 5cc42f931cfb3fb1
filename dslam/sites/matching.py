"""A walker's fingerprints against a site's. Fed piece by piece, it finds what it finds in the whole recording."""

from typing import NamedTuple

import numpy as np

from dslam.events.arrays import Floats, Ints, Points, pad, run_starts, take
from dslam.events.ticks import tick_of
from dslam.events.trails.matcher import TrailMatcher, absorb, wanted_sources
from dslam.events.walks import Walks
from dslam.model.trails import TRAIL_SOURCES
from dslam.recording import Recording
from dslam.settings import Settings
from dslam.sites.reference import Index

MAGNETIC, WIFI, BEACONS = map(TRAIL_SOURCES.index, ("magnetic", "wifi", "beacons"))
EVERY_SOURCE = Settings(trails="all")
_HINTS = 4  # of WiFi's best candidates, near which the magnetic field is compared


class Candidates(NamedTuple):
    """The places of a site that resemble the fingerprints of one source: a row for a user and tick at most."""

    user: Ints
    t: Floats  # when the fingerprint was complete
    path: Points  # where on the raw path it was taken
    moved: Floats  # metres walked since the user's last
    row: Ints  # [rows, candidates], of the site's fingerprints; -1 for none
    terms: Floats  # [rows, candidates, terms] of their scores


def match(
    indexes: list[Index], matcher: TrailMatcher, piece: Recording, walks: Walks
) -> tuple[TrailMatcher, dict[int, Candidates]]:
    """The matcher after a piece that ends where a tick does, and the candidates by index into `TRAIL_SOURCES`."""
    memories, found = list(matcher.memories), dict[int, Candidates]()
    wanted = wanted_sources(piece, EVERY_SOURCE)
    for source in (s for s in (WIFI, BEACONS, MAGNETIC) if len(indexes[s].known.floor)):
        # Only each user's latest fingerprint is remembered, to tell how far they have walked since.
        old = len(memories[source].fingerprints.t)
        memory = absorb(memories[source], source, piece, walks) if source in wanted else memories[source]
        rows = np.flatnonzero(memory.fingerprints.way > 0)
        rows = rows[np.argsort(memory.fingerprints.user[rows], kind="stable")]
        rows = rows[np.roll(run_starts(memory.fingerprints.user[rows], tick_of(memory.fingerprints.ready[rows])), -1)]
        prints = take(memory.fingerprints, rows)
        first = run_starts(memory.fingerprints.user[rows])
        memories[source] = memory._replace(fingerprints=take(prints, np.roll(first, -1)))
        moved = np.where(first, 1e3, np.diff(prints.ready_walked, prepend=0.0))[rows >= old]
        prints, hints = take(prints, rows >= old), ()
        if source == MAGNETIC and WIFI in found and len(found[WIFI].t):
            hints = _hints(indexes[WIFI], found[WIFI], prints.user + 1j * tick_of(prints.ready))  # type: ignore[assignment]
        found[source] = Candidates(
            prints.user, prints.ready, prints.path, moved, *indexes[source].search(prints, *hints)
        )
    return TrailMatcher(tuple(memories)), found


def _hints(index: Index, wifi: Candidates, keys: Points) -> tuple[Ints, Points]:
    """For each user + i * tick, the row of WiFi's candidates in that tick, or -1; and their positions."""
    own = wifi.user + 1j * tick_of(wifi.t)
    row = np.searchsorted(own, keys)
    heard = (pad(own, len(own) + 1, -1)[row] == keys) & (pad(wifi.row[:, 0], len(own) + 1)[row] >= 0)
    best = wifi.row[:, :_HINTS]
    return np.where(heard, row, -1), index.known.position[np.where(best < 0, best[:, :1], best)]
