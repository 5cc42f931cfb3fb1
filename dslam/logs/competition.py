"""Path files of the Indoor Location Competition 2.0: lines of Unix milliseconds, a type and values, between tabs."""

import logging
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files.text import read_bytes, read_json, read_text
from dslam.logs.lines import Lines, broken_at
from dslam.logs.log import CACHED, DAMAGED, UNKNOWN, Log, kept
from dslam.recording import FloorPlan

logger = logging.getLogger(__name__)

PLAN_INFO, PLAN_IMAGE = "floor_info.json", "floor_image.png"
WAYPOINT_SIGMA = 0.7
"""Metres on each axis. A surveyor taps a waypoint on a map while walking."""
_AXES = {"x": 2, "y": 3, "z": 4}
_RECORDS_BY_TYPE = {  # the table, and its columns' places in the line
    "TYPE_ACCELEROMETER": ("accelerometer", _AXES),
    "TYPE_GYROSCOPE": ("gyroscope", _AXES),
    "TYPE_MAGNETIC_FIELD": ("magnetometer", _AXES),
    "TYPE_ROTATION_VECTOR": ("orientation", _AXES),
    "TYPE_WAYPOINT": ("truth", {"x": 2, "y": 3}),
    "TYPE_WIFI": ("wifi", {"ap": 3, "rssi": 4, "seen": 6}),
    "TYPE_BEACON": ("beacons", {"beacon": 8, "rssi": 6}),  # by address, as many share one UUID, major and minor
}
_TEXT = ("ap", "beacon")
_NOT_NEEDED = re.compile(r"TYPE_(\w+_UNCALIBRATED|\w+_ACCURACY_CHANGED|BLUE|BLU4|DIST[12])")
_FLOOR_WORDS = {"G": 0, "GF": 0, "B": -1, "BF": -1}
_JOINED = re.compile(rb"\tTYPE_(?<=[^\n](\d{13})\tTYPE_)")  # a search for a literal first is many times quicker
_SAME_READING_MS = 2  # the last-seen time is converted anew for each scan, and wavers
_SAME_CLOCK_SECONDS = 7 * 86400


def find(path: Path, head: bytes) -> Path | None:
    return path if re.search(rb"^\d{13}\tTYPE_[A-Z]|\A#\tstartTime:", head, re.MULTILINE) else None


def read(path: Path) -> Log:
    data = read_text(path)
    header = dict(re.findall(r"\t(SiteID|FloorName):([^\t\n]*)", data[:4096].decode(errors="replace")))
    lines = Lines(broken_at(data, [record.start(1) for record in _JOINED.finditer(data)]), "\t", (0, 1, 2, 3, 4, 6, 8))
    skipped: Counter[str] = Counter()
    typed = lines[1].str.starts_with("TYPE_").eq_missing(True)
    strays = zip(lines[0].filter(~typed), lines[1].filter(~typed), strict=True)
    skipped[DAMAGED] = sum(1 for a, b in strays if (text := (a or b or "").strip()) and not text.startswith("#"))
    counts = dict(lines[1].filter(typed).value_counts().rows())
    unread = counts.keys() - _RECORDS_BY_TYPE.keys()
    spare = {kind for kind in unread if kind.removesuffix("_UNCALIBRATED") in counts.keys() - unread}
    skipped[UNKNOWN] = sum(counts[kind] for kind in unread if not _NOT_NEEDED.fullmatch(kind))

    tables = {}
    for kind, (name, places) in _RECORDS_BY_TYPE.items():
        rows = lines[1] == kind
        columns = {c: lines[p].filter(rows) if c in _TEXT else lines.numbers(p, rows) for c, p in places.items()}
        tables[name] = pl.DataFrame({"t": pl.Series(lines.numbers(0, rows).to_numpy() / 1000)} | columns)
    # A line that lost its first digits still begins with a number.
    times = np.concatenate([table["t"].to_numpy() for table in tables.values()])
    usual = np.median(times[np.isfinite(times)]) if np.isfinite(times).any() else 0.0
    for name, table in tables.items():
        tables[name] = kept(table, np.abs(table["t"].to_numpy() - usual) < _SAME_CLOCK_SECONDS, DAMAGED, skipped)
    floor = floor_number(floor_name := header.get("FloorName", "").strip())
    tables["truth"] = tables["truth"].with_columns(floor=pl.lit(floor, pl.Int32), sigma=WAYPOINT_SIGMA)
    tables["wifi"] = _fresh_readings(tables["wifi"], skipped)
    return Log(tables, skipped, header.get("SiteID"), (floor_name, floor) if floor_name else None, unread, spare)


def floor_number(name: str) -> int | None:
    """The ground floor (F1, 1F, L1, G) is 0, and the one below it (B1, LG1, BF) is -1."""
    match = re.fullmatch(r"(F|L|B|LG)(\d{1,3})|(\d{1,3})([FB])", name := name.strip().upper())
    if not match:
        return _FLOOR_WORDS.get(name)
    level = int(match[2] or match[3])
    return level - 1 if (match[1] or match[4]) in ("F", "L") else -level


def floor_size(path: Path) -> tuple[float, float]:
    """The width and height in metres that a floor_info.json gives."""
    with suppress(KeyError, TypeError, OverflowError):
        size = read_json(path)["map_info"]
        if 0 < size["width"] < 1e6 and 0 < size["height"] < 1e6:
            return float(size["width"]), float(size["height"])
    raise InputError('needs "map_info" with a "width" and a "height" in metres, as numbers above 0', path)


def read_floor_plan(folder: Path) -> FloorPlan | None:
    """The plan that lies beside a floor's logs. It is only drawn, so a bad one costs a warning."""
    with suppress(InputError):
        if (png := read_bytes(folder / PLAN_IMAGE)).startswith(b"\x89PNG"):
            return FloorPlan(png, *floor_size(folder / PLAN_INFO))
    logger.warning("The floor plan in %s cannot be read from %s and %s: left out", folder.name, PLAN_INFO, PLAN_IMAGE)
    return None


def _fresh_readings(wifi: pl.DataFrame, skipped: Counter[str]) -> pl.DataFrame:
    """Each reading in the first scan that reports it, with its age."""
    whole = np.isfinite(wifi["rssi"].to_numpy() + wifi["seen"].to_numpy()) & wifi["ap"].is_not_null().to_numpy()
    wifi = kept(wifi, whole, DAMAGED, skipped)
    ap = wifi["ap"].hash().to_numpy()
    t = wifi["t"].to_numpy()
    seen = wifi["seen"].to_numpy()
    order = np.lexsort((t, ap))
    fresh = np.ones(wifi.height, bool)
    fresh[order[1:]] = (np.diff(ap[order]) != 0) | (np.abs(np.diff(seen[order])) > _SAME_READING_MS)
    age = pl.Series(np.maximum(t - seen / 1000, 0).round(3))
    return kept(wifi.select("t", "ap", "rssi", age=age), fresh, CACHED, skipped)
