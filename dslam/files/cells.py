"""Delimited text as people save it, split into cells that know their lines, and those as numbers or dates."""

import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from dslam.errors import InputError
from dslam.files import limits
from dslam.files.text import read_text

logger = logging.getLogger(__name__)

LINE = "\nline"
"""The column of line numbers, under a name that no header can give."""

_SEPARATORS = ",;\t| "
_TITLE_LINES = 50
# Five bytes mean nothing in Windows-1252. They stay distinct, so that two ids do not become one.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)}
_NUMBER_START = r"^[-+]?\d"  # an id may begin with # like a comment, but its row has numbers
_DATE = r"^\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:?\d\d"
_TOTALS = ("total", "totals", "grand total", "sum")
_OUR_UNITS = re.compile(r"\s*[(\[](s|m|rad|dbm|hpa|rad/s|m/s[²2]|m/s\^2|[µμu]t)[)\]]$")


@dataclass(frozen=True)
class Cells:
    """The rows of a file, without the blank ones. Names are in lower case; cells are trimmed, and null if empty."""

    frame: pl.DataFrame
    path: Path
    separator: str = ","
    code_page: bool = False
    """Whether the file was not Unicode, and was read as Windows-1252."""
    damaged: int = 0

    def refuse(self, bad: pl.Series, column: str, cause: str) -> None:
        """Raise at the first row where `bad` holds, showing its cell."""
        if bad.any():
            row = int(bad.arg_true()[0])
            cell = self.frame[column][row]
            shown = "empty" if cell is None else repr(cell if len(cell) <= 40 else cell[:40] + "…")
            raise InputError(f"{column} is {shown}{cause}", self.path, self.frame[LINE][row])

    def refuse_totals(self) -> None:
        """A spreadsheet's last row of sums would pass for a user, an anchor or a scan."""
        table = self.frame.drop(LINE)
        if table.height > 2 and any(cell and cell.lower().strip(":") in _TOTALS for cell in table.row(-1)):
            for column in self.numbers(table.columns):
                if column[-1] and math.isclose(column[-1], column[:-1].sum(), rel_tol=1e-5):
                    raise InputError("is a row of totals: remove it", self.path, self.frame[LINE][-1])

    def is_given(self, column: str) -> pl.Series:
        """Whether each cell is neither empty nor a word for that."""
        return ~self.frame[column].str.contains(r"(?i)^(nan|na|n/a|#n/a|null|none|-)$").fill_null(True)

    def numbers(self, columns: Sequence[str]) -> pl.DataFrame:
        """These columns as floats, null where a cell is no number. One decimal mark holds for the whole file."""
        text = self.frame.select(columns)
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
        if self.separator != ";" and thousands.equals(with_comma):
            for column in columns:
                self.refuse(thousands[column], column, ", and its comma may mark decimals or thousands: write a point")
        return comma

    def dates(self, column: str) -> pl.Series | None:
        """Unix seconds if the column holds ISO dates, else None."""
        text = self.frame[column]
        if not text.head(1).str.contains(_DATE).any():
            return None
        moments = [_moment(cell) for cell in text]
        self.refuse(pl.Series([m is None for m in moments]), column, ", which is not an ISO date like those above it")
        zoned = pl.Series([m is not None and m.tzinfo is not None for m in moments])
        self.refuse(zoned != zoned[0], column, ", and only some of the dates have a time zone: give it on all")
        if not zoned[0]:
            logger.warning("%s: the dates have no time zone, and are read as UTC", self.path.name)
        return pl.Series(column, [m.replace(tzinfo=m.tzinfo or UTC).timestamp() for m in moments if m])


def _nulls(frame: pl.DataFrame) -> int:
    return sum(frame.null_count().row(0))


def _spelt(mark: str, other: str) -> pl.Expr:
    """Numbers with this decimal mark. A lone group, as in 1,234, is no number: it could be the other mark."""
    text = pl.all()
    grouped = rf"^[+-]?[1-9]\d{{0,2}}(([{other}]\d{{3}}){{2,}}|[{other}]\d{{3}}[{mark}]\d+|( \d{{3}})+)([{mark}]\d*)?$"
    bare = text.str.replace_all(f"[{other} ]", "")
    digits = pl.when(text.str.contains(grouped) | (text == bare)).then(bare)
    return digits.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False)


def _moment(cell: str | None) -> datetime | None:
    with suppress(ValueError):
        if cell and re.match(_DATE, cell):
            return datetime.fromisoformat(re.sub(r" ?UTC$", "Z", cell).replace("/", "-"))
    return None


def read_cells(
    path: Path, required: Collection[str] = (), *, optional: Collection[str] = (), lenient: bool = False
) -> Cells:
    """Read the table whose header is the first line that has all `required` names.

    With `lenient`, a row that is too long or cut off is counted in `damaged` instead of being refused.
    """
    data, code_page = _unicode(read_text(path))
    if b"\0" in data or data.startswith(b"PK\x03\x04"):
        raise InputError("holds NUL bytes, so it is damaged or is no text table: save it as CSV", path)
    if not data or data.isspace():
        return Cells(pl.DataFrame(schema=dict.fromkeys(required, pl.String) | {LINE: pl.Int64}), path)
    names, separator, line, start = _header(data, required, optional, path)
    body = data[start:]
    damaged = 0
    del data
    if lenient and _looks_cut_off(body, separator):
        body = body[: body.rfind(b"\n") + 1]
        damaged = 1
    frame = _split_plain(body, separator, len(names), line)
    if frame is None:
        frame, too_long = _split_quoted(body, separator, len(names), line, path, lenient)
        damaged += too_long
    places = {name: str(names.index(name)) for name in names if name}
    frame = frame.select(LINE, *(pl.col(place).alias(name) for name, place in places.items()))
    cells = pl.exclude(LINE)
    if not body.isascii() or any(blank in body for blank in (b" ", b"\t", b'"')):
        frame = frame.with_columns(cells.str.strip_chars().replace("", None))
    return Cells(_data_rows(frame), path, separator, code_page, damaged)


def header_names(head: bytes) -> Iterator[list[str]]:
    """Each way to read one of the first lines as a header."""
    return (names for names, *_ in _candidates(_unicode(head)[0]))


def plain_name(name: str) -> str:
    """Without a unit in brackets, if it is one of ours."""
    return _OUR_UNITS.sub("", name)


def _unicode(data: bytes) -> tuple[bytes, bool]:
    if data.isascii():
        return data, False
    try:
        text = data.decode()
        code_page = False
    except UnicodeDecodeError:  # byte by byte, so that one stray letter does not spoil a UTF-8 file
        text = data.decode(errors="surrogateescape").translate(_WINDOWS_1252)
        code_page = True
    return unicodedata.normalize("NFC", text.replace("\ufeff", "")).encode(), code_page


def _name(cell: str) -> str:
    return cell.strip().lstrip("#").strip().strip("'").lower()


def _candidates(data: bytes) -> Iterator[tuple[list[str], str, int, int]]:
    """Names, separator, line number, and where the next line starts."""
    start = 0
    for line, raw in enumerate(data[: 2**16].split(b"\n")[:_TITLE_LINES], 1):
        start += len(raw) + 1
        text = raw.decode(errors="replace").strip(" #")
        for separator in _SEPARATORS:
            if separator in text:
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
                yield [_name(cell) for cell in cells], separator, line, start


def _header(
    data: bytes, required: Collection[str], optional: Collection[str], path: Path
) -> tuple[list[str], str, int, int]:
    wanted = [*required, *optional]
    spellings = {re.sub(r"[ _-]", "", name): name for name in wanted}  # as Var X for var_x
    closest: tuple[list[str], int] = ([], 1)
    for found, separator, line, start in _candidates(data):
        names = [spellings.get(re.sub(r"[ _-]", "", plain_name(name)), name) for name in found]
        if set(required) <= set(names):
            if len(names) > limits.COLUMNS:
                raise InputError(f"has too many columns: the limit is {limits.COLUMNS:,}", path, line)
            if twice := [name for name in wanted if names.count(name) > 1]:
                raise InputError(f"the header has two columns named {twice[0]}", path, line)
            return names, separator, line, start
        if len(set(required) & set(names)) > len(set(required) & set(closest[0])) and "," not in "".join(names):
            closest = (names, line)
    names, line = closest
    needs = f"this table needs the columns {', '.join(required)}"
    if not names:
        raise InputError(f"there is no header: {needs}", path, line)
    missing = ", ".join(name for name in required if name not in names)
    raise InputError(f"the header lacks {missing}: {needs}, and has {', '.join(names)[:200]}", path, line)


def _looks_cut_off(body: bytes, separator: str) -> bool:
    """A last line without an end, whose last cell is far shorter than those above it."""
    if body.endswith(b"\n"):
        return False
    *above, last = (len(line.rpartition(separator.encode())[2]) for line in body[-4096:].split(b"\n")[-6:])
    return last + 2 < min(above, default=0)


def _split_plain(body: bytes, separator: str, count: int, header_line: int) -> pl.DataFrame | None:
    """The fast path, where each line is a row and each separator ends a cell."""
    if b'"' in body or separator == " ":
        return None
    header = separator.join(map(str, range(count))).encode() + b"\n"
    try:
        frame = pl.read_csv(header + body, separator=separator, quote_char=None, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    if frame.height != body.count(b"\n") + (not body.endswith(b"\n")):
        return None
    return frame.with_row_index(LINE, header_line + 1)


def _split_quoted(
    body: bytes, separator: str, count: int, header_line: int, path: Path, lenient: bool
) -> tuple[pl.DataFrame, int]:
    reader = csv.reader(io.StringIO(body.decode()), delimiter=separator, skipinitialspace=True)
    schema = {LINE: pl.Int64} | {str(place): pl.String for place in range(count)}
    rows: list[tuple[int | str | None, ...]] = []
    chunks = []
    too_long = 0
    line = header_line + 1
    try:
        for row in reader:
            if row and "\n" in row[-1] and body.count(b'"') % 2:
                raise InputError("a quotation mark is opened and never closed", path, line)
            if not any(cell.strip() for cell in row[count:]) or _is_comment(row):
                rows.append((line, *(cell or None for cell in row[:count]), *[None] * (count - len(row))))
            elif lenient:
                too_long += 1
            else:
                hint = ": with decimal commas, separate the cells by semicolons" if separator == "," else ""
                raise InputError(f"has {len(row)} cells where the header has {count}{hint}", path, line)
            line = header_line + 1 + reader.line_num
            if len(rows) == 100_000:  # Python's rows take ten times the memory
                chunks.append(pl.DataFrame(rows, schema, orient="row"))
                rows = []
    except csv.Error as error:
        raise InputError("a cell is too long, or a quotation mark is never closed", path, line) from error
    return pl.concat([*chunks, pl.DataFrame(rows, schema, orient="row")]), too_long


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(re.match(_NUMBER_START, cell) for cell in row[1:])


def _data_rows(frame: pl.DataFrame) -> pl.DataFrame:
    """Without blank rows, comments, and the header again where two files were joined."""
    if frame.width < 3:
        return frame.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()) if frame.width > 1 else False)
    first, second = frame.columns[1:3]
    blank = pl.all_horizontal(pl.exclude(LINE).is_null())
    comment = pl.col(first).str.starts_with("#") & ~pl.any_horizontal(
        pl.exclude(LINE, first).str.contains(_NUMBER_START).fill_null(False)
    )
    again = (pl.col(first).str.to_lowercase() == first) & (pl.col(second).str.to_lowercase() == second)
    suspect = pl.col(first).is_null() | pl.col(first).str.starts_with("#")
    suspect |= pl.col(second).is_in([second, second.upper(), second.title()])
    lines = frame.filter(suspect).filter(blank | comment | again)[LINE]
    return frame.filter(~pl.col(LINE).is_in(lines.implode())) if len(lines) else frame
