"""A recording folder: a CSV file for each table, and recording.json for what is no table."""

import logging
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from dslam._version import __version__
from dslam.errors import InputError
from dslam.files.atomic import RECORDING_MARKER, PathLike, atomic_folder, cut_off_tables, json_text
from dslam.files.store import STORE, read_store
from dslam.files.tables import read_measurements, write_table
from dslam.files.text import in_any_case, read_bytes, read_versioned
from dslam.geo import Origin, to_geographic
from dslam.recording import FloorPlan, Recording

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_PLAN_IMAGE = "floor_plan.png"
_ALWAYS = {"steps": "user,t,length,heading", "sightings": "user,t,kind"}  # scripts count on these files


def save_recording(recording: Recording, folder: PathLike, *, overwrite: bool = False) -> None:
    """Write the folder, whole or not at all. `dslam.load` gives back exactly the same numbers."""
    plan = recording.floor_plan
    description = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "origin": origin_to_json(recording.origin),
        "from_phones": recording.from_phones,
        "floor_plan": plan and {"width": plan.width, "height": plan.height},
        "skipped": dict(sorted(recording.skipped.items())),
    } | ({"parameters": recording.parameters} if recording.parameters else {})
    with atomic_folder(folder, overwrite=overwrite, marker=RECORDING_MARKER) as staged:
        for name, header in _ALWAYS.items():
            (staged / f"{name}.csv").write_bytes(f"{header}\n".encode())
        for name, table in recording.tables().items():
            given = [column.name for column in table if column.null_count() < table.height]
            write_table(table.select(given), staged / f"{name}.csv")
        if plan:
            (staged / _PLAN_IMAGE).write_bytes(plan.png)
        (staged / RECORDING_MARKER).write_bytes(json_text(description).encode())


def read_recording(files: Mapping[str, Path], saved_in: Path | None) -> list[Recording]:
    """The tables of one folder. A map with latitudes and longitudes is in a frame of its own, and comes second."""
    if saved_in and (saved_in / STORE).exists():
        return [*read_recording(files, None), read_store(saved_in)]
    described = _read_description(saved_in) if saved_in else Recording()
    skipped = Counter(described.skipped)
    tables = {name: read_measurements(path, name, skipped) for name, path in files.items()}
    maps = []
    if "anchors" in tables and (origin := _origin_of_map(tables["anchors"])):
        maps.append(Recording(anchors=tables.pop("anchors"), origin=origin))
    return [described.replace(**tables, skipped=dict(+skipped)), *maps]


def origin_to_json(origin: Origin | None) -> dict[str, float] | None:
    return None if origin is None else {"lat": float(origin[0]), "lon": float(origin[1])}


def origin_from_json(content: Any, path: Path | None = None) -> Origin | None:
    match content:
        case None:
            return None
        case {"lat": int() | float() as lat, "lon": int() | float() as lon} if abs(lat) <= 90 and abs(lon) <= 180:
            return float(lat), float(lon)
    raise InputError('origin must be null, or like {"lat": 49.46, "lon": 11.11}', path)


def _read_description(folder: Path) -> Recording:
    path = in_any_case(folder / RECORDING_MARKER)
    content = read_versioned(path, "recording", FORMAT_VERSION)
    for table in cut_off_tables(folder, RECORDING_MARKER):  # no error, as people edit these tables
        logger.warning("%s may be cut off: its last line has no end", table)
    origin = origin_from_json(content.get("origin"), path)
    try:
        skipped = {reason: int(count) for reason, count in content.get("skipped", {}).items()}
        size = content.get("floor_plan")
        plan = None
        if size and (folder / _PLAN_IMAGE).is_file():
            plan = FloorPlan(read_bytes(folder / _PLAN_IMAGE), float(size["width"]), float(size["height"]))
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError("its skipped or floor_plan entry is not as dslam writes it", path) from error
    if not isinstance(phones := content.get("from_phones") or False, bool):
        raise InputError(f"from_phones must be true or false, without quotation marks, not {phones!r:.40}", path)
    parameters = str(content.get("parameters") or "")
    return Recording(origin=origin, floor_plan=plan, from_phones=phones, parameters=parameters, skipped=skipped)


def _origin_of_map(anchors: pl.DataFrame) -> Origin | None:
    """The origin of the run that wrote this map, from an anchor that has both kinds of coordinates."""
    placed = anchors.select("x", "y", "lat", "lon").drop_nulls()
    if placed.is_empty():
        return None
    x, y, lat, lon = placed.row(0)
    origin = (lat, lon)
    for _ in range(4):  # each round gains a factor of the distance over the Earth's radius
        there = to_geographic(x, y, origin)
        origin = (origin[0] + lat - float(there[0]), origin[1] + lon - float(there[1]))
    return origin
