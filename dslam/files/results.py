"""A result folder: tracks, map, encounters, picture and run.json."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl

from dslam._version import __version__
from dslam.errors import InputError
from dslam.files.atomic import RESULT_MARKER, PathLike, atomic_folder, json_text, reading
from dslam.files.exports import EXPORTS
from dslam.files.recordings import origin_from_json, origin_to_json
from dslam.files.tables import read_table, write_table
from dslam.files.text import read_versioned
from dslam.geo import Origin, to_geographic
from dslam.result import Result
from dslam.schema import ENCOUNTERS, MAP, MARKED_TRACKS, Table

FORMAT_VERSION = 1
_TABLES = {"tracks": MARKED_TRACKS, "anchors": MAP, "encounters": ENCOUNTERS}
_OF_THE_FOLDER = ("format_version", "package_version", "origin", "written_by", "files")


def save_result(result: Result, folder: PathLike, *, overwrite: bool = False, exports: Iterable[str] = ()) -> None:
    """Write the folder, whole or not at all. The same result gives the same bytes."""
    from dslam.plots.page import write_page
    from dslam.plots.tracks import draw_tracks  # matplotlib is slow to import, and reading does not need it

    writers = EXPORTS | {"html": write_page}
    exports = sorted({exports} if isinstance(exports, str) else set(exports))
    if unknown := [name for name in exports if name not in writers]:
        raise InputError(f"there is no export {unknown[0]!r}: choose from {', '.join(writers)}")
    tables = {name: table.conform(getattr(result, name)) for name, table in _TABLES.items()}
    for name, table in tables.items():
        if broken := [c.name for c in table.select(pl.col(pl.Float64)) if not c.is_finite().all()]:
            raise InputError(f"the result is not saved: {broken[0]} in its {name} is not finite")
    run = {"format_version": FORMAT_VERSION, "package_version": __version__, "origin": origin_to_json(result.origin)}
    run |= {key: value for key, value in result.run.items() if key not in _OF_THE_FOLDER}

    with atomic_folder(folder, overwrite=overwrite, marker=RESULT_MARKER) as staged:
        for name, table in tables.items():
            write_table(_georeferenced(table, result.origin), staged / f"{name}.csv")
        (staged / RESULT_MARKER).write_bytes(json_text(run).encode())
        draw_tracks(result, staged / "tracks.png")
        for name in exports:
            writers[name](result, staged)


def load_result(folder: PathLike) -> Result:
    """Read a result folder. Only tracks.csv must be there."""
    with reading(Path(folder), RESULT_MARKER):
        return _read(Path(folder))


def _read(folder: Path) -> Result:
    if not (folder / "tracks.csv").is_file():
        cause = "is not a result folder: it has no tracks.csv" if folder.exists() else "no such folder"
        raise InputError(cause, folder)
    marker = folder / RESULT_MARKER
    run = read_versioned(marker, "result", FORMAT_VERSION) if marker.exists() else {}
    tables: dict[str, Any] = {}
    for name, table in _TABLES.items():
        path = folder / f"{name}.csv"
        needed = tuple(column for column in table.required if column != "floor")
        loose = Table(needed, tuple(c for c in table.dtypes if c not in needed))
        tables[name] = table.conform(read_table(path, loose)) if path.exists() else table.empty()
    if "placed" in tables["tracks"].columns and tables["tracks"]["placed"].is_null().all():
        tables["tracks"] = tables["tracks"].drop("placed")
    how = {key: value for key, value in run.items() if key not in _OF_THE_FOLDER}
    return Result(**tables, run=how, origin=origin_from_json(run.get("origin"), marker))


def _georeferenced(table: pl.DataFrame, origin: Origin | None) -> pl.DataFrame:
    if origin is None or "x" not in table.columns:
        return table
    lat, lon = to_geographic(table["x"], table["y"], origin)
    return table.with_columns(lat=pl.Series(lat), lon=pl.Series(lon))
