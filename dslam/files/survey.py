"""Finding what an input holds: logs by their content and tables by their names, in folders and archives."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dslam.errors import InputError
from dslam.files import limits
from dslam.files.archives import Unpacker, bare_name, is_archive
from dslam.files.atomic import MARKERS, RECORDING_MARKER, RESULT_MARKER, written_files
from dslam.files.cells import header_names
from dslam.files.text import read_bytes, read_head
from dslam.logs import FORMATS, Format
from dslam.logs.competition import PLAN_INFO
from dslam.schema import TABLES

logger = logging.getLogger(__name__)

_TABLE_SUFFIXES = (".csv", ".tsv")
SPREADSHEETS = (".xlsx", ".xls", ".ods", ".numbers")
_LOG_SUFFIXES = (".txt", ".log", ".mat")


@dataclass
class Contents:
    """What one input holds. Paths may lie in the scratch folder of its `Survey`."""

    root: Path
    logs: dict[Path, Format] = field(default_factory=dict)
    tables: dict[Path, dict[str, Path]] = field(default_factory=dict)
    """For each folder, its tables by name."""
    saved: list[Path] = field(default_factory=list)
    """The folders that have a recording.json."""
    plans: list[Path] = field(default_factory=list)
    """The folders that have a floor plan of the competition."""
    unreadable: list[InputError] = field(default_factory=list)
    unknown: list[Path] = field(default_factory=list)
    """Files that look like data, but are no known table or log."""


class Survey:
    def __init__(self, scratch: Path) -> None:
        self._scratch, self._unpacker = scratch, Unpacker()
        self._archives: dict[Path, Path] = {}  # from where each was unpacked
        self._files = self._bytes = 0

    def contents(self, given: Path) -> Contents:
        if not given.exists():
            raise InputError("no such file or folder", given)
        if not given.is_dir() and not given.is_file():
            raise InputError("is not a regular file or a folder", given)
        root = given if given.name not in ("", "..") else given.resolve()
        depth = 0
        while root.is_file() and is_archive(root, read_bytes(root, 512)):
            root, depth = self._unpack(root, depth), depth + 1
        found = Contents(root)
        if root.is_dir():
            self._folder(root, found, depth)
        else:
            self._file(root, found, depth, root.parent)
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

    def _folder(self, top: Path, found: Contents, depth: int) -> None:
        waiting, seen = [top], set()
        outputs: list[Path] = []
        results: list[Path] = []  # never read: their maps would seed this run unasked
        while waiting or (outputs and not found.logs and not found.tables):
            if not waiting:  # earlier outputs count only where there is nothing else
                waiting, outputs = outputs, []
            folder = waiting.pop()
            if folder.resolve() in seen:  # links may run in a circle
                continue
            seen.add(folder.resolve())
            entries = self._entries(folder)
            for path in entries:
                if path.is_file():
                    self._try_file(path, found, depth)
            for path in reversed(entries):
                if path.is_dir():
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
            if isinstance(error, limits.LimitError) or _table_name(Path(bare_name(path))):
                raise
            found.unreadable.append(error)

    def _file(self, path: Path, found: Contents, depth: int, folder: Path) -> None:
        if is_archive(path, read_bytes(path, 512)):
            inner = self._unpack(path, depth)
            if inner.is_dir():
                self._folder(inner, found, depth + 1)
            else:
                self._file(inner, found, depth + 1, folder)
            return
        head = read_head(path)
        for reader in FORMATS.values():
            if log := reader.find(path, head):
                found.logs[log if log.name else log.resolve()] = reader
                self._count(path, found)
                return
        name = _table_name(path) or (_by_columns(head) if path == found.root else None)
        if name and (head.strip() or path == found.root):
            if other := found.tables.setdefault(folder, {}).get(name):
                raise InputError(f"is a second {name} table, beside {other.name}: remove one", path)
            found.tables[folder][name] = path
            self._count(path, found)
        elif path.name == RECORDING_MARKER and b'"format_version"' in head:
            found.saved.append(folder)
        elif path.name == PLAN_INFO:
            found.plans.append(folder)
        elif path.suffix.lower() in _LOG_SUFFIXES + SPREADSHEETS or _stray_table(path, head):
            found.unknown.append(path)

    def _count(self, path: Path, found: Contents) -> None:
        size = path.stat().st_size
        self._bytes += size
        limits.check_bytes(size, limits.FILE_BYTES, "the file", path)
        limits.check_bytes(self._bytes, limits.TOTAL_BYTES, "the input", found.root)


@contextmanager
def surveying() -> Iterator[Survey]:
    """A survey whose unpacked files last as long as the block."""
    with tempfile.TemporaryDirectory(prefix="dslam-") as scratch:
        survey = Survey(Path(scratch))
        try:
            yield survey
        except InputError as error:
            raise survey.reworded(error) from error.__cause__


def listing(items: list[str], most: int = 5, separator: str = ", ") -> str:
    return separator.join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def _table_name(path: Path) -> str | None:
    name = path.stem.lower()
    return name if name in TABLES and path.suffix.lower() in _TABLE_SUFFIXES else None


def _by_columns(head: bytes) -> str | None:
    """A map that is given as an input of its own may have any name."""
    is_map = any({"kind", "x", "y"} <= {*names} and "user" not in names for names in header_names(head))
    return "anchors" if is_map else None


def _stray_table(path: Path, head: bytes) -> bool:
    ours = path.parent.name == "meta" or (path.parent / RESULT_MARKER).exists()
    return path.suffix.lower() in _TABLE_SUFFIXES and bool(head.strip()) and not ours
