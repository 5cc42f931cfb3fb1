"""A walker's fingerprints against a site's. Fed piece by piece, it finds what it finds in the whole recording."""

from typing import Any, NamedTuple

import numpy as np

from dslam.events.arrays import Floats, Ints, Points, run_starts, take
from dslam.events.ticks import tick_of
from dslam.events.trails.matcher import TrailMatcher, absorb, wanted_sources
from dslam.events.walks import Walks
from dslam.model.trails import TRAIL_SOURCES
from dslam.recording import Recording
from dslam.settings import Settings
from dslam.sites.reference import Found

MAGNETIC, WIFI, BEACONS = map(TRAIL_SOURCES.index, ("magnetic", "wifi", "beacons"))
EVERY_SOURCE = Settings(trails="all")
_HINTS = 6  # of WiFi's best candidates, near which the magnetic field is compared


class Candidates(NamedTuple):
    """The places of a site that resemble the fingerprints of one source: a row for a user and tick at most."""

    user: Ints
    t: Floats  # when the fingerprint was complete
    path: Points  # where on the raw path it was taken
    moved: Floats  # metres walked since the user's last
    places: Found


def match(
    site: Any, matcher: TrailMatcher, piece: Recording, walks: Walks
) -> tuple[TrailMatcher, dict[int, Candidates]]:
    """The matcher after a piece that ends where a tick does, and the candidates by index into `TRAIL_SOURCES`."""
    memories, found = list(matcher.memories), dict[int, Candidates]()
    wanted = wanted_sources(piece, EVERY_SOURCE)
    for source in (s for s in (WIFI, BEACONS, MAGNETIC) if len(site.fingerprints[s].floor)):
        # Only each user's latest fingerprint is remembered, to tell how far they have walked since.
        old = len(memories[source].fingerprints.t)
        memory = absorb(memories[source], source, piece, walks, single=True) if source in wanted else memories[source]
        rows = np.flatnonzero(memory.fingerprints.way > 0)
        rows = rows[np.argsort(memory.fingerprints.user[rows], kind="stable")]
        rows = rows[np.roll(run_starts(memory.fingerprints.user[rows], tick_of(memory.fingerprints.ready[rows])), -1)]
        prints = take(memory.fingerprints, rows)
        first = run_starts(memory.fingerprints.user[rows])
        memories[source] = memory._replace(fingerprints=take(prints, np.roll(first, -1)))
        moved = np.where(first, 1e3, np.diff(prints.ready_walked, prepend=0.0))[rows >= old]
        prints = take(prints, rows >= old)
        if source == MAGNETIC:
            places = site.magnetic.search(prints, _hints(found.get(WIFI), prints.user + 1j * tick_of(prints.ready)))
        else:
            places = site.radio[source].search(prints.values, prints.names)
        found[source] = Candidates(prints.user, prints.ready, prints.path, moved, places)
    return TrailMatcher(tuple(memories)), found


def _hints(wifi: Candidates | None, keys: Points) -> Points:
    """For each user + i * tick, the best places of that tick's WiFi scan, or else NaN."""
    hints = np.full((len(keys), _HINTS), np.nan, complex)
    if wifi:
        _, asking, row = np.intersect1d(keys, wifi.user + 1j * tick_of(wifi.t), return_indices=True)
        places = take(wifi.places, row)
        best = np.argsort(-places.terms[..., 0], 1, kind="stable")[:, :_HINTS]
        nearest = np.take_along_axis(places.position, best, 1)
        hints[asking] = np.where(places.used.any(1, keepdims=True), nearest, np.nan)
    return hints
