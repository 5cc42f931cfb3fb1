"""Small array tools: padding to few distinct shapes, tables of columns, and ranks within groups."""

from itertools import repeat
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Points = NDArray[np.complex128]
"""Positions and offsets, as x + iy."""
Table = TypeVar("Table", bound=tuple)
"""A named tuple of columns."""
_FEW = 4000  # rows, as in a live tracker's pieces, for which Python's own containers beat a call into polars


def bucket(size: int, least: int = 1) -> int:
    """`size` rounded up to 1, 2, 3, 4, 6, 8, 12, ..., so that recordings of like size share a compilation."""
    size = max(int(size), least)
    power = 1 << (size - 1).bit_length()
    return 3 * power // 4 if 4 * size <= 3 * power else power


def climb(size: int, *rungs: int) -> int:
    """The first rung that holds `size`. Past the last, each is half as large again."""
    rung = next((rung for rung in rungs if rung >= size), rungs[-1])
    while rung < size:
        rung += -(-rung // 32) * 16
    return rung


def empty(table: type[Table], **others: Any) -> Table:
    """A table with no rows. The columns that are not given are flat, and of the types that it declares."""
    types = {Ints: np.int64, Floats: np.float64, Points: np.complex128}
    declared = table.__annotations__.items()
    return table(**{name: np.zeros(0, types[kind]) for name, kind in declared if name not in others}, **others)


def take(table: Table, rows: np.ndarray | slice) -> Table:
    return type(table)(*(column[rows] for column in table))


def stack(*tables: Table) -> Table:
    """The tables' rows, end to end."""
    return type(tables[0])(*(np.concatenate(columns) for columns in zip(*tables, strict=True)))


def pad(values: NDArray, size: int, fill: float = 0) -> NDArray:
    """`values` lengthened to `size` along its first axis."""
    padded = np.full((size, *values.shape[1:]), fill, values.dtype)
    padded[: len(values)] = values
    return padded


def scatter(shape: tuple[int, ...], where: tuple, values: NDArray) -> NDArray:
    """Zeros of `shape`, with the rows of `values` at these indices."""
    array = np.zeros(shape + values.shape[1:], np.int32 if values.dtype == np.int64 else values.dtype)
    array[where] = values
    return array


def xy(points: Points) -> Floats:
    """Points as [..., 2]."""
    return np.stack([points.real, points.imag], -1)


def run_starts(*keys: NDArray) -> NDArray[np.bool_]:
    """Whether each row differs from the one before it in any key."""
    changed = np.zeros(len(keys[0]), bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def ranks(group: NDArray) -> Ints:
    """0, 1, 2, ... within each run of equal values."""
    index = np.arange(len(group))
    return index - np.maximum.accumulate(np.where(run_starts(group), index, 0))


def largest(group: Ints, values: NDArray, groups: int, least: float = -np.inf) -> NDArray:
    """The largest value in each group, or `least` in one that has none."""
    found = np.full(groups, least, values.dtype)
    np.maximum.at(found, group, values)
    return found


def distinct(column: pl.Series) -> set[str]:
    """The texts that occur."""
    return set((column if column.len() < _FEW else column.unique()).to_list())


def codes(column: pl.Series, names: list[str]) -> Ints:
    """The index of each text in `names`, or -1."""
    if column.len() < _FEW:
        index = {name: i for i, name in enumerate(names)}
        return np.fromiter(map(index.get, column.to_list(), repeat(-1)), np.int64, column.len())
    found = column.cast(pl.Enum(names), strict=False).to_physical()
    return (found.cast(pl.Int64).fill_null(-1) if found.null_count() else found).to_numpy().astype(np.int64)
