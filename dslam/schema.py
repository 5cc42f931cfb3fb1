"""The tables of a recording and of a result: their columns, types and which columns may be left out."""

from collections.abc import Collection, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dslam.errors import InputError

SIGNATURE_SIZE = 8
"""Most numbers in an anchor's signature. In a table they stand in one cell, with spaces between."""

_TEXT = {"user", "peer", "kind", "ap", "beacon", "id", "signature", "source"}
_WHOLE = {"floor", "change", "sightings", "placed"}


class Table(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()  # always present in memory, and null where not given
    on_demand: bool = False  # or, if this is set, present only where the data has one of them
    points: tuple[tuple[str, str], ...] = ()  # the pairs of columns that are x and y on the map

    @property
    def dtypes(self) -> dict[str, Any]:
        columns = self.required + self.optional
        return {c: pl.String if c in _TEXT else pl.Int32 if c in _WHOLE else pl.Float64 for c in columns}

    def holding(self, columns: Collection[str]) -> "Table":
        """This table, as data with these columns has it in memory."""
        if not self.on_demand:
            return self
        return Table(self.required, self.optional if any(c in columns for c in self.optional) else ())

    def empty(self) -> pl.DataFrame:
        return _empty(self.holding(())).clone()

    def conform(self, data: pl.DataFrame | Mapping[str, Any]) -> pl.DataFrame:
        """`data` with exactly this table's columns, in order and typed."""
        frame = data if isinstance(data, pl.DataFrame) else _frame(data)
        table = self.holding(frame.columns)
        if frame.columns == (model := _empty(table)).columns and frame.dtypes == model.dtypes:
            return frame
        if missing := [c for c in self.required if c not in frame.columns]:
            raise InputError(f"a table with the columns {', '.join(self.required)} lacks {', '.join(missing)}")
        absent = [pl.lit(None).alias(c) for c in table.optional if c not in frame.columns]
        return frame.with_columns(absent).select(pl.col(c).cast(dtype) for c, dtype in table.dtypes.items())


def _frame(columns: Mapping[str, Any]) -> pl.DataFrame:
    if all(isinstance(values, np.ndarray | pl.Series) for values in columns.values()):  # a third of the cost
        return pl.DataFrame([pl.Series(name, values) for name, values in columns.items()])
    return pl.DataFrame(dict(columns), strict=False)


@cache
def _empty(table: Table) -> pl.DataFrame:
    return pl.DataFrame(schema=table.dtypes)


_VECTOR = Table(("user", "t", "x", "y", "z"))
_XY = (("x", "y"),)
COVARIANCE = ("var_x", "var_y", "cov_xy")
STEP_ERRORS = ("sigma_along", "sigma_across", "sigma_turn")
"""What one step errs by, in metres and radians, beyond the motion parameters' noise. The turn's error persists."""

TABLES = {
    "starts": Table(("user", "t", "x", "y"), ("sigma", "floor"), points=_XY),
    "steps": Table(("user", "t", "length", "heading"), STEP_ERRORS, on_demand=True),
    "sightings": Table(("user", "t", "kind"), ("signature",)),
    "floor_changes": Table(("user", "t", "change")),  # floors gained at t; negative going down
    # µT in the world frame, once a step; that step before it was mended; and the compass's part in its heading
    "magnetic_field": Table(("user", "t", "east", "north", "up"), ("length", "heading", "revision")),
    "bluetooth": Table(("user", "t", "peer", "rssi")),
    "wifi": Table(("user", "t", "ap", "rssi"), ("age",)),  # age: seconds from when the AP was heard to t
    "beacons": Table(("user", "t", "beacon", "rssi")),
    "ranges": Table(("user", "t", "peer", "distance")),
    "fixes": Table(("user", "t", "x", "y", "sigma"), ("floor",), points=_XY),  # unlike labels, they are used
    "anchors": Table(("kind", "x", "y"), ("sigma", "floor", *COVARIANCE, "sightings", "signature"), points=_XY),
    "accelerometer": _VECTOR,
    "gyroscope": _VECTOR,
    "magnetometer": _VECTOR,
    "orientation": Table(("user", "t", "x", "y", "z", "w")),  # quaternion from the phone to east, north, up
    "barometer": Table(("user", "t", "pressure")),
    "gps": Table(("user", "t", "lat", "lon", "accuracy")),
    "truth": Table(("user", "t", "x", "y"), ("floor", "sigma"), points=_XY),
    "true_anchors": Table(("kind", "x", "y"), ("floor",), points=_XY),
}
BUILT_IN = frozenset(TABLES)
"""The others come from `register_factor`."""
RAW_SENSORS = ("accelerometer", "gyroscope", "magnetometer", "orientation", "barometer", "gps")
LABELS = ("truth", "true_anchors")

TRACKS = Table(("user", "t", "x", "y", *COVARIANCE, "floor"))
MARKED_TRACKS = Table(TRACKS.required, ("placed",), on_demand=True)
MAP = Table(("id", "kind", "x", "y", *COVARIANCE, "floor", "sightings"), ("signature",))
ENCOUNTERS = Table(("user", "t", "peer", "source"))
