"""What values a measurement can have. A table outside these bounds is refused; a log's record is left out."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool

from dslam.schema import BUILT_IN, TABLES

NO_RSS = "readings with RSS 0 or 127, which mean none"
UNMEASURED = (0.0, 127.0)
"""The levels that iOS and Android give for what they cannot measure."""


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
    "sigma_along": Bound(0, 1e4, "metres"),
    "sigma_across": Bound(0, 1e4, "metres"),
    "sigma_turn": Bound(0, 7, "radians"),  # at π the heading is as good as lost
    "var_x": _VARIANCE,
    "var_y": _VARIANCE,
    "cov_xy": Bound(-1e30, 1e30, "square metres"),
    "floor": _FLOOR,
    "change": _FLOOR,
    "sightings": Bound(0, 2e9),
    "length": Bound(-0.2, 20, "metres"),  # an odometer at rest wavers around zero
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
    """Of a registered factor's columns, nothing is known but that they must fit float32."""
    if table not in BUILT_IN and table in TABLES and column != "t":
        return Bound(-1e12, 1e12)
    return _BY_TABLE[table] if table in _BY_TABLE and column != "t" else _BY_COLUMN[column]


def possible(name: str, table: pl.DataFrame, optional: Collection[str]) -> Bool[np.ndarray, " rows"]:
    """Whether each row has all that it needs, within bounds. NaN is outside all bounds."""
    good = np.ones(table.height, bool)
    for column in table:
        if column.dtype == pl.String:
            passes = (column != "").to_numpy().astype(bool)  # null becomes False
        else:
            values = column.to_numpy()
            low, high, _ = bound(name, column.name)
            passes = (low <= values) & (values <= high) & (values != 0 if column.name == "rssi" else True)
        good &= passes | column.is_null().to_numpy() if column.name in optional and column.has_nulls() else passes
    return good
