"""Tracks for other tools: TUM trajectories and GeoJSON."""

import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dslam.geo import to_geographic
from dslam.result import Result

logger = logging.getLogger(__name__)

# GeoJSON means longitude and latitude unless the file says otherwise: to GIS tools by `crs`, and to people in words.
_LOCAL = {
    "crs": {"type": "name", "properties": {"name": 'LOCAL_CS["local metres",UNIT["metre",1]]'}},
    "description": "Coordinates are x and y in local metres, not longitude and latitude",
}


def write_tum(result: Result, folder: Path) -> None:
    """tum/USER.tum with lines of `t x y z qx qy qz qw`. A pose faces along the step that led to it, and z is 0."""
    (folder / "tum").mkdir()
    taken: set[str] = set()
    for (user,), track in result.tracks.sort("user", "t", maintain_order=True).group_by("user", maintain_order=True):
        dx, dy = pl.col("x").diff(), pl.col("y").diff()
        yaw = pl.when((dx != 0) | (dy != 0)).then(pl.arctan2(dy, dx)).forward_fill().backward_fill().fill_null(0.0)
        poses = track.select("t", "x", "y", z=0.0, qx=0.0, qy=0.0, qz=(yaw / 2).sin(), qw=(yaw / 2).cos())
        path = folder / "tum" / _file_name(user, taken)
        poses.write_csv(path, separator=" ", include_header=False, float_precision=6)


def write_geojson(result: Result, folder: Path) -> None:
    """tracks.geojson with a line for each user and a point for each anchor."""
    if result.origin is None:
        logger.warning("The input is not georeferenced: tracks.geojson is in local metres, not longitude and latitude")

    def positions(table: pl.DataFrame) -> list[list[float]]:
        if result.origin is None:
            return table.select("x", "y").to_numpy().round(4).tolist()
        return np.column_stack(to_geographic(table["x"], table["y"], result.origin)[::-1]).round(9).tolist()

    features = []
    for (user,), track in result.tracks.sort("user", "t", maintain_order=True).group_by("user", maintain_order=True):
        line = positions(track)
        about = {"user": user, "t": track["t"].to_list(), "floor": track["floor"].to_list()}
        features.append(_feature("LineString", line, about) if len(line) > 1 else _feature("Point", line[0], about))
    details = result.anchors.select("id", "kind", "floor", "sightings").to_dicts()
    features += [_feature("Point", at, about) for at, about in zip(positions(result.anchors), details, strict=True)]
    collection = {"type": "FeatureCollection", **(_LOCAL if result.origin is None else {}), "features": features}
    (folder / "tracks.geojson").write_bytes(json.dumps(collection, ensure_ascii=False).encode() + b"\n")


EXPORTS: dict[str, Callable[[Result, Path], None]] = {"tum": write_tum, "geojson": write_geojson}


def _feature(shape: str, coordinates: Any, properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "Feature", "geometry": {"type": shape, "coordinates": coordinates}, "properties": properties}


def file_stem(user: str) -> str:
    """A name that stays inside the folder."""
    return re.sub(r"[^\w.-]|^\.", "_", user).encode()[:200].decode(errors="ignore")


def _file_name(user: str, taken: set[str]) -> str:
    """It differs from the others also where letter case does not count."""
    name = stem = file_stem(user)
    number = 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem}~{number}"
    taken.add(name.casefold())
    return f"{name}.tum"
