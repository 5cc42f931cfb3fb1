"""Exports of the phyphox app, as Excel or any dialect of CSV. It gives Android's signs and units on iOS too."""

import logging
import re
from pathlib import Path

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files.cells import LINE, header_names, read_cells
from dslam.files.text import in_any_case, read_head
from dslam.logs.columns import PARTS
from dslam.logs.log import DAMAGED, STALE, Log, kept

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
_DERIVED = re.compile(r"abs|height|altitude|velocity|speed|direction|distance|vertical accuracy|satellites")
_CLOCK_SHEET = "Metadata Time.csv"
EXCEL_SHEETS = (_CLOCK_SHEET, "Metadata Device.csv")
SET_NAME = re.compile(
    r"(?i)raw data|(linear )?accelero?(meter|ation)|gravity|gyroscope|magnetometer|pressure|barometer|location"
)


def find(path: Path, head: bytes) -> Path | None:
    if not _header(path, head):
        return None
    # A zip export has one file for each sensor; a single-file export has the name that its owner gave it.
    described = (path.parent / "meta").is_dir() or (path.parent / _CLOCK_SHEET).is_file()
    return path.parent if SET_NAME.fullmatch(path.stem) or described else path


def read(path: Path) -> Log:
    tables: dict[str, pl.DataFrame] = {}
    log = Log(tables)
    for file in [file for file in sorted(path.iterdir()) if file.is_file()] if path.is_dir() else [path]:
        if not file.name.startswith(".") and find(file, head := read_head(file)) == path:
            with log.part():
                _read_set(file, _header(file, head), log)
    log.add_gravity(path, 'record "Acceleration with g"')
    if "gps" in tables:  # the last known position comes first, with the time at which it was found, or with 0
        tables["gps"] = kept(tables["gps"], ~(tables["gps"]["t"].to_numpy() <= 0), STALE, log.skipped)
    with log.part():
        if (starts := _starts(path)) is not None:
            tables |= {name: table.with_columns(t=_unix(table["t"], starts)) for name, table in tables.items()}
            return log
    logger.warning("%s has no start time: its clock starts at 0, and is not shared with other logs", path.name)
    return log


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
    return {sensor: columns for sensor, columns in layout.items() if len(columns) == len(PARTS[sensor])}


def _sensor(label: str, unit: str, path: Path) -> str:
    if not unit.startswith("m/s"):
        return "gyroscope" if unit == "rad/s" else "magnetometer"
    words = f"{label} {path.stem.lower() if SET_NAME.fullmatch(path.stem) else ''}"
    return "linear" if "lin" in words else "gravity" if "grav" in words else "accelerometer"


def _read_set(path: Path, header: list[str], log: Log) -> None:
    time = next(filter(_TIME.fullmatch, header))
    cells = read_cells(path, [time], lenient=True)
    log.skipped[DAMAGED] += cells.damaged
    layout = _layout(path, [name for name in cells.frame.columns if name != LINE])
    used = [time, *(name for columns in layout.values() for name in columns.values())]
    log.unread |= {name for name in cells.frame.columns if name not in (LINE, *used) and not _DERIVED.match(name)}
    parsed = cells.numbers(used).fill_nan(None)  # what the app pads short columns with
    for sensor, columns in layout.items():
        if sensor in log.tables:
            log.unread.add(f"a second {sensor} in {path.name}")
        else:
            log.tables[sensor] = parsed.select(t=time, **columns)


def _starts(export: Path) -> pl.DataFrame | None:
    """The experiment time and Unix time of each press of the start button."""
    places = in_any_case(export / "meta" / "time.csv"), export / _CLOCK_SHEET
    if not (path := next(filter(Path.is_file, places), None)):
        return None
    cells = read_cells(path, ["event", "experiment time", "system time"], lenient=True)
    times = cells.numbers(["experiment time", "system time"])
    events = cells.frame["event"].str.to_uppercase()
    # A START that was passed over would shift all its samples by the length of a pause.
    cells.refuse(~events.is_in(["START", "PAUSE", "CLEAR"]).fill_null(False), "event", ", not START or PAUSE")
    for column in times:
        cells.refuse((events == "START") & ~column.is_between(0, 1e11).fill_null(False), column.name, ", not seconds")
    starts = times.filter(events == "START").sort("system time")
    if starts.is_empty():
        raise InputError("has no readable START event", path)
    return starts


def _unix(t: pl.Series, starts: pl.DataFrame) -> pl.Series:
    """Experiment time stands still during a pause, so each stretch has an offset of its own."""
    experiment, system = starts.to_numpy().T
    stretch = np.maximum(np.searchsorted(experiment, t.to_numpy(), side="right") - 1, 0)
    return t + pl.Series((system - experiment)[stretch])
