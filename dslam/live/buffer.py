"""Rows that wait for their turn. A call into polars costs as much as thousands of rows, so there are few."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dslam.events.arrays import Floats
from dslam.files.bounds import possible, within
from dslam.files.tables import without_duplicates
from dslam.recording import Recording
from dslam.schema import LABELS, RAW_SENSORS, TABLES

LATE = "rows that came too late"
REPEATED = "rows that came twice"
IMPOSSIBLE = "rows with impossible values"
_NOTHING = Recording()


class Part(NamedTuple):
    """Some rows of one table, never none."""

    table: str
    rows: pl.DataFrame
    t: Floats
    first: float
    last: float

    @staticmethod
    def of(table: str, rows: pl.DataFrame) -> "Part":
        t = rows.get_column("t").to_numpy()
        return Part(table, rows, t, float(t.min()), float(t.max()))

    def where(self, keep: np.ndarray) -> list["Part"]:
        if keep.all():
            return [self]
        return [Part.of(self.table, self.rows[np.flatnonzero(keep)])] if keep.any() else []


Buffer = list[Part]


def buffer_of(tables: Mapping[str, pl.DataFrame]) -> Buffer:
    """A part for each table that has rows with times, and is no labels."""
    timed = (name for name in tables if "t" in TABLES[name].required and name not in LABELS)
    return [Part.of(name, tables[name]) for name in timed if tables[name].height]


def split(buffer: Buffer, time: float) -> tuple[Buffer, Buffer]:
    """The rows before `time`, and the others."""
    before, after = [], []
    for part in buffer:
        if part.last < time:
            before.append(part)
        elif part.first >= time:
            after.append(part)
        else:
            before += part.where(part.t < time)
            after += part.where(part.t >= time)
    return before, after


def earliest(buffer: Buffer) -> float:
    """The first time of any row, or infinity."""
    return min((part.first for part in buffer), default=math.inf)


def overlap(buffer: Buffer) -> bool:
    """Whether any parts share a stretch of time, so that a row may be in two."""
    return any(b[0] <= a[1] for a, b in pairwise(sorted((part.first, part.last) for part in buffer)))


def tables_of(buffer: Buffer, names: Collection[str] = TABLES) -> dict[str, pl.DataFrame]:
    """The rows of these tables, by name."""
    tables: dict[str, pl.DataFrame] = {}
    for name, rows, *_ in buffer:
        if name in tables and tables[name].width != rows.width:
            tables[name] = pl.concat([tables[name], rows], how="diagonal")
        elif name in names:
            tables[name] = tables[name].vstack(rows) if name in tables else rows
    return tables


def sound(part: Part, skipped: Counter[str]) -> Buffer:
    """Without what would spoil the filter for good, such as a NaN. Sensing checks the values of raw samples itself."""
    columns = part.rows.get_columns()[: 2 if part.table in RAW_SENSORS else None]
    optional = TABLES[part.table].optional
    if all(_is_plainly_sound(part.table, column, column.name in optional) for column in columns):
        return [part]
    good = possible(part.table, pl.DataFrame(columns), optional)
    skipped[IMPOSSIBLE] += int((~good).sum())
    return part.where(good)


def _is_plainly_sound(table: str, column: pl.Series, optional: bool) -> bool:
    """A quick look, which spares nearly all pieces the check row by row."""
    if nulls := column.null_count():
        return optional and nulls == column.len()
    return column.dtype == pl.String or bool(within(table, column).all())


def recording_of(tables: Mapping[str, pl.DataFrame], **fields: Any) -> Recording:
    """Of tables that come from a recording, and so need not be conformed again."""
    recording = copy(_NOTHING)
    vars(recording).update(tables, **fields)
    return recording


def once_each(tables: dict[str, pl.DataFrame], skipped: Counter[str]) -> dict[str, pl.DataFrame]:
    """Without exact repeats, which are counted."""
    return {name: without_duplicates(rows, skipped, REPEATED) for name, rows in tables.items()}
