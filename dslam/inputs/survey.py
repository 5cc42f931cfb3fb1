"""Finding what an input holds: logs by their content, tables by name and header, in folders, archives and workbooks."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dslam.errors import InputError, listing
from dslam.files import limits
from dslam.files.archives import Unpacker, bare_name, is_archive
from dslam.files.atomic import MARKERS, RECORDING_MARKER, RESULT_MARKER, recover, written_files
from dslam.files.cells import header_names, plain_name
from dslam.files.radio import is_survey
from dslam.files.store import STORE
from dslam.files.text import read_head
from dslam.files.workbooks import WORKBOOKS, write_sheets
from dslam.logs import FORMATS, Format, phyphox
from dslam.logs.competition import PLAN_INFO
from dslam.logs.guessing import guess_mapping
from dslam.schema import RAW_SENSORS, TABLES

logger = logging.getLogger(__name__)

_TABLE_SUFFIXES = (".csv", ".tsv")
_DATA_SUFFIXES = (".txt", ".log", ".mat", ".numbers", *WORKBOOKS)
WALKING = ("steps", "accelerometer")


@dataclass
class Contents:
    """What one input holds. Paths may lie in the scratch folder of its `Survey`."""

    root: Path
    logs: dict[Path, Format] = field(default_factory=dict)
    tables: dict[Path, dict[str, Path]] = field(default_factory=dict)
    """For each folder, its tables by name."""
    saved: list[Path] = field(default_factory=list)
    """The folders that have a recording.json, or a server's store."""
    plans: list[Path] = field(default_factory=list)
    """The folders that have a floor plan of the competition."""
    surveys: list[Path] = field(default_factory=list)
    """Tables of standing scans."""
    unreadable: list[InputError] = field(default_factory=list)
    unknown: list[Path] = field(default_factory=list)
    """Files that look like data, but are no known table or log."""
    others: list[Path] = field(default_factory=list)
    """The remaining files, such as pictures and sound."""
    namesakes: list[Path] = field(default_factory=list)
    """Files with the name of a table but without its columns, until it is known what lies beside them."""


class Survey:
    def __init__(self, scratch: Path, first: Format | None = None) -> None:
        self._formats = [*filter(None, [first]), *FORMATS.values()]
        self._scratch = scratch
        self._unpacker = Unpacker()
        self._archives: dict[Path, Path] = {}  # from where each was unpacked
        self._files = self._bytes = 0

    def contents(self, given: Path) -> Contents:
        if not given.exists():
            raise InputError("no such file or folder", given)
        if not given.is_dir() and not given.is_file():
            raise InputError("is not a regular file or a folder", given)
        root = given if given.name not in ("", "..") else given.resolve()
        depth = 0
        while root.is_file() and is_archive(root):
            root = self._unpack(root, depth)
            depth += 1
        if root.is_file() and root.suffix.lower() in WORKBOOKS:
            root = self._sheets(root)
        found = Contents(root)
        if root.is_dir():
            self._folder(root, found, depth)
        else:
            self._file(root, found, depth, root.parent)
        self._settle_namesakes(found)
        return found

    def shown(self, path: Path) -> Path:
        """A path as its owner knows it: through the archive, not the scratch folder."""
        for root, archive in reversed(self._archives.items()):
            if path.is_relative_to(root):
                path = archive / path.relative_to(root)
        return path

    def reworded(self, error: InputError) -> InputError:
        return type(error)(error.cause, error.file and self.shown(Path(error.file)), error.line)

    def _unpack(self, archive: Path, depth: int) -> Path:
        if depth >= limits.ARCHIVE_DEPTH:
            raise limits.LimitError(f"archives are nested too deeply: the limit is {limits.ARCHIVE_DEPTH}", archive)
        root = self._unpacker.unpack(archive, Path(tempfile.mkdtemp(dir=self._scratch)))
        self._archives[root] = archive
        return root

    def _sheets(self, workbook: Path) -> Path:
        """The folder of its sheets, or the one sheet that stands for the workbook."""
        folder = Path(tempfile.mkdtemp(dir=self._scratch), workbook.stem)
        folder.mkdir()
        sheets = write_sheets(workbook, folder, self._unpacker.allowance(workbook))
        name = workbook.stem.lower()
        root = folder
        own = sheets if len(sheets) == 1 else [s for s in sheets if name in TABLES and _fits(name, read_head(s))]
        by_sheet = (_table_name(s) or phyphox.SET_NAME.fullmatch(s.stem) for s in sheets if s.stem.lower() != name)
        if len(own) == 1 and not any(by_sheet):
            root = own[0].rename(folder.with_name(f"{workbook.stem}.csv"))
            if rest := [sheet.stem for sheet in sorted(folder.iterdir())]:
                logger.warning("%s: sheets that are not read: %s", workbook.name, listing(rest, 30))
        self._archives[root] = workbook
        return root

    def _folder(self, top: Path, found: Contents, depth: int) -> None:
        recover(top)
        waiting = [top]
        seen = set()
        outputs: list[Path] = []
        results: list[Path] = []  # never read: their maps would seed this run unasked
        while waiting or (outputs and not found.logs and not found.tables):
            if not waiting:  # earlier outputs count only where there is nothing else
                waiting = outputs
                outputs = []
            folder = waiting.pop()
            if folder.resolve() in seen:  # links may run in a circle
                continue
            seen.add(folder.resolve())
            entries = self._entries(folder)
            for path in sorted(entries, key=lambda path: path.suffix.lower() in WORKBOOKS):
                if path.is_file():
                    self._try_file(path, found, depth)
            for path in reversed(entries):
                if path.is_dir():
                    recover(path)
                    markers = [marker for marker in MARKERS if written_files(path, marker) is not None]
                    (results if RESULT_MARKER in markers else outputs if markers else waiting).append(path)
        if left := [path.name for path in (*outputs, *results)]:
            logger.warning("Left out, as earlier outputs of dslam: %s", listing(left))

    def _entries(self, folder: Path) -> list[Path]:
        try:
            names = os.listdir(folder)  # noqa: PTH208  (counted before any Path is made)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}", folder) from error
        self._files += len(names)
        limits.check_count(self._files, folder)
        return [folder / name for name in sorted(names) if not name.startswith((".", "~$", "__MACOSX"))]

    def _try_file(self, path: Path, found: Contents, depth: int) -> None:
        try:
            self._file(path, found, depth, path.parent)
        except InputError as error:
            if isinstance(error, limits.LimitError) or _table_name(Path(bare_name(path)), WORKBOOKS):
                raise
            found.unreadable.append(error)

    def _file(self, path: Path, found: Contents, depth: int, folder: Path) -> None:
        is_workbook = path.suffix.lower() in WORKBOOKS and not _saved_as_csv(path, found.tables.get(folder, {}))
        if is_workbook or is_archive(path):
            inner = self._sheets(path) if is_workbook else self._unpack(path, depth)
            if inner.is_dir():
                self._folder(inner, found, depth + 1)
            else:
                self._file(inner, found, depth + 1, folder)
            return
        head = read_head(path)
        for reader in self._formats:
            if log := reader.find(path, head):
                found.logs[log if log.name else log.resolve()] = reader
                self._count(path, found)
                return
        name = _table_name(path) or (_by_columns(head) if path == found.root else None)
        if name and not _fits(name, head) and is_survey(head, alone=path == found.root):
            name = None
        if name and head.strip() and not _fits(name, head):
            found.namesakes.append(path)
        elif name and (head.strip() or path == found.root):
            self._table(name, path, folder, found)
        elif path.name == STORE or (path.name.lower() == RECORDING_MARKER and b'"format_version"' in head):
            found.saved.append(folder)
        elif path.name == PLAN_INFO:
            found.plans.append(folder)
        elif path.suffix.lower() in (*_TABLE_SUFFIXES, ".txt") and is_survey(head, alone=path == found.root):
            found.surveys.append(path)
            self._count(path, found)
        elif path.suffix.lower() in _DATA_SUFFIXES or path.name.lower() == RECORDING_MARKER or _stray_table(path, head):
            found.unknown.append(path)
        elif head.strip() and path.suffix.lower() not in _TABLE_SUFFIXES:
            found.others.append(path)

    def _table(self, name: str, path: Path, folder: Path, found: Contents) -> None:
        if other := found.tables.setdefault(folder, {}).get(name):
            raise InputError(f"is a second {name} table, beside {self.shown(other).name}: remove one", path)
        found.tables[folder][name] = path
        self._count(path, found)

    def _settle_namesakes(self, found: Contents) -> None:
        """Another app's file is passed over. One that is meant as our table is kept, to be refused with the cause."""
        walks = found.logs or any(tables.keys() & WALKING for tables in found.tables.values())
        for path in found.namesakes:
            name = path.stem.lower()
            head = read_head(path)
            keyed = _columns_of(name, head) & {"user", "t", "kind"}
            timed = any(column.startswith("time") for names in header_names(head) for column in names)
            of_a_logger = "user" not in keyed and not walks and name in RAW_SENSORS
            if path.parent in found.logs or (of_a_logger and guess_mapping([path])):
                found.unknown.append(path)
            elif not keyed and (found.logs or (walks and timed)):
                columns = ", ".join(TABLES[name].required)
                found.unreadable.append(InputError(f"is named like our table, but lacks its columns {columns}", path))
            else:
                self._table(name, path, path.parent, found)

    def _count(self, path: Path, found: Contents) -> None:
        size = path.stat().st_size
        self._bytes += size
        limits.check_bytes(size, limits.FILE_BYTES, "the file", path)
        limits.check_bytes(self._bytes, limits.TOTAL_BYTES, "the input", found.root)


@contextmanager
def surveying(first: Format | None = None) -> Iterator[Survey]:
    """A survey whose unpacked files last as long as the block. It tries the format `first` before the others."""
    with tempfile.TemporaryDirectory(prefix="dslam-") as scratch:
        survey = Survey(Path(scratch), first)
        try:
            yield survey
        except InputError as error:
            raise survey.reworded(error) from error.__cause__


def _table_name(path: Path, more_suffixes: tuple[str, ...] = ()) -> str | None:
    name = path.stem.lower()
    return name if name in TABLES and path.suffix.lower() in _TABLE_SUFFIXES + more_suffixes else None


def _columns_of(name: str, head: bytes) -> set[str]:
    """Those of a table's required columns that the likeliest header has."""
    found = ({*map(plain_name, names)} & {*TABLES[name].required} for names in header_names(head))
    return max(found, key=len, default=set())


def _fits(name: str, head: bytes) -> bool:
    return _columns_of(name, head) == {*TABLES[name].required}


def _saved_as_csv(workbook: Path, tables: dict[str, Path]) -> bool:
    """Whether the tables beside a workbook may have been made from it. They are read in its place."""
    name = workbook.stem.lower()
    if any(workbook.with_suffix(suffix).is_file() for suffix in _TABLE_SUFFIXES):
        return True
    return name not in TABLES and any(tables[walk].parent == workbook.parent for walk in tables.keys() & WALKING)


def _by_columns(head: bytes) -> str | None:
    """A map that is given as an input of its own may have any name."""
    is_map = any({"kind", "x", "y"} <= {*names} and "user" not in names for names in header_names(head))
    return "anchors" if is_map else None


def _stray_table(path: Path, head: bytes) -> bool:
    ours = path.parent.name == "meta" or path.name in phyphox.EXCEL_SHEETS or (path.parent / RESULT_MARKER).exists()
    return path.suffix.lower() in _TABLE_SUFFIXES and bool(head.strip()) and not ours
