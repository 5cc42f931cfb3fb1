"""Logs of the GetSensorData app, used in the IPIN competitions: as text, or as MATLAB arrays of the same records."""

import logging
import re
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files import limits
from dslam.files.text import read_bytes, read_text
from dslam.logs.log import CACHED, DAMAGED, UNKNOWN, Log, in_scans, number, split_fields, with_scalar_part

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
_KNOWN = "ACCE|GYRO|MAGN|AHRS|PRES|GNSS|POSI|WIFI|BLE4|BLUE|LIGH|PROX|HUMI|TEMP|SOUN|RFID|IMUX|IMUL|IMUI"
_JOINED = re.compile(rf";(?<=[^\n;](?:{_KNOWN});)(?=\d+\.\d+;)".encode())
_FIELDS = 12
_ADDRESS = r"(?:[0-9A-Fa-f]{2}:){5}[0-9A-Fa-f]{2}"
_MATLAB = b"MATLAB 5.0 MAT-file"
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_ZONE_HOURS = {"GMT": 0, "UTC": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_LONGEST_DELAY = 1.0  # seconds that a sample may be dated before the app received it
_DELAY_WINDOW = 1000  # samples


def find(path: Path, head: bytes) -> Path | None:
    if head.startswith(_MATLAB):
        return path if any(name == "Acce" for name, *_ in _matlab("whosmat", path)) else None
    return path if re.search(rb"^%.*GetSensorData|^(ACCE|GYRO|MAGN);[\d.]+;[\d.]+;", head, re.MULTILINE) else None


def read(path: Path) -> Log:
    skipped: Counter[str] = Counter()
    if read_bytes(path, len(_MATLAB)) == _MATLAB:
        tables = _from_matlab(path)
        opened = _opening_by_gps(tables["gps"])
    else:
        data = read_text(path)
        tables = _from_text(data, skipped)
        opened = _creation_date(data[:4096].decode(errors="replace")) or _opening_by_gps(tables["gps"])
    if opened is None:
        logger.warning("%s has neither a readable creation date nor a GPS fix: its clock starts at 0", path.name)

    tables = {name: _evenly_timed(table) if "sensor_t" in table.columns else table for name, table in tables.items()}
    tables["orientation"] = with_scalar_part(tables["orientation"])
    tables["wifi"] = _fresh_readings(tables["wifi"], skipped)
    fixes = tables["gps"].unique(("fix_t", "lat", "lon", "accuracy"), keep="first", maintain_order=True)
    skipped["repeated GPS fixes"] += tables["gps"].height - fixes.height
    tables["gps"] = fixes.drop("fix_t")
    # A mark made without a map has the position 0, 0.
    placed = tables["truth"].filter(pl.col("lat").ne_missing(0) | pl.col("lon").ne_missing(0))
    skipped["marks without a position"] += tables["truth"].height - placed.height
    tables["truth"] = placed
    return Log({name: table.with_columns(pl.col("t") + (opened or 0.0)) for name, table in tables.items()}, skipped)


def _from_text(data: bytes, skipped: Counter[str]) -> dict[str, pl.DataFrame]:
    lines = split_fields(_unjoin(data), ";", _FIELDS).filter(~pl.col("0").str.starts_with("%"))
    for kind, count in lines["0"].value_counts().rows():
        if not re.fullmatch(_KNOWN, kind):
            skipped[UNKNOWN if re.fullmatch(r"[A-Z][A-Z0-9]{3}", kind) else DAMAGED] += count

    def records(kind: str, columns: dict[str, pl.Expr]) -> pl.LazyFrame:
        return lines.lazy().filter(pl.col("0") == kind).select(**columns)

    queries = {
        name: records(kind, {column: number(place) for column, place in places.items()})
        for name, (kind, places) in _NUMERIC.items()
    }
    # A network's name may hold semicolons, and early versions of the app wrote no frequency.
    line = pl.concat_str(pl.all(), separator=";", ignore_nulls=True)
    network = line.str.extract_groups(rf";({_ADDRESS});(?:\d+;)?(-\d+|127)$").struct
    queries["wifi"] = records("WIFI", {"t": number(1), "seen": number(2), "ap": network[0], "rssi": number(network[1])})
    by_address = pl.col("3").str.contains(_ADDRESS)  # early versions wrote major; minor; RSS
    beacon = pl.when(by_address).then(pl.col("3")).otherwise(pl.col("2") + "-" + pl.col("3"))
    queries["beacons"] = records("BLE4", {"t": number(1), "beacon": beacon, "rssi": number(4)})
    return dict(zip(queries, pl.collect_all(queries.values()), strict=True))


def _unjoin(data: bytes) -> bytes:
    """Give a line of its own to each record that was written on to the end of another."""
    if not pl.Series([data.decode(errors="replace")]).str.contains(rf"[^\n;'](?:{_KNOWN});\d").item():
        return data  # Python's search is some twenty times slower
    cuts = [match.start() - 4 for match in _JOINED.finditer(data)]
    return b"\n".join(data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True))


def _matlab(function: str, path: Path, **options: Any) -> Any:
    import scipy.io  # slow to import, and seldom needed

    try:
        return getattr(scipy.io, function)(path, **options)
    except Exception as error:  # SciPy raises a dozen kinds on a damaged file
        raise InputError(f"cannot be read as a MATLAB file: {error}", path) from error


def _from_matlab(path: Path) -> dict[str, pl.DataFrame]:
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
        raise InputError(f"its arrays do not have the columns of GetSensorData records: {error}", path) from error
    return tables | {"wifi": tables["wifi"].with_columns(seen=pl.lit(None, pl.Float64))}


def _creation_date(header: str) -> float | None:
    """Java's date text, which is English in every locale: Wed Jun 14 11:47:17 GMT+02:00 2023."""
    pattern = r"Date of creation:\s*\w+ (\w+) +(\d+) (\d+):(\d+):(\d+) ([A-Z]+)(?:([+-])(\d\d):?(\d\d))? (\d{4})"
    if not (match := re.search(pattern, header)):
        return None
    month, day, hour, minute, second, zone, sign, hours, minutes, year = match.groups()
    try:
        local = datetime(int(year), _MONTHS.index(month) + 1, int(day), int(hour), int(minute), int(second), tzinfo=UTC)
        offset = int(f"{sign}1") * (int(hours) * 3600 + int(minutes) * 60) if sign else _ZONE_HOURS[zone] * 3600
    except (KeyError, ValueError):
        return None
    return local.timestamp() - offset


def _opening_by_gps(gps: pl.DataFrame) -> float | None:
    """Without a date, the Unix time of the first fix dates the log."""
    fixes = gps.filter(pl.col("fix_t").is_between(1e9, 1e10), pl.col("t").is_finite()).sort("t")
    return float(round(fixes["fix_t"][0] - fixes["t"][0])) if fixes.height else None


def _evenly_timed(table: pl.DataFrame) -> pl.DataFrame:
    """Samples reach the app in bursts. Date each by the sensor's even clock, set by the least delay seen lately."""
    delay = pl.col("t") - pl.col("sensor_t")
    excess = delay - delay.rolling_min(_DELAY_WINDOW, min_samples=1)
    even = pl.col("t") - pl.when(excess <= _LONGEST_DELAY).then(excess).otherwise(0.0)
    ordered = table.sort("t", "sensor_t").filter(pl.struct("t", "sensor_t").is_first_distinct())
    return ordered.with_columns(t=even.round(6)).drop("sensor_t")


def _fresh_readings(wifi: pl.DataFrame, skipped: Counter[str]) -> pl.DataFrame:
    """Each reading once, with its age."""
    wifi = in_scans(wifi)
    fresh = wifi.filter((pl.col("seen").fill_null(0) == 0) | pl.struct("ap", "seen", "rssi").is_first_distinct())
    skipped[CACHED] += wifi.height - fresh.height
    # `seen` counts from the phone's boot, so the scan's newest reading stands for the scan's time.
    return fresh.select("t", "ap", "rssi", age=(pl.col("seen").max().over("t") - pl.col("seen")).round(3))
