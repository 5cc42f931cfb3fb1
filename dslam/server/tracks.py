"""What the tracker has made of the store: tracks and checkpoints. All of it can be made again."""

import asyncio
import math
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import polars as pl

from dslam.files.store import connect
from dslam.schema import TABLES
from dslam.server.names import hashed


class Position(TypedDict):
    """A row of tracks.csv."""

    user: str
    t: float
    x: float
    y: float
    var_x: float
    var_y: float
    cov_xy: float
    floor: int
    placed: int


COLUMNS = tuple(Position.__annotations__)

_SCHEMA = """
CREATE TABLE IF NOT EXISTS tracks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- a later row replaces an earlier one of the same user and time
    user TEXT, t REAL, x REAL, y REAL, var_x REAL, var_y REAL, cov_xy REAL, floor INTEGER, placed INTEGER
);
CREATE INDEX IF NOT EXISTS by_user ON tracks (user, t);
CREATE TABLE IF NOT EXISTS checkpoints (name TEXT, base INTEGER, seq INTEGER, mark INTEGER, clock REAL, setup TEXT);
CREATE TABLE IF NOT EXISTS set_aside (seq INTEGER PRIMARY KEY);  -- messages that made an update fail
CREATE TABLE IF NOT EXISTS erased (id INTEGER PRIMARY KEY AUTOINCREMENT, hash BLOB, seq INTEGER);  -- see `Tracks.erase`
CREATE TABLE IF NOT EXISTS progress (id INTEGER PRIMARY KEY, seq INTEGER, lat REAL, lon REAL);
INSERT OR IGNORE INTO progress VALUES (0, 0, NULL, NULL)
"""


class Checkpoint(NamedTuple):
    name: str
    base: int  # its tracker has had the messages after this `seq`,
    seq: int  # up to this one,
    mark: int  # and has given the tracks up to this `id`
    clock: float
    setup: str


class Tracks:
    def __init__(self, folder: Path) -> None:
        self.db = connect(folder / "tracks.sqlite", _SCHEMA)
        self.folder = folder / "checkpoints"
        self.folder.mkdir(exist_ok=True)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """A transaction during which nobody else changes the tracks or the checkpoints."""
        with self.db:
            self.db.execute("BEGIN IMMEDIATE")
            yield

    def erased(self) -> list[tuple[int, bytes | None, int]]:
        return self.db.execute("SELECT * FROM erased").fetchall()

    def checkpoints(self) -> list[Checkpoint]:
        """The newest first."""
        return [Checkpoint(*row) for row in self.db.execute("SELECT * FROM checkpoints ORDER BY rowid DESC")]

    def keep_only(self, checkpoints: list[Checkpoint]) -> None:
        """The caller commits. A checkpoint whose file is gone is passed over."""
        self.db.execute("DELETE FROM checkpoints")
        self.db.executemany("INSERT INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)", reversed(checkpoints))
        for path in set(self.folder.iterdir()) - {self.folder / checkpoint.name for checkpoint in checkpoints}:
            if path.is_dir():  # of a checkpoint that was never finished
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def write(self, mark: int, rows: Iterable[tuple[Any, ...]]) -> int:
        """Put rows in place of those after `mark`, and give the mark that follows them. The caller commits."""
        self.db.execute("DELETE FROM tracks WHERE id > ?", (mark,))
        self.db.executemany("INSERT INTO tracks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        return self.db.execute("SELECT ifnull(max(id), 0) FROM tracks").fetchone()[0]

    def starts(self, since: Mapping[str, float]) -> pl.DataFrame:
        """Where each of these users' tracks is at about a time, as `starts`. Minus infinity gives none."""
        row = "SELECT user, t, x, y, max(var_x, var_y), floor FROM tracks WHERE user = ? AND t"
        before, after = f"{row} < ? ORDER BY t DESC, id DESC LIMIT 1", f"{row} >= ? ORDER BY t, id DESC LIMIT 1"
        found = (
            self.db.execute(before, at).fetchone() or self.db.execute(after, at).fetchone()
            for at in since.items()
            if at[1] > -math.inf
        )
        starts = [*filter(None, found)]
        return pl.DataFrame(starts, TABLES["starts"].dtypes, orient="row").with_columns(pl.col("sigma").sqrt())

    def cut(self, since: Mapping[str, float]) -> None:
        """Delete each of these users' tracks after a time. The caller commits."""
        self.db.executemany("DELETE FROM tracks WHERE user = ? AND t > ?", since.items())

    def of_user(self, user: str, start: float | None, since: float) -> list[dict[str, Any]]:
        query = f"SELECT {', '.join(COLUMNS)} FROM tracks WHERE user = ? AND t >= ? ORDER BY t, id"
        rows = {row[1]: row for row in self.db.execute(query, (user, since))}
        if start is not None and start in rows:  # a start that came late takes back the steps before it
            since = start
        return [dict(zip(COLUMNS, row, strict=True)) for t, row in rows.items() if t >= since]

    def latest(self, count: int) -> list[tuple[Any, ...]]:
        return self.db.execute(f"SELECT {', '.join(COLUMNS)} FROM tracks ORDER BY id DESC LIMIT ?", (count,)).fetchall()

    def erase(self, until: Mapping[str, float], seq: int, *, vacuum: bool = False) -> None:
        """Delete each of these users' tracks up to a time, and the checkpoints that remember them.

        Either the messages up to `seq` have expired, or with 0 all of those users' are erased. The table `erased` tells
        the tracker, which writes nothing more of them, and no checkpoint until it has been built anew.
        """
        with self.writing():
            marks = [(None, seq)] if seq else [(hashed(key), 2**62) for key in until]
            self.db.executemany("INSERT INTO erased VALUES (NULL, ?, ?)", marks)
            self.keep_only([point for point in self.checkpoints() if point.base >= marks[0][1]])
        for user, t in until.items():
            with self.db:
                self.db.execute("DELETE FROM tracks WHERE user = ? AND t <= ?", (user, t))
        if vacuum:
            self.db.execute("VACUUM")


async def on_tracks(folder: Path, work: Callable[[Tracks], Any]) -> Any:
    """In a thread, with a connection of its own."""

    def run() -> Any:
        with closing((tracks := Tracks(folder)).db):
            return work(tracks)

    return await asyncio.to_thread(run)
