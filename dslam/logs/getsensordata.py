"""Logs of the GetSensorData app, used in the IPIN competitions: as text, or as MATLAB arrays of the same records."""

import logging
import re
from collections import Counter
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool

from dslam.errors import InputError
from dslam.files import limits
from dslam.files.order import in_time_order
from dslam.files.tables import without_duplicates
from dslam.files.text import read_bytes, read_text
from dslam.logs.lines import Lines, broken_at
from dslam.logs.log import CACHED, DAMAGED, REPEATED, STALE, STALE_SECONDS, UNKNOWN, Log, in_scans, kept

logger = logging.getLogger(__name__)

# Each table's record type, and its columns' places after the type. MATLAB arrays have them in the same places.
_NUMERIC = {
    "accelerometer": ("ACCE", {"t": 1, "sensor_t": 2, "x": 3, "y": 4, "z": 5}),
    "gyroscope": ("GYRO", {"t": 1, "sensor_t": 2, "x": 3, "y": 4, "z": 5}),
    "magnetometer": ("MAGN", {"t": 1, "sensor_t": 2, "x": 3, "y": 4, "z": 5}),
    "orientation": ("AHRS", {"t": 1, "sensor_t": 2, "x": 6, "y": 7, "z": 8}),
    "barometer": ("PRES", {"t": 1, "sensor_t": 2, "pressure": 3}),
    "gps": ("GNSS", {"t": 1, "fix_t": 2, "lat": 3, "lon": 4, "accuracy": 7}),
    "truth": ("POSI", {"t": 1, "lat": 3, "lon": 4, "floor": 5}),
}
_READ = {kind for kind, _ in _NUMERIC.values()} | {"WIFI", "BLE4"}
_KNOWN = "ACCE|GYRO|MAGN|AHRS|PRES|GNSS|POSI|WIFI|BLE4|BLUE|LIGH|PROX|HUMI|TEMP|SOUN|RFID|IMUX|IMUL|IMUI"
_RECORD = re.compile(rf"(?:{_KNOWN});\d+\.\d+;".encode())
_TYPE_CODES = np.frombuffer(_KNOWN.replace("|", "").encode(), np.uint32)
_FIELDS = 10
_NETWORK = r";((?:[0-9A-Fa-f]{2}:){5}[0-9A-Fa-f]{2});(?:[0-9]+;)?(-[0-9]+|127) *$"
_MATLAB = b"MATLAB 5.0 MAT-file"
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_ZONES = {  # hours ahead of UTC, for the names that mean one zone only
    -8: "PST", -7: "PDT MST", -6: "MDT", -5: "EST", -4: "EDT", -3: "BRT", 0: "GMT UTC WET", 1: "CET WEST BST",
    2: "CEST EET", 3: "EEST MSK", 8: "HKT SGT AWST", 9: "JST KST", 10: "AEST", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
_ZONE_HOURS = {name: hours for hours, names in _ZONES.items() for name in names.split()}
_LONGEST_DELAY = 1.0  # seconds that a sample may be dated before the app received it
_DELAY_WINDOW = 1000  # samples
_FIRST_SECONDS = 5.0


def find(path: Path, head: bytes) -> Path | None:
    if head.startswith(b"MATLAB 7.3"):
        raise InputError("is a MATLAB file of version 7.3: save it with -v7, or its tables as CSV", path)
    if head.startswith(_MATLAB):
        return path if any(name == "Acce" for name, *_ in _matlab("whosmat", path)) else None
    return path if re.search(rb"^%.*GetSensorData|^(ACCE|GYRO|MAGN);[\d.]+;[\d.]+;", head, re.MULTILINE) else None


def read(path: Path) -> Log:
    skipped: Counter[str] = Counter()
    if read_bytes(path, len(_MATLAB)) == _MATLAB:
        tables, kinds = _from_matlab(path)
        opened = _opening_by_gps(tables["gps"])
    else:
        data = read_text(path)
        tables, kinds = _from_text(data, skipped)
        opened = _opening(data[:4096].decode(errors="replace"), tables["gps"], path)
    if opened is None:
        logger.warning("%s has neither a readable creation date nor a GPS fix: its clock starts at 0", path.name)

    tables |= {name: _evenly_timed(table, skipped) for name, table in tables.items() if "sensor_t" in table.columns}
    tables["wifi"] = _fresh_readings(tables["wifi"], skipped)
    is_new = tables["gps"].select(pl.struct(pl.exclude("t")).is_first_distinct()).to_series().to_numpy()
    fixes = kept(tables["gps"], is_new, "repeated GPS fixes", skipped)
    tables["gps"] = kept(fixes, ~_is_stale(fixes), STALE, skipped).drop("fix_t")
    # A mark made without a map has the position 0, 0.
    placed = (tables["truth"]["lat"].to_numpy() != 0) | (tables["truth"]["lon"].to_numpy() != 0)
    tables["truth"] = kept(tables["truth"], placed, "marks without a position", skipped)
    tables = {name: table.with_columns(t=table["t"] + (opened or 0.0)) for name, table in tables.items()}
    return Log(tables, skipped, unread=kinds - _READ)


def _from_text(data: bytes, skipped: Counter[str]) -> tuple[dict[str, pl.DataFrame], set[str]]:
    """The tables, and all types of record."""
    lines = Lines(_unjoin(data), ";", range(_FIELDS))
    counts = dict(lines[0].drop_nulls().value_counts().rows())
    kinds = {kind for kind in counts if re.fullmatch(r"[A-Z][A-Z0-9]{3}", kind)}
    for kind, count in counts.items():
        if kind.strip() and not kind.startswith("%") and not re.fullmatch(_KNOWN, kind):
            skipped[UNKNOWN if kind in kinds else DAMAGED] += count

    def records(kind: str, places: dict[str, int]) -> pl.DataFrame:
        rows = lines[0] == kind
        return pl.DataFrame({column: lines.numbers(place, rows) for column, place in places.items()})

    tables = {name: records(*layout) for name, layout in _NUMERIC.items()}
    # A network's name may hold semicolons, and early versions of the app wrote no frequency.
    network = lines.joined(lines[0] == "WIFI", ";").str.extract_groups(_NETWORK).struct.unnest()
    heard = {"ap": network["1"], "rssi": network["2"].cast(pl.Float64)}
    tables["wifi"] = records("WIFI", {"t": 1, "seen": 2}).with_columns(**heard)
    kind, address = (lines[place].filter(lines[0] == "BLE4") for place in (2, 3))
    by_address = address.str.contains(":", literal=True)  # early versions wrote major; minor; RSS
    beacon = address.zip_with(by_address.fill_null(False), kind + "-" + address)
    tables["beacons"] = records("BLE4", {"t": 1, "rssi": 4}).with_columns(beacon=beacon)
    return tables, kinds


def _unjoin(data: bytes) -> bytes:
    """Give a line of its own to each record that was written on to the end of another."""
    text = np.frombuffer(data, np.uint8)
    # Sifting by a letter three places before a semicolon is far quicker than searching for the pattern.
    pair = text[5:] == ord(";")
    pair &= text[2:-3] >= ord("A")
    starts = np.flatnonzero(pair) + 1
    starts = starts[text[starts - 1] != ord("\n")]
    suspects = starts[np.isin(text[starts[:, None] + np.arange(4)].view(np.uint32)[:, 0], _TYPE_CODES)]
    return broken_at(data, [at for at in suspects.tolist() if data[at - 1] != ord(";") and _RECORD.match(data, at)])


def _matlab(function: str, path: Path, **options: Any) -> Any:
    import scipy.io  # slow to import, and seldom needed

    try:
        return getattr(scipy.io, function)(path, **options)
    except Exception as error:  # SciPy raises a dozen kinds on a damaged file
        cause = "is a damaged or cut-off MATLAB file"
        with suppress(Exception):  # objects can be loaded, though not listed or understood
            if any(isinstance(value, scipy.io.matlab.MatlabOpaque) for value in scipy.io.loadmat(path).values()):
                cause = "holds MATLAB timetables or other objects: save them as CSV, with writetimetable"
        raise InputError(cause, path) from error


def _from_matlab(path: Path) -> tuple[dict[str, pl.DataFrame], set[str]]:
    size = sum(8 * int(np.prod(shape, dtype=float)) for _, shape, _ in _matlab("whosmat", path))
    limits.check_bytes(size, limits.FILE_BYTES, "the unpacked file", path)
    arrays = _matlab("loadmat", path)

    def records(kind: str, places: dict[str, int]) -> pl.DataFrame:
        array = arrays.get(kind.capitalize(), np.empty(0))
        columns = {}
        for column, place in places.items():
            values = array[:, place - 1] if array.size else np.empty(0)
            if values.dtype == object:
                values = np.array([cell.item() for cell in values])
            columns[column] = values.astype(str if column in ("ap", "beacon") else float)
        return pl.DataFrame(columns)

    try:
        layouts = _NUMERIC | {"wifi": ("WIFI", {"t": 1, "ap": 2, "rssi": 4})}
        layouts["beacons"] = ("BLE4", {"t": 1, "beacon": 2, "rssi": 3})
        if np.shape(arrays.get("Posi"))[1:] == (4,):  # without the counter
            layouts["truth"] = ("POSI", {"t": 1, "lat": 2, "lon": 3, "floor": 4})
        tables = {name: records(*layout) for name, layout in layouts.items()}
    except (IndexError, TypeError, ValueError) as error:
        raise InputError("its arrays do not have the columns of GetSensorData records", path) from error
    kinds = {name.upper() for name, array in arrays.items() if not name.startswith("_") and np.size(array)}
    return tables | {"wifi": tables["wifi"].with_columns(seen=pl.lit(None, pl.Float64))}, kinds


def _opening(header: str, gps: pl.DataFrame, path: Path) -> float | None:
    """From Java's date text, which is English in every locale: Wed Jun 14 11:47:17 GMT+02:00 2023."""
    pattern = r"Date of creation:\s*\w+ (\w+) +(\d+ \d+:\d+:\d+) ([A-Z]+)([+-]\d\d:?\d\d)? (\d{4})"
    try:
        month, time, zone, offset, year = re.findall(pattern, header)[0]
        local = datetime.strptime(f"{year} {_MONTHS.index(month) + 1} {time} {offset or 'Z'}", "%Y %m %d %H:%M:%S %z")
    except (IndexError, ValueError):
        return _opening_by_gps(gps)
    if offset:
        return local.timestamp()
    if zone in _ZONE_HOURS:
        return local.timestamp() - _ZONE_HOURS[zone] * 3600
    if (by_gps := _opening_by_gps(gps)) is not None:  # zones differ by quarters of an hour
        return local.timestamp() - 900 * round((local.timestamp() - by_gps) / 900)
    logger.warning("%s: the time zone %s is unknown or has several meanings, and is read as UTC", path.name, zone)
    return local.timestamp()


def _opening_by_gps(gps: pl.DataFrame) -> float | None:
    """Without a date, the Unix time of the first fresh fix dates the log."""
    fixes = gps.filter(pl.col("fix_t").is_between(1e9, 1e10), pl.col("t").is_finite()).sort("t")
    fixes = fixes.filter(~_is_stale(fixes))
    return float(round(fixes["fix_t"][0] - fixes["t"][0])) if fixes.height else None


def _is_stale(fixes: pl.DataFrame) -> Bool[np.ndarray, " fixes"]:
    """The app begins with the last known position, whose own time lags far more than that of the next fixes."""
    t = fixes["t"].to_numpy()
    early = t < _FIRST_SECONDS
    opened = fixes["fix_t"].to_numpy() - t
    return early & (opened < np.nanmax(opened[early], initial=-np.inf) - STALE_SECONDS)


def _evenly_timed(table: pl.DataFrame, skipped: Counter[str]) -> pl.DataFrame:
    """Samples reach the app in bursts. Date each by the sensor's even clock, set by the least delay seen lately."""
    table = kept(table, np.isfinite(table["t"].to_numpy() - table["sensor_t"].to_numpy()), DAMAGED, skipped)
    if not ((np.diff(table["t"].to_numpy()) >= 0) & (np.diff(table["sensor_t"].to_numpy()) > 0)).all():
        table = in_time_order(without_duplicates(table, skipped, REPEATED), "sensor_t")
    t = table["t"].to_numpy()
    delay = t - table["sensor_t"].to_numpy()
    excess = delay - pl.Series(delay).rolling_min(_DELAY_WINDOW, min_samples=1).to_numpy()
    even = t - np.where(excess <= _LONGEST_DELAY, excess, 0.0)
    return table.drop("sensor_t").with_columns(t=even.round(6))


def _fresh_readings(wifi: pl.DataFrame, skipped: Counter[str]) -> pl.DataFrame:
    """Each reading once, with its age."""
    wifi = in_scans(wifi)
    fresh = wifi.filter((pl.col("seen").fill_null(0) == 0) | pl.struct("ap", "seen", "rssi").is_first_distinct())
    skipped[CACHED] += wifi.height - fresh.height
    # `seen` counts from the phone's boot, so the scan's newest reading stands for the scan's time.
    return fresh.select("t", "ap", "rssi", age=(pl.col("seen").max().over("t") - pl.col("seen")).round(3))
