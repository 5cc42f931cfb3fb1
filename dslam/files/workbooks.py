"""Excel and OpenDocument workbooks. Each sheet becomes a CSV file, so that every reader takes it as it takes text."""

import csv
import re
import zipfile
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, PasswordError

from dslam.errors import InputError
from dslam.files import limits

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_FILLED = re.compile(rb'<(?:\w+:)?c\b[^>]*? r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_SPARSEST, _FREE_CELLS = 20, 500_000


def write_sheets(workbook: Path, folder: Path, allowance: int) -> list[Path]:
    """Write the sheets that have cells into `folder`, each row on the line of its number."""
    files: list[Path] = []
    try:
        if zipfile.is_zipfile(workbook):
            with zipfile.ZipFile(workbook) as packed:
                size = sum(member.file_size for member in packed.infolist())
                limits.check_bytes(size, allowance, "the unpacked workbook", workbook)
                for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, packed.namelist()):
                    _check_extent(_FILLED.findall(packed.read(name)), workbook)
        with workbook.open("rb") as file:  # by its content, as apps mix up the suffixes
            book = CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names:
            if rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                files.append(folder / (re.sub(r"[/\\]|^\.", "_", name.strip()) + ".csv"))
                with files[-1].open("x", encoding="utf-8", newline="") as text:
                    csv.writer(text).writerows(map(_text, row) for row in rows)
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except PasswordError as error:
        raise InputError("the workbook has a password: save it without one", workbook) from error
    except BaseException as error:  # a panic of the parser is no Exception
        raise InputError("is damaged, cut off or no workbook: save or export it as CSV", workbook) from error
    return files


def _check_extent(cells: list[tuple[bytes, bytes]], workbook: Path) -> None:
    """The parser would make room for every cell up to the farthest."""
    widest = max(cells, key=lambda cell: (len(cell[0]), cell[0]), default=(b"A", b"1"))
    columns = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(widest[0])))
    if cells and (columns > limits.COLUMNS or columns * int(cells[-1][1]) > _SPARSEST * len(cells) + _FREE_CELLS):
        far = b"".join(widest if columns > limits.COLUMNS or int(cells[-1][1]) <= len(cells) else cells[-1]).decode()
        raise InputError(f"has a cell far from all others, {far}, which may look blank: delete it", workbook)


def _text(cell: Any) -> str:
    """A whole number has no decimals, so that user 7 of a sheet is user 7 of a CSV file."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).replace("\n", " ")
