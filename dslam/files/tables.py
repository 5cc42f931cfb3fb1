"""One CSV file to one typed table, and back."""

import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path

import polars as pl

from dslam.files import limits
from dslam.files.bounds import bound, measured
from dslam.files.cells import LINE, Cells, read_cells
from dslam.files.units import check_units, hint
from dslam.schema import SIGNATURE_SIZE, TABLES, Table

logger = logging.getLogger(__name__)

DUPLICATES = "exact duplicate rows"
_MAP_WITH_PLACES = Table(TABLES["anchors"].required, (*TABLES["anchors"].optional, "lat", "lon"))
_FORMULA = r"^'*(\s*[=+\-@]|[\t\r])"
_NUMBERS = r"^'*[+-]?\d+(\.\d+)?([eE][+-]?\d+)?( +[+-]?\d+(\.\d+)?([eE][+-]?\d+)?)*$"
_BUILT_IN_KINDS = r"(?i)^(entrance|door|stairs|elevator|escalator|turn|magnetic|wifi)$"


def write_table(table: pl.DataFrame, path: Path) -> None:
    """UTF-8 CSV with every digit of each number, in which no text is a formula."""
    text = [name for name, dtype in table.schema.items() if dtype == pl.String]
    # A spreadsheet set to semicolons or tabs would begin a new cell inside unquoted text.
    splits = any(table[name].str.contains("[;\t]").any() for name in text)
    table.with_columns(map(_guarded, text)).write_csv(path, quote_style="non_numeric" if splits else "necessary")


def _needs_guard(text: pl.Expr) -> pl.Expr:
    """Text that a spreadsheet would run, with any guards that it has already: so that guarding can be undone."""
    return text.str.contains(_FORMULA) & ~text.str.contains(_NUMBERS)


def _guarded(column: str) -> pl.Expr:
    text = pl.col(column)
    return pl.when(_needs_guard(text)).then("'" + text).otherwise(text).alias(column)


def _unguarded(column: str) -> pl.Expr:
    text = pl.col(column)
    return pl.when(text.str.starts_with("'") & _needs_guard(text)).then(text.str.slice(1)).otherwise(text)


def read_table(path: Path, table: Table) -> pl.DataFrame:
    """The file's rows with the columns of `table`. All numbers are finite."""
    return table.conform(_typed(read_cells(path, table.required, optional=table.optional), table))


def read_measurements(path: Path, name: str, skipped: Counter[str]) -> pl.DataFrame:
    """A table of a recording, checked for impossible values and wrong units. Anchors come with `lat` and `lon`."""
    table = _MAP_WITH_PLACES if name == "anchors" else TABLES[name]
    cells = read_cells(path, table.required, optional=table.optional)
    typed = _typed(cells, table)
    frame = measured(typed.with_columns(cells.frame[LINE]), skipped)
    if name == "gps":
        frame = frame.filter(pl.col("accuracy") >= 0)
        skipped["GPS rows with a negative accuracy, which means no fix"] += typed.height - frame.height
    if frame.height < typed.height:
        cells = replace(cells, frame=cells.frame.filter(pl.col(LINE).is_in(frame[LINE].implode())))
    for column in frame.drop(LINE).select(pl.exclude(pl.String)):
        low, high, unit = bound(name, column.name)
        if (outside := ~column.is_between(low, high)).any():
            usual = f", outside what is possible: {low:g} to {high:g} {unit}".rstrip()
            cells.refuse(outside, column.name, hint(name, column.name, column, column.filter(outside)[0]) or usual)
    frame = table.conform(frame)
    _check_rows(name, frame, cells)
    if "kind" in frame.columns:
        kind = pl.col("kind")
        frame = frame.with_columns(
            pl.when(kind.str.contains(_BUILT_IN_KINDS)).then(kind.str.to_lowercase()).otherwise(kind)
        )

    check_units(name, frame.with_columns(cells.frame[LINE]), path)
    return without_duplicates(frame, skipped)


def without_duplicates(table: pl.DataFrame, skipped: Counter[str], reason: str = DUPLICATES) -> pl.DataFrame:
    if table.hash_rows().n_unique() == table.height:
        return table
    distinct = table.unique(keep="first", maintain_order=True)
    skipped[reason] += table.height - distinct.height
    return distinct


def _typed(cells: Cells, table: Table) -> pl.DataFrame:
    """The columns that the file has, as text or as finite floats."""
    cells.refuse_totals()
    present = [column for column in table.dtypes if column in cells.frame.columns]
    text = [column for column in present if table.dtypes[column] == pl.String]
    for column in table.required:
        cells.refuse(cells.frame[column].is_null(), column, "")
    for column in text:
        too_long = cells.frame[column].str.len_chars() > limits.ID_LENGTH
        cells.refuse(too_long, column, f", longer than the limit of {limits.ID_LENGTH} characters")
    if cells.code_page and any(cells.frame[column].str.contains(r"[^\x00-\x7f]").any() for column in text):
        cause = "is not Unicode and is read as Windows-1252: if names look wrong, save it as UTF-8"
        logger.warning("%s %s", cells.path.name, cause)

    columns = cells.frame.select(map(_unguarded, text)).get_columns()
    times = cells.dates("t") if "t" in present else None
    numeric = [column for column in present if column not in text and (column != "t" or times is None)]
    for number in cells.numbers(numeric) if numeric else ():
        column = number.name
        finite = number.is_finite().fill_null(False)
        if not finite.all():
            bad = ~finite
            if column in table.optional:
                bad &= cells.is_given(column)
            other = " of seconds, nor an ISO date and time such as 2024-05-31T14:00:00Z" if column == "t" else ""
            if cells.frame[column].filter(bad).head(1).str.contains(r"^[+-]?\d*[.,]\d+$").any():
                other += " in a file whose other numbers have the other decimal mark"
            cells.refuse(bad, column, f", which is not a finite number{other}")
            number = number.fill_nan(None)
        if table.dtypes[column] == pl.Int32:
            cells.refuse((number != number.round()) | (number.abs() >= 2**31), column, ", which is not a whole number")
        columns.append(number)
    return pl.DataFrame(columns if times is None else [*columns, times])


def _check_rows(name: str, frame: pl.DataFrame, cells: Cells) -> None:
    if name == "starts":
        second = frame.select(~pl.col("user").is_first_distinct() & pl.struct(pl.all()).is_first_distinct())
        cells.refuse(second.to_series(), "user", ", who has another start above")
    if name == "anchors":
        impossible = frame["cov_xy"] ** 2 > 1.01 * frame["var_x"] * frame["var_y"] + 1e-9
        cells.refuse(impossible, "cov_xy", ", too large for a covariance with this var_x and var_y")
    if "signature" in frame.columns:
        parts = frame["signature"].str.extract_all(r"\S+")
        finite = parts.list.eval(pl.element().cast(pl.Float64, strict=False).is_finite().fill_null(False)).list.all()
        cause = f", which is not up to {SIGNATURE_SIZE} numbers with spaces between"
        cells.refuse(~finite | (parts.list.len() > SIGNATURE_SIZE), "signature", cause)
