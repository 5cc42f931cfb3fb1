"""From walks whose tracks are known to what a site keeps of them."""

from dataclasses import replace

import numpy as np
import polars as pl

from dslam.events.arrays import Floats, Ints, Points, take
from dslam.events.trails.matcher import TrailMatcher, absorb, wanted_sources
from dslam.events.walks import Walks
from dslam.model.site import DIRECTIONS
from dslam.recording import Recording
from dslam.sites.matching import EVERY_SOURCE
from dslam.sites.reference import References
from dslam.sites.site import TRAFFIC, Site

WORST_PLACED = 8.0
"""Standard deviation, in metres per axis, beyond which a part of a track is too vague to map anything."""


def add_walks(site: Site, recording: Recording, walks: Walks, position: Points, variance: Floats, floor: Ints) -> Site:
    """The site with the fingerprints and traffic of these walks. The arrays go by the walks' rows."""
    known, placed = list(site.fingerprints), variance < WORST_PLACED**2
    for source in wanted_sources(recording, EVERY_SOURCE):
        prints = absorb(TrailMatcher.empty().memories[source], source, recording, walks).fingerprints
        row = walks.row(prints.user, prints.t)
        at = np.round(position[row] + prints.path - walks.path[row], 2)
        new = References(floor[row], at, np.round(variance[row], 2), prints.values, prints.names)
        known[source] = known[source].updated(source, take(new, placed[row]))

    rows = np.flatnonzero(placed & np.roll(placed, 1) & ~walks.is_head)
    step = position[rows] - position[rows - 1]
    middle = np.round((position[rows] + position[rows - 1]) / 2)
    heading = np.round(np.angle(step) * DIRECTIONS / np.pi) % DIRECTIONS * np.pi / DIRECTIONS
    columns = floor[rows], middle.real, middle.imag, heading, np.abs(walks.length[rows])
    traffic = site.traffic.vstack(TRAFFIC.conform(dict(zip(TRAFFIC.required, columns, strict=True))))
    square = "floor", "x", "y", "heading"
    traffic = traffic.with_columns(pl.col("x", "y") + 0.0, pl.col("heading").round(3)).group_by(square).sum()
    return replace(
        site, fingerprints=tuple(known), traffic=traffic.sort(square).with_columns(pl.col("metres").round(2))
    )
