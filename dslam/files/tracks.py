"""Anybody's tracks: a result's folder, a table with user, t, x and y, or TUM trajectories."""

import io
import re
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files.exports import file_stem
from dslam.files.tables import read_table
from dslam.files.text import read_head, read_text
from dslam.geo import Origin, to_geographic, to_local
from dslam.result import Result
from dslam.schema import COVARIANCE, MAP, TRACKS, Table

GivenTracks = Result | pl.DataFrame | str | PathLike[str]
NO_MAP = {"tracks alone": True}
"""The `run` of tracks that did not come as a result, and so have no map to score."""
_LOOSE = Table(TRACKS.required[:4], (*TRACKS.required[4:], "lat", "lon"))
_TUM_ROW = re.compile(rb"(?:\s*#.*\n)*\s*(?:[-+.\deE]+[ \t,]+){7}[-+.\deE]+\s*(?:\n|$)")


def checked_tracks(table: Any, whose: str) -> pl.DataFrame:
    """With the columns of `TRACKS`. Floors and covariances that it leaves out are null."""
    try:
        tracks = TRACKS.conform(_LOOSE.conform(pl.DataFrame(table, strict=False)))
    except (InputError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{whose} must give a table with user, t, x and y: {error}") from None
    if tracks.is_empty():
        raise InputError(f"{whose} gave no rows")
    stated = tracks.select(pl.any_horizontal(pl.col(COVARIANCE[:2]).is_not_null()).any()).item()
    tracks = tracks.with_columns(cov_xy=pl.col("cov_xy").fill_null(0) if stated else pl.lit(None, pl.Float64))
    numbers = tracks.select(TRACKS.required[1 : 7 if stated else 4]).to_numpy()
    if tracks["user"].has_nulls() or not np.isfinite(numbers).all() or (numbers[:, 3:5] < 0).any():
        raise InputError(f"{whose} gave a row with a gap, a number that is not finite or a negative variance")
    if stated and (numbers[:, 5] ** 2 > 1.01 * numbers[:, 3] * numbers[:, 4] + 1e-9).any():
        raise InputError(f"{whose} gave a cov_xy that is too large for a covariance with its var_x and var_y")
    return tracks.sort("user", "t", maintain_order=True)


def resolve_tracks(given: GivenTracks, users: Collection[str]) -> Result:
    """`users` are the labelled ones, after whom TUM files are named."""
    if isinstance(given, Result):
        return given
    if not isinstance(given, str | PathLike):
        return Result(tracks=checked_tracks(given, "the tracks"), anchors=MAP.empty(), run=dict(NO_MAP))
    if not (path := Path(given)).exists():
        raise InputError("no such file or folder", path)
    if holds_result(path):
        return Result.load(path)
    if files := [file for file in (sorted(path.iterdir()) if path.is_dir() else [path]) if _is_tum(file)]:
        named = {file_stem(user): user for user in users} | {user: user for user in users}
        alone = len(files) == len(users) == 1
        table = pl.concat(_read_tum(f, min(users) if alone else named.get(f.stem, f.stem)) for f in files)
    elif path.is_dir():
        raise InputError("is not a result folder: it has no tracks.csv, and no TUM files", path)
    else:
        table = read_table(path, _LOOSE)
    return Result(tracks=checked_tracks(table, str(path)), anchors=MAP.empty(), run=dict(NO_MAP), origin=_origin(table))


def holds_result(folder: Path) -> bool:
    return (folder / "tracks.csv").is_file()


def _is_tum(path: Path) -> bool:
    if path.name.startswith(".") or not path.is_file():
        return False
    return path.suffix.lower() == ".tum" or (path.suffix.lower() == ".txt" and bool(_TUM_ROW.match(read_head(path))))


def _read_tum(path: Path, user: str) -> pl.DataFrame:
    cause = "is no TUM trajectory, whose lines are t x y z qx qy qz qw"
    if not _TUM_ROW.match(text := read_text(path)):
        raise InputError(cause, path)
    try:
        t, x, y = np.loadtxt(io.BytesIO(text.replace(b",", b" ")), ndmin=2).T[:3]
    except ValueError as error:
        raise InputError(f"{cause}: {str(error).partition(';')[0]}", path) from None
    return _LOOSE.conform({"user": [user] * len(t), "t": t, "x": x, "y": y})


def _origin(table: pl.DataFrame) -> Origin | None:
    """Where the table's x and y are metres east and north of, if its lat and lon say so."""
    x, y, lat, lon = table["x", "y", "lat", "lon"].to_numpy().T
    if not (np.isfinite(lat + lon).all() and (np.abs(lat) <= 90).all()):
        return None
    origin = tuple(float(each[0]) for each in to_geographic(-x[:1], -y[:1], (lat[0], lon[0])))
    return (origin[0], origin[1]) if np.allclose(to_local(lat, lon, (origin[0], origin[1])), [x, y], 0, 0.5) else None
