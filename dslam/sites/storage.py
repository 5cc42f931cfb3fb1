"""A site's folder. `docs/reference/formats.md` describes its files."""

import zipfile
import zlib
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from dslam._version import __version__
from dslam.errors import InputError
from dslam.events.arrays import xy
from dslam.files import limits
from dslam.files.atomic import SITE_MARKER, PathLike, atomic_folder, json_text, reading
from dslam.files.recordings import origin_from_json, origin_to_json
from dslam.files.tables import read_table, write_table
from dslam.files.text import read_versioned
from dslam.model.trails import TRAIL_SOURCES
from dslam.plans import Plan
from dslam.plans.plan import FILE_NAME as PLAN_FILE
from dslam.schema import TABLES
from dslam.sites.reference import References
from dslam.sites.site import TRAFFIC, Site

VERSION = 2
_TABLES = {"anchors": TABLES["anchors"], "traffic": TRAFFIC}
_DAMAGE = (OSError, KeyError, IndexError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def save_site(site: Site, folder: PathLike, *, overwrite: bool = False, picture: bool = True) -> None:
    description: dict[str, Any] = {"format": "dslam-site", "format_version": VERSION, "package_version": __version__}
    description |= {"origin": origin_to_json(site.origin), "has_plan": site.plan is not None}
    description["walks"] = sorted(site.walks)
    description["rows"] = {name: getattr(site, name).height for name in _TABLES}
    with atomic_folder(folder, overwrite=overwrite, marker=SITE_MARKER) as staged:
        (staged / SITE_MARKER).write_bytes(json_text(description).encode())
        for name in _TABLES:
            write_table(getattr(site, name), staged / f"{name}.csv")
        for name, known in zip(TRAIL_SOURCES, site.fingerprints, strict=True):
            arrays: dict[str, Any] = known._asdict() | {"position": xy(known.position)}
            np.savez_compressed(staged / f"{name}.npz", **arrays)
        if site.plan:
            site.plan.save(staged)
        if picture:
            from dslam.plots.site import draw_site  # matplotlib is slow to import, and reading does not need it

            draw_site(site, staged / "site.png")


def load_site(folder: PathLike) -> Site:
    with reading(Path(folder), SITE_MARKER):
        return _read(Path(folder))


def _read(folder: Path) -> Site:
    if not (marker := folder / SITE_MARKER).is_file():
        cause = f"is not a site: it has no {SITE_MARKER}. `dslam map` makes one"
        raise InputError(cause if folder.exists() else "no such folder", folder)
    description = read_versioned(marker, "site", VERSION)
    tables: dict[str, pl.DataFrame] = {name: read_table(folder / f"{name}.csv", t) for name, t in _TABLES.items()}
    if (tables["traffic"]["metres"] < 0).any():
        raise InputError("has a negative number of metres", folder / "traffic.csv")
    for name, table in tables.items():  # a copy may stop at the end of a line; older sites have no counts
        match description.get("rows"):
            case dict(rows) if isinstance(count := rows.get(name), int) and table.height < count:
                cause = f"is cut off after {table.height:,} of its {count:,} rows: copy the folder again"
                advice = f"or if you removed rows, correct `rows` in {SITE_MARKER}"
                raise InputError(f"{cause}, {advice}", folder / f"{name}.csv")
    fingerprints = [_references(folder / f"{name}.npz", i) for i, name in enumerate(TRAIL_SOURCES)]
    if description["format_version"] == 1:
        fingerprints[1:] = map(_from_version_1, fingerprints[1:])
    return Site(
        anchors=tables["anchors"],
        traffic=tables["traffic"],
        fingerprints=tuple(fingerprints),
        plan=Plan.load(folder / PLAN_FILE) if description.get("has_plan") else None,
        origin=origin_from_json(description.get("origin"), marker),
        walks=frozenset(map(str, walks)) if isinstance(walks := description.get("walks"), list) else frozenset(),
    )


def _from_version_1(known: References) -> References:
    """Its values were (dBm + 95)², summed over mostly three hearings and divided by one more."""
    return known._replace(values=(known.values > 0) * (np.sqrt(np.abs(known.values) * 4 / 3) + 5))


@lru_cache(maxsize=2)
def packed(site: Site) -> dict[str, bytes]:
    """The folder's files by name, for a checkpoint."""
    with TemporaryDirectory() as folder:
        save_site(site, folder, picture=False)
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def unpacked(files: dict[str, bytes]) -> Site:
    """The reverse of `packed`."""
    with TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, Path(name).name).write_bytes(content)
        return load_site(folder)


def _references(path: Path, source: int) -> References:
    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_bytes(sum(part.file_size for part in archive.infolist()), limits.FILE_BYTES, "it", path)
        with np.load(path, allow_pickle=False) as arrays:
            found = References(*(arrays[name] for name in References._fields))
        found = found._replace(position=found.position @ [1, 1j])
        for name, like in References.none(source)._asdict().items():
            column = getattr(found, name)
            if (column.dtype, column.shape) != (like.dtype, (len(found.floor), *like.shape[1:])):
                raise ValueError(f"{name} has the shape {column.shape} and the type {column.dtype}")
            if not np.isfinite(column).all() or (name == "variance" and (column < 0).any()):
                raise ValueError(f"{name} holds an impossible number")
    except _DAMAGE as error:
        raise InputError(f"is missing or damaged ({error})", path) from None
    return found
