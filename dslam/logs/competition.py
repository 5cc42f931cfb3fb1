"""Path files of the Indoor Location Competition 2.0: lines of Unix milliseconds, a type and values, between tabs."""

import logging
import re
from collections import Counter
from pathlib import Path

import polars as pl

from dslam.errors import InputError
from dslam.files.text import read_bytes, read_json, read_text
from dslam.logs.log import CACHED, DAMAGED, UNKNOWN, Log, number, split_fields, with_scalar_part
from dslam.recording import FloorPlan

logger = logging.getLogger(__name__)

PLAN_INFO, PLAN_IMAGE = "floor_info.json", "floor_image.png"
_VECTORS = {
    "accelerometer": "TYPE_ACCELEROMETER",
    "gyroscope": "TYPE_GYROSCOPE",
    "magnetometer": "TYPE_MAGNETIC_FIELD",
    "orientation": "TYPE_ROTATION_VECTOR",
}
_USED = {*_VECTORS.values(), "TYPE_WIFI", "TYPE_BEACON", "TYPE_WAYPOINT"}
_NOT_NEEDED = re.compile(r"TYPE_(\w+_UNCALIBRATED|\w+_ACCURACY_CHANGED|BLUE|BLU4|DIST[12])")
_JOINED = re.compile(rb"\tTYPE_(?<=[^\n]\d{13}\tTYPE_)")
_SAME_READING_MS = 2  # the last-seen time is converted anew for each scan, and wavers
_SAME_CLOCK_SECONDS = 7 * 86400


def find(path: Path, head: bytes) -> Path | None:
    return path if re.search(rb"^\d{13}\tTYPE_[A-Z]|\A#\tstartTime:", head, re.MULTILINE) else None


def read(path: Path) -> Log:
    data = read_text(path)
    header = dict(re.findall(r"\t(SiteID|FloorName):([^\t\n]*)", data[:4096].decode(errors="replace")))
    lines = split_fields(_unjoin(data), "\t", 9).filter(~pl.col("0").str.starts_with("#"))
    lines = lines.with_columns(t=number(0) / 1000)
    # A line that lost its first digits still begins with a number.
    lines = lines.with_columns(t=pl.when((pl.col("t") - pl.col("t").median()).abs() < _SAME_CLOCK_SECONDS).then("t"))

    skipped: Counter[str] = Counter()
    for kind, count in lines["1"].value_counts().rows():
        if not (kind or "").startswith("TYPE_"):
            skipped[DAMAGED] += count
        elif kind not in _USED and not _NOT_NEEDED.fullmatch(kind):
            skipped[UNKNOWN] += count

    def records(kind: str, **columns: pl.Expr) -> pl.LazyFrame:
        return lines.lazy().filter(pl.col("1") == kind).select("t", **columns)

    floor = pl.lit(floor_number(header.get("FloorName", "")), pl.Int32)
    queries = {name: records(kind, x=number(2), y=number(3), z=number(4)) for name, kind in _VECTORS.items()} | {
        "truth": records("TYPE_WAYPOINT", x=number(2), y=number(3), floor=floor),
        "wifi": records("TYPE_WIFI", ap=pl.col("3"), rssi=number(4), seen=number(6)),
        # By address: in these malls many beacons share one UUID, major and minor.
        "beacons": records("TYPE_BEACON", beacon=pl.col("8"), rssi=number(6)),
    }
    tables = dict(zip(queries, pl.collect_all(queries.values()), strict=True))
    tables["orientation"] = with_scalar_part(tables["orientation"])
    tables["wifi"] = _fresh_readings(tables["wifi"], skipped)
    return Log(tables, skipped, header.get("SiteID"))


def floor_number(name: str) -> int | None:
    """The ground floor, F1 or 1F, is 0, and B1 is -1."""
    match = re.fullmatch(r"([FB])(\d{1,3})|(\d{1,3})([FB])", name.strip().upper())
    if not match:
        return None
    level = int(match[2] or match[3])
    return level - 1 if "F" in match[0] else -level


def read_floor_plan(folder: Path) -> FloorPlan | None:
    """The plan that lies beside a floor's logs. It is only drawn, so a bad one costs a warning."""
    try:
        size = read_json(folder / PLAN_INFO)["map_info"]
        plan = FloorPlan(read_bytes(folder / PLAN_IMAGE), float(size["width"]), float(size["height"]))
        if plan.png.startswith(b"\x89PNG") and 0 < plan.width < 1e6 and 0 < plan.height < 1e6:
            return plan
    except (InputError, KeyError, TypeError, ValueError):
        pass
    logger.warning("The floor plan in %s cannot be read from %s and %s: left out", folder.name, PLAN_INFO, PLAN_IMAGE)
    return None


def _unjoin(data: bytes) -> bytes:
    """Give a line of its own to each record that was written on to the end of another."""
    cuts = [match.start() - 13 for match in _JOINED.finditer(data)]
    return b"\n".join(data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True))


def _fresh_readings(wifi: pl.DataFrame, skipped: Counter[str]) -> pl.DataFrame:
    """Each reading in the first scan that reports it, with its age."""
    whole = wifi.drop_nulls()
    by_ap = whole.with_row_index().sort("ap", "t", maintain_order=True)
    cached = (pl.col("ap") == pl.col("ap").shift()) & (pl.col("seen").diff().abs() <= _SAME_READING_MS)
    fresh = by_ap.filter(~cached.fill_null(False)).sort("index")
    skipped.update({DAMAGED: wifi.height - whole.height, CACHED: whole.height - fresh.height})
    return fresh.select("t", "ap", "rssi", age=(pl.col("t") - pl.col("seen") / 1000).clip(0).round(3))
