"""Exports of the Sensor Logger app: a folder with a CSV file for each sensor, or one JSON array of all records."""

import io
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from dslam.errors import InputError
from dslam.files.cells import header_names, read_cells
from dslam.files.text import parse_json, read_head, read_text
from dslam.logs.log import DAMAGED, STALE, Log, kept, report_no_gravity
from dslam.logs.sensor_logger_records import COLUMNS, TEXT, Sensors, sensor_name, tables_of

_CLOCK = {"t": "time", "elapsed": "seconds_elapsed"}
_METADATA = ("platform", "standardisation")


def find(path: Path, head: bytes) -> Path | None:
    if re.match(rb"\s*\[\s*\{", head):
        ours = re.search(rb'"seconds_elapsed"|"appVersion"|"recording time"|"time": ?"?\d{19}\b', head)
        return path if b'"sensor"' in head and ours else None
    if path.suffix.lower() != ".csv" or not (_is_metadata(head) or _has_columns(head, "time")):
        return None
    if sensor_name(path.stem) in COLUMNS and _has_columns(head, "time", "seconds_elapsed"):
        return path.parent
    # Exports of 2021 have no seconds_elapsed, so only their metadata tells whose they are.
    beside = map(path.with_name, ("Metadata.csv", "metadata.csv", "Metadata.CSV"))
    return path.parent if any(file.is_file() and _is_metadata(read_head(file)) for file in beside) else None


def _has_columns(head: bytes, *wanted: str) -> bool:
    likely = wanted[-1].encode() in head[:2048].lower()
    return likely and any("user" not in names and {*wanted} <= {*names} for names in header_names(head))


def _is_metadata(head: bytes) -> bool:
    return _has_columns(head, "platform", "appversion") or _has_columns(head, "platform", "recording time")


def read(path: Path) -> Log:
    log = Log({})
    sensors, metadata = _from_folder(path, log) if path.is_dir() else _from_json(path, log)
    for name, table in sensors.items():
        # The phone hands over its last known value first, which for a position may be hours old.
        current = kept(table, ~(table["elapsed"].to_numpy() < 0), STALE, log.skipped)
        sensors[name] = current.drop("elapsed").with_columns(pl.col("t") / 1e9)
    sensors = {name: table for name, table in sensors.items() if table.height}
    platform, standardised = (str(metadata.get(key) or "").strip().lower() for key in _METADATA)
    if platform not in ("android", "ios", ""):
        raise InputError(f"its Metadata has the platform {platform!r}, and must have android or ios", path)
    log.tables = tables_of(sensors, platform, standardised == "true", path)
    if "accelerometer" in sensors and "accelerometer" not in log.tables:
        report_no_gravity(log.tables, path, "record Gravity too")

    used = sensors.keys() - {"gravity", "orientation"} | log.tables.keys() & {"orientation"}
    used |= {"gravity"} if "accelerometer" in log.tables else set()
    log.unread = {name for name in log.unread if sensor_name(name) not in {*used, "metadata"}}
    log.spare = {name for name in log.unread if name.lower().removesuffix("uncalibrated") in log.tables}
    return log


def _from_folder(folder: Path, log: Log) -> tuple[Sensors, dict[str, Any]]:
    """The sensors and the metadata. All that has rows is named in `log.unread`."""
    parts = defaultdict(list)
    metadata = {}
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or not path.is_file() or find(path, head := read_head(path)) != folder:
            continue
        with log.part():
            if (name := sensor_name(path.stem)) == "metadata":
                metadata = next(read_cells(path, ["platform"]).frame.iter_rows(named=True), {})
            elif name in COLUMNS:
                parts[name].append(_from_csv(path, name, log))
            if b"\n" in head.strip():
                log.unread.add(path.stem)
    sensors = {name: tables[0] for name, tables in parts.items() if tables}
    if "bluetooth" in sensors:  # there is a file for each device
        sensors["bluetooth"] = pl.concat(parts["bluetooth"]).sort("t", "beacon")
    return sensors, metadata


def _from_csv(path: Path, name: str, log: Log) -> pl.DataFrame:
    columns = _CLOCK | {ours: theirs.lower() for ours, theirs in COLUMNS[name].items()}
    cells = read_cells(path, [theirs for ours, theirs in columns.items() if ours != "elapsed"], lenient=True)
    log.skipped[DAMAGED] += cells.damaged
    numeric = [theirs for ours, theirs in columns.items() if ours not in TEXT and theirs in cells.frame.columns]
    table = cells.frame.with_columns(seconds_elapsed=pl.lit(None, pl.Float64))
    table = table.with_columns(cells.numbers(numeric)).select(**columns)
    # A spreadsheet rounds the nanoseconds to 1.67907E+18, and all samples would fall on one instant.
    rounded = cells.frame["time"].head(1).str.contains(r"(?i)^.{1,13}e\+?18$").any()
    if table["t"].n_unique() < (table.height if rounded else table["elapsed"].n_unique()) / 2:
        raise InputError("its time column has lost digits, as a spreadsheet does: use the app's own export", path)
    return table


def _from_json(path: Path, log: Log) -> tuple[Sensors, dict[str, Any]]:
    data = read_text(path).rstrip()
    if not data.endswith(b"]"):
        data = data[: data.rfind(b"}") + 1] + b"]"
        log.skipped[DAMAGED] += 1
    keys = ["sensor", "time", "seconds_elapsed", *_METADATA, *(k for c in COLUMNS.values() for k in c.values())]
    records = _records(data, dict.fromkeys(keys, pl.String), path)
    records = records.with_columns(pl.col("sensor").str.strip_chars().replace("", None))
    names = {name: sensor_name(name) for name in records["sensor"].drop_nulls().unique()}
    log.unread |= names.keys()
    log.skipped[DAMAGED] += records["sensor"].null_count()
    records = records.with_columns(pl.col("sensor").replace(names))
    sensors = {}
    for name, columns in COLUMNS.items():
        rows = records.filter(pl.col("sensor") == name).select(**(_CLOCK | columns))
        sensors[name] = rows.with_columns(pl.exclude(TEXT).cast(pl.Float64, strict=False))
    return sensors, next(records.filter(pl.col("sensor") == "metadata").iter_rows(named=True), {})


def _records(data: bytes, schema: dict[str, Any], path: Path) -> pl.DataFrame:
    with suppress(pl.exceptions.PolarsError):
        return pl.read_json(io.BytesIO(data), schema=schema)
    rows = parse_json(data, path)  # the standard library forgives more, and names the line
    if not all(isinstance(row, dict) for row in rows):
        raise InputError("is not an array of Sensor Logger records", path)
    columns = {key: [None if row.get(key) is None else str(row[key]) for row in rows] for key in schema}
    return pl.DataFrame(columns, schema)
