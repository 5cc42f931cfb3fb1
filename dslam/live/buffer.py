"""Rows that wait for their turn. A call into polars costs as much as thousands of rows, so there are few."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from dslam.events.arrays import Floats
from dslam.files.bounds import possible
from dslam.files.tables import without_duplicates
from dslam.schema import LABELS, RAW_SENSORS, TABLES

TIMED = tuple(name for name, table in TABLES.items() if "t" in table.required and name not in LABELS)
LATE, REPEATED, IMPOSSIBLE = "rows that came too late", "rows that came twice", "rows with impossible values"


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
    return [Part.of(name, rows) for name, rows in tables.items() if name in TIMED and rows.height]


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
    return min((part.first for part in buffer), default=math.inf)


def tables_of(buffer: Buffer, names: Collection[str] = TIMED) -> dict[str, pl.DataFrame]:
    tables: dict[str, pl.DataFrame] = {}
    for name, rows, *_ in buffer:
        if name in names:
            tables[name] = tables[name].vstack(rows) if name in tables else rows
    return tables


def sound(part: Part, skipped: Counter[str]) -> Buffer:
    """Without what would spoil the filter for good, such as a NaN. Sensing checks the values of raw samples itself."""
    rows = part.rows.select("user", "t") if part.table in RAW_SENSORS else part.rows
    good = possible(part.table, rows, TABLES[part.table].optional)
    if not good.all():
        skipped[IMPOSSIBLE] += int((~good).sum())
    return part.where(good)


def once_each(tables: dict[str, pl.DataFrame], skipped: Counter[str]) -> dict[str, pl.DataFrame]:
    return {name: without_duplicates(rows, skipped, REPEATED) for name, rows in tables.items()}
