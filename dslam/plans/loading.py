"""From a path to a `Plan`: which files, which reader, and which frame."""

import logging
from dataclasses import replace
from itertools import compress
from os import PathLike
from pathlib import Path

import numpy as np
import shapely

from dslam.errors import InputError, checked, listing
from dslam.files.archives import unpacked
from dslam.files.text import in_any_case, read_head
from dslam.geo import Origin, to_local
from dslam.logs.competition import PLAN_INFO
from dslam.plans import competition, geojson, imdf, osm, ros
from dslam.plans.floor import LEFT_OUT, Shape, assemble, leave_out
from dslam.plans.plan import FILE_NAME, FORMAT, Plan

log = logging.getLogger(__name__)

READERS = {competition.MAP: competition.read, imdf.LEVELS: imdf.read}
READERS |= {".geojson": geojson.read, ".osm": osm.read, ".yaml": ros.read, ".yml": ros.read}
"""By a file's name or else its suffix, in the order in which a folder is searched."""
READERS_OF_NAMED = {".json": geojson.read, ".xml": osm.read}
_WIDEST_METRES = 2000.0
_DEGREE = 111e3  # metres, at most
_NARROWEST_METRES = 0.5  # a plan that spans less than this is not in metres


def load_plan(
    source: Plan | str | PathLike[str],
    origin: Origin | None = None,
    *,
    bearing: float | None = None,
    scale: float | None = None,
) -> Plan:
    """Read a plan's file, or a folder or archive that holds one.

    `bearing` is the degrees, clockwise, from north to the plan's +y, and `scale` the metres in one of its units.
    Starts, fixes, anchors and labels are taken to be drawn as the plan is, and so are the results. A plan in longitude
    and latitude is put in the frame of `origin`, by default its own south-west corner.
    """
    if not isinstance(source, Plan | str | PathLike):
        raise InputError(f"a plan must be a Plan, a file or a folder, not {type(source).__name__}")
    scale = None if scale is None else checked("the plan's scale", scale, 1e-4, 1e3)
    if isinstance(source, Plan):
        plan = source.tied_to(origin)
    else:
        with unpacked(Path(source)) as path:
            plan = _read(path, origin, scale or 1.0)
    if plan.origin and (bearing or scale not in (None, 1)):
        raise InputError("a plan in longitude and latitude has north up, and takes no bearing or scale")
    plan = plan.in_units(scale or plan.scale)
    bearing = 0.0 if bearing is None and plan.bearing is None and scale == 1 else bearing  # it is not to be guessed
    return plan if bearing is None else replace(plan, bearing=checked("the plan's bearing", bearing, -360, 360))


def _read(path: Path, origin: Origin | None, scale: float) -> Plan:
    if path.name.lower() in imdf.PARTS and (levels := in_any_case(path.with_name(imdf.LEVELS))).exists():
        path = levels
    files = _files_in(path) if path.is_dir() else [path.with_name(competition.MAP) if path.name == PLAN_INFO else path]
    if FORMAT.encode() in read_head(files[0])[:100]:
        return Plan.load(files[0]).tied_to(origin)
    shapes: list[Shape] = []
    LEFT_OUT.set(left_out := list[str]())
    for file in files:
        if not (reader := READERS.get(file.name.lower()) or (READERS | READERS_OF_NAMED).get(file.suffix.lower())):
            raise InputError("is no plan: give GeoJSON, IMDF, an .osm file, or for a picture its ROS .yaml file", file)
        before = len(left_out)
        found = [shape for shape in reader(file) if shape.geometry.length or shape.role == "door"]
        if all(shape.role == "door" or shape.floors == () for shape in found):
            raise InputError(": ".join(["holds no room, corridor, wall or outline", *left_out[before:][:1]]), file)
        if len(files) > 1 and all(shape.floors is None for shape in found):
            raise InputError("is one of several plans here and names no floor: give one file, or add floors", file)
        shapes += found
    plan = _in_metres(shapes, origin, scale, path)
    if left_out:
        log.warning("%s: left out, as %s", path.name, listing(left_out, 10, "; "))
    return plan


def _files_in(folder: Path) -> list[Path]:
    """The plans of one format, in the folder itself or else a level down."""
    for depth in "", "*/":
        for name in FILE_NAME, *READERS:
            pattern = f"{depth}[!.]*{name}" if name.startswith(".") else depth + name
            if files := sorted(path for path in folder.glob(depth + "*") if Path(str(path).lower()).match(pattern)):
                return files
    raise InputError(f"holds no plan: none of {', '.join(READERS)}", folder)


def _in_metres(shapes: list[Shape], origin: Origin | None, scale: float, path: Path) -> Plan:
    geometry = np.array([shape.geometry for shape in shapes])
    counted = np.array([shape.role != "door" for shape in shapes])
    bounds = shapely.bounds(geometry).reshape(-1, 2, 2)
    middle = np.quantile(bounds[counted].mean(1), 0.5, axis=0, method="lower")
    reach = np.abs(bounds - middle).max((1, 2))
    usual = np.quantile(reach[counted], 0.5, method="lower")
    in_degrees = usual < _NARROWEST_METRES / 4 / max(scale, 1)
    unit = _DEGREE if in_degrees else scale
    if (strays := reach * unit > max(_WIDEST_METRES, 10 * usual * unit)).any():
        for name in dict.fromkeys(shape.name for shape in compress(shapes, strays & counted)):
            leave_out(name, "lies far from the rest of the plan")
        shapes, geometry, counted = [*compress(shapes, ~strays)], geometry[~strays], counted[~strays]
    west, south, *_ = shapely.total_bounds(geometry[counted])
    if not in_degrees:
        origin = None
        geometry = shapely.transform(geometry, lambda xy: scale * xy)
    elif abs(west) > 180 or abs(south) > 90:
        raise InputError("is too small for metres and out of range for degrees: the longitude comes first", path)
    else:
        if origin is None:
            log.info("%s is in degrees. Without an origin, x = y = 0 is %.7f N, %.7f E", path.name, south, west)
        frame = origin = origin or (float(south), float(west))
        geometry = shapely.transform(geometry, lambda xy: np.column_stack(to_local(xy[:, 1], xy[:, 0], frame)))
    named = {number for shape in shapes if shape.role != "door" for number in shape.floors or ()}
    numbers: list[int | None] = [*sorted(named)] or [None]
    placed = [(shape.role, part, shape.floors) for shape, part in zip(shapes, geometry, strict=True)]
    floors = {n: assemble((role, part) for role, part, on in placed if on is None or n in on) for n in numbers}
    plan = Plan(floors, origin, scale=scale)
    if not (span := np.ptp(np.reshape(plan.bounds, (2, 2)), axis=0).max()) <= _WIDEST_METRES:
        cause = f"spans {span:,.0f} m, and the limit is {_WIDEST_METRES:,.0f}: give one venue, or --plan-scale"
        raise InputError(cause, path)
    return plan
