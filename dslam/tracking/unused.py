"""Input of which much says nothing, and the likely cause."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from dslam.errors import listing
from dslam.events import wifi
from dslam.events.arrays import codes, distinct
from dslam.events.coverage import TIMED, other_clocks
from dslam.events.scene import Scene
from dslam.events.screening import REPEATS, SCANS
from dslam.recording import Recording
from dslam.sites.site import Site

_MUCH = 0.5  # of a table's rows
_STRANGE = 0.9  # of its readings, of transmitters that the site lacks
_UNMAPPED = 0.7  # of the scans


def strangers(recording: Recording) -> Iterator[str]:
    """Of scans that the site knows next to nothing of."""
    site = recording.site
    for known, (name, column) in zip(site.fingerprints[1:], SCANS.items(), strict=True) if site else ():
        names = getattr(recording, name)[column]
        unknown = [each for each in distinct(names) if not site.knows(site.spelling(each))]
        if len(known.floor) and unknown and (share := names.is_in(unknown).to_numpy().mean()) > _STRANGE:
            found = f"{share:.0%} of the {name} rows name transmitters that the site lacks, such as {min(unknown)!r}"
            yield f"{found}: is it this building's, and are they spelled alike?"


def causes(recording: Recording, scene: Scene, floors: Iterable[int]) -> Iterator[str]:
    """`floors` are those of the tracks."""
    yield from other_clocks(recording)
    for name in TIMED:
        table = getattr(recording, name)
        if table.height and (share := (codes(table["user"], scene.walks.names) < 0).mean()) > _MUCH:
            cause = "are of users who have no steps and no start: are their ids spelled alike?"
            yield f"{share:.0%} of the {name} rows {cause}"
    if recording.wifi.height and (share := np.mean(recording.wifi["age"].to_numpy() > wifi.STALE)) > _MUCH:
        yield f"{share:.0%} of the wifi rows are over {wifi.STALE:g} s old, and not used: is age in seconds?"
    if (share := scene.skipped[REPEATS] / max(recording.wifi.height, 1)) > _MUCH:
        yield f"{share:.0%} of the wifi rows repeat the scan before, and are not used: are the phone's scans throttled?"
    scans = [found.places for source, found in scene.candidates.items() if source and len(found.t)]
    if scans and (share := np.mean(scans[0].log_odds < 0)) > _UNMAPPED:
        yield f"{share:.0%} of the scans fit no mapped place well: are they from a floor or a part that the site lacks?"
    yield from lacking_floors(recording.site, floors)


def lacking_floors(site: Site | None, floors: Iterable[int]) -> Iterator[str]:
    plan = site and site.plan
    if lacking := [str(number) for number in sorted({*floors}) if plan and not plan.floor(number)]:
        yield f"Some tracks are on floors that the plan lacks ({listing(lacking)}): are the floors numbered alike?"


def warn(*causes: Iterable[str]) -> None:
    for cause in chain(*causes):
        logging.getLogger(__name__).warning("%s", cause)
