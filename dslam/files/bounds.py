"""What values a measurement can have. A table outside these bounds is refused; a log's record is left out."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool

from dslam.schema import BUILT_IN, TABLES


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


def is_unmeasured(rssi: np.ndarray) -> Bool[np.ndarray, "*shape"]:
    """iOS gives 0 for a level that it cannot measure, and Android 127."""
    return (rssi == 0) | (rssi == 127)


def measured(table: pl.DataFrame, skipped: Counter[str]) -> pl.DataFrame:
    """Any table without the rows whose radio level stands for none. Those are counted."""
    if "rssi" not in table.columns or not (none := is_unmeasured(table["rssi"].to_numpy())).any():
        return table
    skipped["readings with RSS 0 or 127, which mean none"] += int(none.sum())
    return table.filter(~none)


def within(table: str, column: pl.Series) -> Bool[np.ndarray, " rows"]:
    """Whether each number is a measurement. NaN and null are none."""
    values = column.to_numpy()
    low, high, _ = bound(table, column.name)
    inside = (low <= values) & (values <= high)
    return inside & ~is_unmeasured(values) if column.name == "rssi" else inside


def possible(name: str, table: pl.DataFrame, optional: Collection[str]) -> Bool[np.ndarray, " rows"]:
    """Whether each row has all that it needs, within bounds."""
    good = np.ones(table.height, bool)
    for column in table:
        # A null among the comparisons of text becomes False.
        passes = (column != "").to_numpy().astype(bool) if column.dtype == pl.String else within(name, column)
        good &= passes | column.is_null().to_numpy() if column.name in optional and column.has_nulls() else passes
    return good
