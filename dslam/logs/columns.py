"""The columns of any logger's table: their names, clocks and units, and whether their values fit a unit."""

import math
import re
import unicodedata

import numpy as np
import polars as pl
from jaxtyping import Float

from dslam.files.cells import Cells
from dslam.logs.sensor_logger_records import STANDARD_GRAVITY

_FORCE = {"m/s2": 1.0, "g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1000}
UNITS = {  # ours first, and the factors that lead to it
    "t": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
    "accelerometer": _FORCE,
    "linear": _FORCE,
    "gravity": _FORCE,
    "gyroscope": {"rad/s": 1.0, "deg/s": math.pi / 180},
    "magnetometer": {"uT": 1.0, "nT": 1e-3, "gauss": 100.0},
    "barometer": {"hPa": 1.0, "kPa": 10.0, "Pa": 0.01},
    "gps": {"deg": 1.0},
}
PARTS: dict[str, tuple[str, ...]] = dict.fromkeys(UNITS, ("x", "y", "z"))
PARTS |= {"t": ("t",), "barometer": ("pressure",), "gps": ("lat", "lon", "accuracy")}
_USUAL = {  # the range of `_size` for a phone, in our units
    "t": (2e-4, 1.9),
    "accelerometer": (6, 25),
    "gravity": (6, 25),
    "gyroscope": (0, 20),
    "magnetometer": (3, 3000),
    "barometer": (250, 1200),
}
_SPELLINGS = {"^": "", " ": "", "μ": "u", "°": "deg", "dps": "deg/s", "mbar": "hpa", "seconds": "s", "sec": "s"}
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
CLOCK = r"\d:\d\d:\d\d"
_TIME_OF_DAY = r"^(\d\d?):(\d\d):(\d\d(?:\.\d+)?)$"


def plain(name: str, *, unit: bool = False) -> str:
    """A name that is easy to type: "ACCELEROMETER X (m/s²)" is accelerometer_x."""
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name if unit else _BRACKETS.sub("", name)).lower())
    return "_".join(words)


def column_named(wanted: str, header: list[str]) -> str | None:
    """The one column of this name. Its unit may be left out, where that leaves no doubt."""
    for unit in (True, False):
        if len(found := [name for name in header if plain(name, unit=unit) == plain(wanted, unit=True)]) == 1:
            return found[0]
    return None


def unit_named(kind: str, text: str) -> str | None:
    """The key in `UNITS` for any usual spelling."""
    text = unicodedata.normalize("NFKC", text).lower()
    for spelling, ours in _SPELLINGS.items():
        text = text.replace(spelling, ours)
    return next((unit for unit in UNITS[kind] if unit.lower() == text), None)


def unit_in_header(kind: str, name: str) -> str | None:
    return next(filter(None, (unit_named(kind, text) for text in _BRACKETS.findall(name))), None)


def units_that_fit(kind: str, numbers: Float[np.ndarray, "rows parts"]) -> list[str]:
    """The units in which these are the values of a phone. A few rows fit any."""
    numbers = numbers[np.isfinite(numbers).all(1) & numbers.any(1)]
    if kind not in _USUAL or len(numbers) < 10:
        return list(UNITS[kind])
    low, high = _USUAL[kind]
    size = _size(kind, numbers)
    return [unit for unit, factor in UNITS[kind].items() if low <= size * factor <= high]


def _size(kind: str, numbers: Float[np.ndarray, "rows parts"]) -> float:
    if kind == "t":  # the mean interval, as rows may come in bursts
        return float(np.ptp(np.quantile(numbers, [0.1, 0.9])) / (0.8 * (len(numbers) - 1)))
    if kind == "accelerometer":  # gravity is what a mean leaves
        numbers = pl.DataFrame(numbers, orient="row").select(pl.all().rolling_mean(100, min_samples=1)).to_numpy()
    return float(np.quantile(np.linalg.norm(numbers, axis=1), 0.99 if kind == "gyroscope" else 0.5))


def clock_seconds(cells: Cells, column: str) -> pl.Series | None:
    """Unix seconds of dates, or seconds since midnight of times of day. None for a column that has neither."""
    rows = cells.frame[column].str.contains(CLOCK).fill_null(False)  # the others are damaged
    if not rows.any():
        return None
    # Physics Toolbox and AndroSensor write the milliseconds after a third colon.
    text = cells.frame[column].filter(rows)
    parts = text.str.extract_groups(rf"^(.*{CLOCK}):0?(\d{{1,3}})$").struct.unnest()
    text = (parts["1"] + "." + parts["2"].str.zfill(3)).fill_null(text).str.replace(",", ".", literal=True)
    timed = Cells(cells.frame.filter(rows).with_columns(text.alias(column)), cells.path)
    if (seconds := timed.dates(column)) is None:
        of_day = text.str.extract_groups(_TIME_OF_DAY).struct.unnest().cast(pl.Float64).to_numpy() @ [3600, 60, 1]
        timed.refuse(pl.Series(np.isnan(of_day)), column, ", which is no ISO date and no time such as 14:05:09.250")
        seconds = pl.Series(np.unwrap(of_day, period=12 * 3600))  # past midnight, or past noon on a 12-hour clock
    return pl.repeat(None, len(rows), dtype=pl.Float64, eager=True).scatter(rows.arg_true(), seconds)
