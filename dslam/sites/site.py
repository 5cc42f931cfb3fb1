"""`Site`: all that is known of a building."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter

from dslam.errors import InputError
from dslam.events.trails.matcher import TrailMatcher
from dslam.events.walks import Walks
from dslam.files.merging import table_in_frame
from dslam.geo import Origin
from dslam.model.site import DIRECTIONS, TrafficGrid
from dslam.model.trails import TRAIL_SOURCES
from dslam.plans import Plan, load_plan
from dslam.recording import Recording
from dslam.schema import TABLES, Table
from dslam.sites.matching import Candidates, match
from dslam.sites.reference import Index, References

TRAFFIC = Table(("floor", "x", "y", "heading", "metres"))
"""Metres walked in each square metre along each direction, either way."""
_BLUR = 1.2  # metres, about the error of the mapping crowd's tracks
_MOST_CELLS = 4e6  # of a floor's traffic; a larger site gets coarser cells

GivenPlan = Plan | str | PathLike[str] | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Site:
    """A building's map, as `dslam.build_site` makes it. It holds no user's id and no time."""

    anchors: pl.DataFrame = field(default_factory=TABLES["anchors"].empty)
    fingerprints: tuple[References, ...] = tuple(map(References.none, range(len(TRAIL_SOURCES))))
    """Magnetic, WiFi and beacon fingerprints, each with its place and the variance of that."""
    traffic: pl.DataFrame = field(default_factory=TRAFFIC.empty)
    plan: Plan | None = None
    origin: Origin | None = None
    """Latitude and longitude of x = y = 0, where the site is georeferenced."""

    @cached_property
    def floors(self) -> list[int]:
        """The floors that were walked, or that the plan numbers."""
        drawn = {number for number in self.plan.floors if number is not None} if self.plan else set()
        return sorted(drawn | set(self.traffic["floor"]) | set(self.anchors["floor"].drop_nulls()))

    @cached_property
    def centre(self) -> complex | None:
        """A point in the middle, in whole metres. An empty site has none."""
        points = self.traffic["x", "y"].vstack(self.anchors["x", "y"]).to_numpy()
        if not len(points) and self.plan:
            points = np.reshape(self.plan.bounds, (2, 2))
        return complex(*np.round(points.mean(0))) if len(points) else None

    @cached_property
    def indexes(self) -> list[Index]:
        """For searching the fingerprints, by source."""
        return [Index(source, known) for source, known in enumerate(self.fingerprints)]

    @cached_property
    def traffic_grid(self) -> TrafficGrid | None:
        """The traffic, blurred, for `dslam.model.site`."""
        if self.traffic.is_empty():
            return None
        floors, layer = np.unique(self.traffic["floor"], return_inverse=True)
        points = self.traffic["x", "y"].to_numpy()
        cell = max(1.0, np.sqrt(np.prod(np.ptp(points, axis=0) + 1) / _MOST_CELLS))
        corner = points.min(0) - 6.5 * cell
        i, j = ((points - corner) / cell).astype(int).T
        metres = np.zeros((len(floors), DIRECTIONS, *(-(-(k.max() + 7) // 128) * 128 for k in (i, j))), np.float32)
        direction = np.round(self.traffic["heading"].to_numpy() * DIRECTIONS / np.pi).astype(int) % DIRECTIONS
        np.add.at(metres, (layer, direction, i, j), self.traffic["metres"].to_numpy() / cell**2)
        metres = gaussian_filter(metres, (0, 0.6, _BLUR / cell, _BLUR / cell), mode="wrap")
        return TrafficGrid(metres, floors, corner, np.array(cell))  # type: ignore[arg-type]

    def match(
        self, matcher: TrailMatcher, piece: Recording, walks: Walks
    ) -> tuple[TrailMatcher, dict[int, Candidates]]:
        """The places that resemble the fingerprints of a piece of a stream: see `matching.match`."""
        return match(self.indexes, matcher, piece, walks)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the site's folder, whole or not at all."""
        from dslam.sites.storage import save_site  # it depends on this module, not the reverse

        save_site(self, folder, overwrite=overwrite)

    @staticmethod
    def load(folder: str | PathLike[str]) -> "Site":
        """Read a folder that `save` or `dslam map` wrote."""
        from dslam.sites.storage import load_site

        return load_site(folder)

    def __repr__(self) -> str:
        counts = [f"{len(known.floor)} {name}" for name, known in zip(TRAIL_SOURCES, self.fingerprints, strict=True)]
        parts = f"{len(self.floors)} floor(s), {self.anchors.height} anchors, fingerprints: {', '.join(counts)}"
        return f"Site({parts}; {'a' if self.plan else 'no'} plan)"


GivenSite = Site | str | PathLike[str] | None


def resolve_site(site: GivenSite, plan: GivenPlan, origin: Origin | None = None) -> Site | None:
    """One site from objects or paths. A plan takes the place of the site's own, or else is a site by itself."""
    for name, given, kind in ("site", site, Site), ("plan", plan, Plan):
        if not isinstance(given, kind | str | PathLike | None):
            raise InputError(f"{name} must be a {kind.__name__} or a path, not {type(given).__name__}")
    found = site if isinstance(site, Site | None) else Site.load(site)
    if plan is None:
        return found
    drawn = load_plan(plan, found.origin if found and found.origin else origin)
    return replace(found or Site(origin=drawn.origin), plan=drawn)


def in_frame(recording: Recording, origin: Origin | None) -> Recording:
    """The recording about a site's origin. Unless both are georeferenced, their frames are taken to be one."""
    if origin is None or recording.origin == origin:
        return recording
    return recording.replace(
        origin=origin, **{name: table_in_frame(recording, name, origin) for name in recording.tables()}
    )


def in_site(recording: Recording, site: GivenSite, plan: GivenPlan) -> Recording:
    """The recording in the frame of the site, which it then carries, and with the site's anchors as known ones."""
    if (found := resolve_site(site, plan, recording.origin)) is None:
        return recording
    recording = in_frame(recording, found.origin)
    return recording.replace(site=found, anchors=recording.anchors.vstack(found.anchors).unique(maintain_order=True))
