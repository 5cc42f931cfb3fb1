"""The folder of a sweep. Each finished run is appended to a journal, and the tables are written once all are there."""

import json
import logging
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from dslam._version import __version__
from dslam.errors import InputError
from dslam.files.atomic import OTHER_MARKER, atomic_file, atomic_folder, json_text, read_marker, write_file, writing_to
from dslam.files.tables import write_table
from dslam.files.text import format_version, read_bytes

log = logging.getLogger(__name__)

FORMAT = "dslam-sweep"
VERSION = 1
JOURNAL = "journal.jsonl"
# The parts of an identity that no two releases share
_OF_A_RELEASE = ("dslam version", "parameters", "sites", "own methods", "window")

Row = dict[str, Any]


def holds_sweep(folder: str | PathLike[str]) -> bool:
    return read_marker(folder).get("format") == FORMAT


class Journal:
    """`identity` is everything that decides the rows, by name. A folder is taken up again only if all of it agrees."""

    def __init__(self, folder: str | PathLike[str], identity: dict[str, Any], about: dict[str, Any]) -> None:
        self._folder, self._identity = Path(folder), json.loads(json_text(identity))
        self._about = about
        self.is_closed = False
        """Whether another release began it. Its rows are then given as they are, and none is added."""

    def open(self, runs: int, columns: set[str], *, overwrite: bool) -> list[Row]:
        """Begin or resume, and give the rows so far."""
        if overwrite or not holds_sweep(self._folder):
            with atomic_folder(self._folder, overwrite=overwrite) as staged:
                marker = {"format": FORMAT, "format_version": VERSION, "package_version": __version__}
                marker |= self._about | {"sweep": self._identity}
                (staged / OTHER_MARKER).write_bytes(json_text(marker).encode())
                (staged / JOURNAL).touch()
            return []
        self._check()
        path = self._folder / JOURNAL
        *lines, torn = read_bytes(path).split(b"\n") if path.exists() else [b""]
        rows = [dict.fromkeys(columns) | row for line in lines if (row := _row(line, runs, columns, self.is_closed))]
        if len(rows) < len(lines):
            log.warning("%s has %d damaged line(s), whose runs are done again", path, len(lines) - len(rows))
        if (torn or len(rows) < len(lines)) and not self.is_closed:
            write_file(path, "".join(json.dumps(row) + "\n" for row in rows))
        return rows

    def _check(self) -> None:
        marker = read_marker(self._folder)
        self.is_closed = marker.get("package_version") != __version__
        if self.is_closed and isinstance(theirs := marker.get("sweep"), dict):
            if self._identity["sites"]:  # 0.1.0 hashed a scene with its site's files, as only it wrote them
                del self._identity["scenes"]
            self._identity = {name: value for name, value in self._identity.items() if name not in _OF_A_RELEASE}
            for name in "settings", "simulator":  # as far as both releases have them
                if self._identity[name] and isinstance(theirs.get(name), dict):
                    self._identity[name] = {key: self._identity[name].get(key) for key in theirs[name]}
        self._own_marker()
        if self.is_closed:
            advice = "whose parameters cannot be compared. Its rows stay as they are: --overwrite does all runs again"
            log.warning("%s is from another release, %s", self._folder, advice)

    def append(self, row: Row) -> None:
        with writing_to(path := self._folder / JOURNAL), path.open("ab") as file:
            file.write(json.dumps(row).encode() + b"\n")

    def finish(self, tables: dict[str, pl.DataFrame]) -> None:
        write_file(self._folder / OTHER_MARKER, json_text(self._own_marker() | {"files": sorted([JOURNAL, *tables])}))
        for name, table in tables.items():
            with atomic_file(self._folder / name) as staged:
                write_table(table, staged)

    def _own_marker(self) -> dict[str, Any]:
        marker = read_marker(self._folder)
        advice = "choose another folder, or pass --overwrite to start anew"
        if marker.get("format") != FORMAT or not isinstance(theirs := marker.get("sweep"), dict):
            raise InputError(f"holds no sweep of format version {VERSION}: {advice}", self._folder)
        format_version(marker, VERSION, self._folder)
        if differing := [name for name, value in self._identity.items() if theirs.get(name) != value]:
            raise InputError(f"holds another sweep, which differs in {', '.join(differing)}: {advice}", self._folder)
        return marker


def _row(line: bytes, runs: int, columns: set[str], is_earlier: bool) -> Row | None:
    """An earlier release had fewer metrics."""
    with suppress(ValueError, TypeError, AttributeError, RecursionError):
        row = json.loads(line)
        is_whole = {"run", "median"} <= set(row) if is_earlier else set(row) == {"run", *columns}
        if is_whole and all(isinstance(value, int | float | None) for value in row.values()):
            return row if isinstance(row["run"], int) and 0 <= row["run"] < runs else None
    return None
