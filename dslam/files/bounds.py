"""What values a measurement can have. A table outside these bounds is refused; a log's record is left out."""

from collections.abc import Collection
from typing import NamedTuple

import polars as pl

NO_RSS = "readings with RSS 127, which means none"


class Bound(NamedTuple):
    low: float
    high: float
    unit: str = ""


_POSITION = Bound(-1e8, 1e8, "metres")
_VARIANCE = Bound(0, 1e30, "square metres")
_FLOOR = Bound(-1000, 1000, "floors")
_BY_COLUMN = {
    "t": Bound(-1e11, 1e11, "seconds"),
    "x": _POSITION,
    "y": _POSITION,
    "sigma": Bound(0, 1e6, "metres"),
    "var_x": _VARIANCE,
    "var_y": _VARIANCE,
    "cov_xy": Bound(-1e30, 1e30, "square metres"),
    "floor": _FLOOR,
    "change": _FLOOR,
    "sightings": Bound(0, 2e9),
    "length": Bound(0, 20, "metres"),
    "heading": Bound(-1e6, 1e6, "radians"),
    "rssi": Bound(-150, 20, "dBm"),
    "age": Bound(0, 1e10, "seconds"),
    "distance": Bound(-10, 1e4, "metres"),  # RTT and UWB report small negative ranges up close
    "pressure": Bound(250, 1200, "hPa"),
    "lat": Bound(-90, 90, "degrees"),
    "lon": Bound(-180, 180, "degrees"),
    "accuracy": Bound(0, 1e8, "metres"),
}
_BY_TABLE = {
    "accelerometer": Bound(-500, 500, "m/s²"),
    "gyroscope": Bound(-80, 80, "rad/s"),
    "magnetometer": Bound(-1e4, 1e4, "µT"),
    "magnetic_field": Bound(-2e4, 2e4, "µT"),
    "orientation": Bound(-1.01, 1.01, "parts of a unit quaternion"),
}


def bound(table: str, column: str) -> Bound:
    return _BY_TABLE[table] if table in _BY_TABLE and column != "t" else _BY_COLUMN[column]


def possible(name: str, table: pl.DataFrame, optional: Collection[str]) -> pl.Expr:
    """Whether a row has all that it needs, within bounds. NaN is outside all bounds."""
    tests = []
    for column, dtype in table.schema.items():
        value = pl.col(column)
        test = value.str.len_bytes() > 0 if dtype == pl.String else value.is_between(*bound(name, column)[:2])
        tests.append(test.fill_null(column in optional))
    return pl.all_horizontal(tests)
