"""From walks whose tracks are known, and from standing scans, to what a site keeps of them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from dslam.events.arrays import Floats, Ints, Points, take
from dslam.events.screening import Seen, screened, travellers
from dslam.events.trails.matcher import fingerprints_of, wanted_sources
from dslam.events.trails.scans import hashed
from dslam.events.walks import Walks
from dslam.model.site import DIRECTIONS
from dslam.recording import Recording
from dslam.sites.matching import EVERY_SOURCE
from dslam.sites.reference import References
from dslam.sites.site import TRAFFIC, Site
from dslam.sites.standing import standing_scans

WORST_PLACED = 8.0
"""Standard deviation, in metres per axis, beyond which a part of a track is too vague to map anything."""
_EARLY = 0.5  # seconds by which a scan may come before its position


def add_walks(site: Site, recording: Recording, walks: Walks, position: Points, variance: Floats, floor: Ints) -> Site:
    """The site with the fingerprints and traffic of these walks. The arrays go by the walks' rows."""
    known, placed = list(site.fingerprints), variance < WORST_PLACED**2
    recording = screened(recording, walks, seen := Seen(), Counter())
    carried = hashed(pl.Series(travellers(seen), dtype=pl.String))
    for source in wanted_sources(recording, EVERY_SOURCE):
        prints = fingerprints_of(source, recording, walks, single=True)
        row = walks.row(prints.user, prints.t)
        at = np.round(position[row] + prints.path - walks.path[row], 2)
        values = prints.values * ~np.isin(prints.names, carried) if source else prints.values
        names = prints.names * (values > 0) if source else prints.names
        new = References(floor[row], at, np.round(variance[row], 2), values, names)
        known[source] = known[source].updated(source, take(new, placed[row] & values.any(1)))

    rows = np.flatnonzero(placed & np.roll(placed, 1) & ~walks.is_head)
    step = position[rows] - position[rows - 1]
    middle = np.round((position[rows] + position[rows - 1]) / 2)
    heading = np.round(np.angle(step) * DIRECTIONS / np.pi) % DIRECTIONS * np.pi / DIRECTIONS
    columns = floor[rows], middle.real, middle.imag, heading, np.abs(walks.length[rows])
    traffic = site.traffic.vstack(TRAFFIC.conform(dict(zip(TRAFFIC.required, columns, strict=True))))
    square = "floor", "x", "y", "heading"
    traffic = traffic.with_columns(pl.col("x", "y") + 0.0, pl.col("heading").round(3)).group_by(square).sum()
    traffic = traffic.sort(square).with_columns(pl.col("metres").round(2))
    return replace(site, fingerprints=tuple(known), traffic=traffic)


def add_survey(site: Site, recording: Recording) -> Site:
    """The site with the standing scans of users who have fixes. Each is at their latest fix, or else their first."""
    known = list(site.fingerprints)
    follows_a_pause = (pl.col("t").diff().over("user", order_by="t") > 1).fill_null(False)
    fixes = recording.fixes.with_columns(pl.col("t") - _EARLY * follows_a_pause).sort("t")
    for source, keys, values, names in standing_scans(recording, site):
        keys = keys.with_row_index().sort("t")
        before, after = (
            keys.join_asof(fixes, on="t", by="user", strategy=way, check_sortedness=False)
            for way in ("backward", "forward")
        )
        at = pl.concat([before, after]).drop_nulls("x").unique("index", keep="first", maintain_order=True)
        floor = at["floor"].fill_null(site.ground).to_numpy().astype(np.int64)
        place = at["x", "y"].to_numpy() @ [1, 1j], at["sigma"].to_numpy() ** 2
        new = References(floor, *place, values[at["index"]], names[at["index"]])
        known[source] = known[source].updated(source, new)
    return replace(site, fingerprints=tuple(known))
