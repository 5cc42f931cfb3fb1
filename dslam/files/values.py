"""Cells to values and back: numbers in any spelling that has one meaning, dates, and text that is no formula."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import polars as pl

from dslam.files.cells import Cells

logger = logging.getLogger(__name__)

_DATE = r"^\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:?\d\d"
_FORMULA = r"^'*(\s*[=+\-@]|[\t\r])"
_NUMBERS = r"^'*[+-]?\d+(\.\d+)?([eE][+-]?\d+)?( +[+-]?\d+(\.\d+)?([eE][+-]?\d+)?)*$"


def numbers(cells: Cells, columns: Sequence[str]) -> pl.DataFrame:
    """These columns as floats, null where a cell is no number. One decimal mark holds for the whole file."""
    text = cells.frame.select(columns)
    plain = text.select(pl.all().cast(pl.Float64, strict=False))
    if _nulls(plain) == _nulls(text):
        return plain
    text = text.select(pl.all().str.replace_all("−", "-").str.replace_all(r"[\s'’]", " ").str.strip_chars())
    point = text.select(_spelt(".", ","))
    comma = text.select(_spelt(",", "."))
    if _nulls(point) <= _nulls(comma):
        return point
    thousands = text.select(pl.all().str.contains(r"^[+-]?[1-9]\d{0,2},\d{3}$"))
    with_comma = text.select(pl.all().str.contains(",", literal=True))
    if cells.separator != ";" and thousands.equals(with_comma):
        for column in columns:
            cells.refuse(thousands[column], column, ", and its comma may mark decimals or thousands: write a point")
    return comma


def _nulls(frame: pl.DataFrame) -> int:
    return sum(frame.null_count().row(0))


def _spelt(mark: str, other: str) -> pl.Expr:
    """Numbers with this decimal mark. A lone group, as in 1,234, is no number: it could be the other mark."""
    text = pl.all()
    grouped = rf"^[+-]?[1-9]\d{{0,2}}(([{other}]\d{{3}}){{2,}}|[{other}]\d{{3}}[{mark}]\d+|( \d{{3}})+)([{mark}]\d*)?$"
    bare = text.str.replace_all(f"[{other} ]", "")
    digits = pl.when(text.str.contains(grouped) | (text == bare)).then(bare)
    return digits.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False)


def dates(cells: Cells, column: str) -> pl.Series | None:
    """Unix seconds if the column holds ISO dates, else None."""
    text = cells.frame[column]
    if not text.head(1).str.contains(_DATE).any():
        return None
    moments = [_moment(cell) for cell in text]
    cells.refuse(pl.Series([m is None for m in moments]), column, ", which is not an ISO date like those above it")
    zoned = pl.Series([m is not None and m.tzinfo is not None for m in moments])
    cells.refuse(zoned != zoned[0], column, ", and only some of the dates have a time zone: give it on all")
    if not zoned[0]:
        logger.warning("%s: the dates have no time zone, and are read as UTC", cells.path.name)
    return pl.Series(column, [m.replace(tzinfo=m.tzinfo or UTC).timestamp() for m in moments if m])


def _moment(cell: str | None) -> datetime | None:
    with suppress(ValueError):
        if cell and re.match(_DATE, cell):
            return datetime.fromisoformat(re.sub(r" ?UTC$", "Z", cell).replace("/", "-"))
    return None


def _needs_guard(text: pl.Expr) -> pl.Expr:
    """Text that a spreadsheet would run, with any guards that it has already: so that guarding can be undone."""
    return text.str.contains(_FORMULA) & ~text.str.contains(_NUMBERS)


def guarded(column: str) -> pl.Expr:
    """An apostrophe before what a spreadsheet would take for a formula."""
    text = pl.col(column)
    return pl.when(_needs_guard(text)).then("'" + text).otherwise(text).alias(column)


def unguarded(column: str) -> pl.Expr:
    text = pl.col(column)
    return pl.when(text.str.starts_with("'") & _needs_guard(text)).then(text.str.slice(1)).otherwise(text)
