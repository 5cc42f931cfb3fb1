"""`Site`: all that is known of a building."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike

import jax
import numpy as np
import polars as pl
import scipy

from dslam.errors import InputError
from dslam.events.screening import plain_name
from dslam.files.merging import scaled, table_in_frame
from dslam.geo import Origin, declination
from dslam.model.params import Params
from dslam.model.radio_map import RadioMap
from dslam.model.site import DIRECTIONS, TrafficGrid
from dslam.model.trails import TRAIL_SOURCES
from dslam.plans import Plan, load_plan
from dslam.recording import Recording
from dslam.schema import TABLES, Table
from dslam.sites.matching import match
from dslam.sites.radio import REACH, RadioIndex
from dslam.sites.reference import MagneticIndex, References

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
    walks: frozenset[str] = frozenset()  # hashes of those that it was made of
    models: tuple[RadioMap, ...] = ()  # of WiFi and beacons, in NumPy: see `under`

    @cached_property
    def mapped(self) -> pl.DataFrame:
        """The floor, x and y of where people walked or scanned."""
        floor, position = (np.concatenate(column) for column in [*zip(*self.fingerprints, strict=True)][:2])
        scanned = {"floor": floor.astype(np.int32), "x": position.real, "y": position.imag}
        return self.traffic["floor", "x", "y"].vstack(pl.DataFrame(scanned))

    @cached_property
    def floors(self) -> list[int]:
        """The floors that were mapped, or that the plan numbers."""
        drawn = {number for number in self.plan.floors if number is not None} if self.plan else set()
        return sorted(drawn | set(self.mapped["floor"].unique()) | set(self.anchors["floor"].drop_nulls()))

    @property
    def ground(self) -> int:
        """The floor of those whose floor is not known."""
        return min(sorted(self.mapped["floor"].unique()) or self.floors or [0], key=abs)

    @cached_property
    def centre(self) -> complex | None:
        """A point in the middle, in whole metres. An empty site has none."""
        walked = self.traffic if self.traffic.height else self.mapped
        points = walked["x", "y"].vstack(self.anchors["x", "y"]).to_numpy()
        if not len(points) and self.plan:
            points = np.reshape(self.plan.bounds, (2, 2))
        return complex(*np.round(points.mean(0))) if len(points) else None

    @property
    def scale(self) -> float:
        return self.plan.scale if self.plan else 1.0

    def as_drawn(self, table: pl.DataFrame) -> pl.DataFrame:
        """A result's table in the units of the plan."""
        return table if self.scale == 1 else scaled(table, [("x", "y")], 1 / self.scale)

    @cached_property
    def _names(self) -> set[int]:
        return {name for known in self.fingerprints for name in np.unique(known.names).tolist()}

    def knows(self, name: str) -> bool:
        return zlib.crc32(name.encode()) in self._names

    def spelling(self, name: str) -> str:
        """A transmitter's name as the site has it. Sites of version 1 hashed names as they were spelled."""
        return next(filter(self.knows, (plain := plain_name(name), name, plain.upper())), plain)

    def under(self, params: Params) -> "Site":
        """With the radio maps that these parameters give. They are kept for the next call."""
        models = jax.tree.map(lambda a: np.asarray(a, "f4")[()], params.radio_maps)
        if (key := np.hstack(jax.tree.leaves(models)).tobytes()) not in (kept := self._kept):
            kept.clear()
            kept[key] = replace(self, models=models)
            vars(kept[key])["_kept"] = kept
        return kept[key]

    @cached_property
    def _kept(self) -> dict[bytes, "Site"]:
        return {}

    @cached_property
    def radio(self) -> dict[int, RadioIndex]:
        """By index into `TRAIL_SOURCES`."""
        models = self.models or self.under(Params()).models
        return {source: RadioIndex(self.fingerprints[source], model) for source, model in enumerate(models, 1)}

    @cached_property
    def magnetic(self) -> MagneticIndex:
        return MagneticIndex(self.fingerprints[0])

    @cached_property
    def traffic_grid(self) -> TrafficGrid | None:
        """The traffic, blurred, for `dslam.model.site`."""
        if self.mapped.is_empty():
            return None
        floors, layer = np.unique(self.mapped["floor"], return_inverse=True)
        points = self.mapped["x", "y"].to_numpy()
        cell = max(1.0, np.sqrt(np.prod(np.ptp(points, axis=0) + 1) / _MOST_CELLS))
        corner = points.min(0) - (REACH + 1.5) * cell
        i, j = ((points - corner) / cell).astype(int).T
        shape = (-(-(k.max() + int(REACH) + 2) // 128) * 128 for k in (i, j))
        metres = np.zeros((len(floors), DIRECTIONS + 1, *shape), np.float32)
        direction = np.round(self.traffic["heading"].to_numpy() * DIRECTIONS / np.pi).astype(int) % DIRECTIONS
        walked = slice(len(direction))
        np.add.at(metres, (layer[walked], direction, i[walked], j[walked]), self.traffic["metres"].to_numpy() / cell**2)
        blur = 0, 0.6, _BLUR / cell, _BLUR / cell
        metres[:, :-1] = scipy.ndimage.gaussian_filter(metres[:, :-1], blur, mode="wrap")
        metres[layer, -1, i, j] = 1
        for is_mapped in metres[:, -1]:
            is_mapped[:] = np.clip(2 - 2 * cell / REACH * scipy.ndimage.distance_transform_edt(is_mapped == 0), 0, 1)
        return TrafficGrid(metres, floors, corner, np.array(cell))  # type: ignore[arg-type]

    match = match  # `events` lies below this package, and so calls it as a method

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
    if found and found.mapped.height and drawn.scale not in (1, found.scale):
        cause = f"the site was mapped at the scale {found.scale:g}, not {drawn.scale:g}: map it with this plan"
        raise InputError(cause)
    if found and found.plan and not drawn.origin:  # what is not said is as in the last one
        bearing = found.plan.bearing if drawn.bearing is None else drawn.bearing
        drawn = replace(drawn.in_units(found.scale if drawn.scale == 1 else drawn.scale), bearing=bearing)
    return replace(found or Site(origin=drawn.origin), plan=drawn)


def in_frame(recording: Recording, origin: Origin | None) -> Recording:
    """The recording about a site's origin. Unless both are georeferenced, their frames are taken to be one."""
    if origin is None or recording.origin == origin:
        return recording
    if recording.origin is None and recording.magnetic_field.height:
        recording = _turned(recording, -declination(*origin))
    tables = {name: table_in_frame(recording, name, origin) for name in recording.tables()}
    return recording.replace(origin=origin, **tables)


def _turned(recording: Recording, angle: float) -> Recording:
    """With the headings that sensing took from a compass turned, as it does itself where it knows the origin."""
    field = recording.magnetic_field
    sensed = pl.col("user").is_in(field.drop_nulls("heading")["user"].unique().to_list())
    east, north = pl.col("east"), pl.col("north")
    cos, sin = np.cos(angle), np.sin(angle)
    field = field.with_columns(
        pl.col("heading", "revision") + angle, east=cos * east - sin * north, north=sin * east + cos * north
    )
    return recording.replace(
        steps=recording.steps.with_columns(pl.col("heading") + angle * sensed), magnetic_field=field
    )


def in_site(recording: Recording, site: GivenSite, plan: GivenPlan) -> Recording:
    """The recording in metres and in the frame of the site, which it then carries, with its anchors as known ones."""
    if (found := resolve_site(site, plan, recording.origin)) is None:
        return recording
    if recording.origin and found.plan and (found.plan.bearing or found.scale != 1):
        cause = "is in longitude and latitude, so its plan must be too, or in metres with north up"
        raise InputError(cause, recording.name or None)
    ratio = found.scale / (recording.site.scale if recording.site else 1)
    recording = rescaled(in_frame(recording, found.origin), ratio)
    return recording.replace(site=found, anchors=recording.anchors.vstack(found.anchors).unique(maintain_order=True))


def rescaled(recording: Recording, ratio: float) -> Recording:
    """With the points of all its tables so many times as far apart."""
    tables = recording.tables().items() if ratio != 1 else ()
    return recording.replace(**{name: scaled(table, TABLES[name].points, ratio) for name, table in tables})
