"""CSV exports of the phyphox app, in any of its dialects. It gives Android's signs and units on iOS too."""

import logging
import re
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files import values
from dslam.files.cells import LINE, header_names, read_cells
from dslam.files.text import read_head
from dslam.logs.log import DAMAGED, STALE, Log, kept, report_no_gravity, with_gravity

logger = logging.getLogger(__name__)

# Experiments name their columns freely: "Acceleration x (m/s^2)", "X (m/s^2)", "gyrX (rad/s)". The unit tells most.
_TIME = re.compile(r"(time|t) \(s\)")
_AXIS = re.compile(r"(?P<label>.*?)(?P<axis>[xyz]) \((?P<unit>m/s\^2|m/s²|rad/s|.{1,2}t)\)")
_SCALARS = {
    ("barometer", "pressure"): re.compile(r".*\(hpa\)"),
    ("gps", "lat"): re.compile(r"latitude \(.*\)"),
    ("gps", "lon"): re.compile(r"longitude \(.*\)"),
    ("gps", "accuracy"): re.compile(r"horizontal accuracy \(m\)"),
}
_WIDTH = {"barometer": 1}
_SET_NAME = re.compile(
    r"(?i)raw data|(linear )?accelero?(meter|ation)|gravity|gyroscope|magnetometer|pressure|barometer|location"
)


def find(path: Path, head: bytes) -> Path | None:
    if not _header(path, head):
        return None
    # A zip export has one file for each sensor; a single-file export has the name that its owner gave it.
    return path.parent if _SET_NAME.fullmatch(path.stem) or (path.parent / "meta").is_dir() else path


def read(path: Path) -> Log:
    skipped: Counter[str] = Counter()
    files = [file for file in sorted(path.iterdir()) if file.is_file()] if path.is_dir() else [path]
    tables: dict[str, pl.DataFrame] = {}
    for file in files:
        if find(file, head := read_head(file)) == path:
            tables = _read_set(file, _header(file, head), skipped) | tables
    linear, gravity = tables.pop("linear", None), tables.pop("gravity", None)
    if "accelerometer" not in tables and linear is not None:
        if gravity is None:
            report_no_gravity(tables, path, 'record "Acceleration with g"')
        else:
            tables["accelerometer"] = with_gravity(linear, gravity)

    if "gps" in tables:  # the last known position comes first, with the time at which it was found
        tables["gps"] = kept(tables["gps"], ~(tables["gps"]["t"].to_numpy() < 0), STALE, skipped)
    starts = _starts(path / "meta" / "time.csv")
    if starts is None:
        logger.warning("%s has no meta/time.csv: its clock starts at 0, and is not shared with other logs", path.name)
        return Log(tables, skipped)
    return Log({name: table.with_columns(t=_unix(table["t"], starts)) for name, table in tables.items()}, skipped)


def _header(path: Path, head: bytes) -> list[str]:
    if b" (s)" not in head[:2048].lower():
        return []
    usable = (names for names in header_names(head) if any(map(_TIME.fullmatch, names)) and _layout(path, names))
    return next((names for names in usable if "user" not in names), [])


def _layout(path: Path, names: list[str]) -> dict[str, dict[str, str]]:
    """For each sensor that the file has in full, our column names and the file's."""
    layout: dict[str, dict[str, str]] = {}
    for name in names:
        if match := _AXIS.fullmatch(name):
            layout.setdefault(_sensor(match["label"], match["unit"], path), {}).setdefault(match["axis"], name)
        for (sensor, column), pattern in _SCALARS.items():
            if pattern.fullmatch(name):
                layout.setdefault(sensor, {}).setdefault(column, name)
    return {sensor: columns for sensor, columns in layout.items() if len(columns) == _WIDTH.get(sensor, 3)}


def _sensor(label: str, unit: str, path: Path) -> str:
    if not unit.startswith("m/s"):
        return "gyroscope" if unit == "rad/s" else "magnetometer"
    words = f"{label} {path.stem.lower() if _SET_NAME.fullmatch(path.stem) else ''}"
    return "linear" if "lin" in words else "gravity" if "grav" in words else "accelerometer"


def _read_set(path: Path, header: list[str], skipped: Counter[str]) -> dict[str, pl.DataFrame]:
    time = next(filter(_TIME.fullmatch, header))
    cells = read_cells(path, [time], lenient=True)
    skipped[DAMAGED] += cells.damaged
    layout = _layout(path, [name for name in cells.frame.columns if name != LINE])
    parsed = values.numbers(cells, [time, *(name for columns in layout.values() for name in columns.values())])
    parsed = parsed.fill_nan(None)  # what the app pads short columns with
    return {
        sensor: parsed.select(t=pl.col(time), **{ours: pl.col(theirs) for ours, theirs in columns.items()})
        for sensor, columns in layout.items()
    }


def _starts(path: Path) -> pl.DataFrame | None:
    """The experiment time and Unix time of each press of the start button."""
    if not path.is_file():
        return None
    cells = read_cells(path, ["event", "experiment time", "system time"], lenient=True)
    times = values.numbers(cells, ["experiment time", "system time"])
    starts = times.filter(cells.frame["event"].str.to_uppercase() == "START").drop_nulls().sort("system time")
    if starts.is_empty():
        raise InputError("has no readable START event", path)
    return starts


def _unix(t: pl.Series, starts: pl.DataFrame) -> pl.Series:
    """Experiment time stands still during a pause, so each stretch has an offset of its own."""
    experiment, system = starts.to_numpy().T
    stretch = np.maximum(np.searchsorted(experiment, t.to_numpy(), side="right") - 1, 0)
    return t + pl.Series((system - experiment)[stretch])
