"""What the tracker has made of the store: tracks and checkpoints. All of it can be made again."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import polars as pl

from dslam.files.store import connect
from dslam.schema import TABLES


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

    def checkpoints(self) -> list[Checkpoint]:
        """The newest first."""
        return [Checkpoint(*row) for row in self.db.execute("SELECT * FROM checkpoints ORDER BY rowid DESC")]

    def keep_only(self, checkpoints: list[Checkpoint]) -> None:
        with self.db:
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

    def cut(self, since: Mapping[str, float]) -> pl.DataFrame:
        """Delete each of these users' tracks from about a time on, and give the `starts` from which to make them again.

        Minus infinity deletes a whole track, and gives no start.
        """
        nearest = """SELECT user, t, x, y, max(var_x, var_y), floor FROM tracks WHERE user = :user AND :t > -9e999
            ORDER BY t >= :t, abs(t - :t), id DESC LIMIT 1"""
        starts = []
        with self.db:
            for user, t in since.items():
                starts += (found := self.db.execute(nearest, {"user": user, "t": t}).fetchall())
                self.db.execute("DELETE FROM tracks WHERE user = ? AND t > ?", (user, found[0][1] if found else t))
        return pl.DataFrame(starts, TABLES["starts"].dtypes, orient="row").with_columns(pl.col("sigma").sqrt())

    def of_user(self, user: str, start: float | None, since: float) -> list[dict[str, Any]]:
        query = f"SELECT {', '.join(COLUMNS)} FROM tracks WHERE user = ? AND t >= ? ORDER BY t, id"
        rows = {row[1]: row for row in self.db.execute(query, (user, since))}
        if start is not None and start in rows:  # a start that came late takes back the steps before it
            since = start
        return [dict(zip(COLUMNS, row, strict=True)) for t, row in rows.items() if t >= since]

    def latest(self, count: int) -> list[tuple[Any, ...]]:
        return self.db.execute(f"SELECT {', '.join(COLUMNS)} FROM tracks ORDER BY id DESC LIMIT ?", (count,)).fetchall()

    def erase(self, until: Mapping[str, float]) -> None:
        """Delete each of these users' tracks up to a time."""
        for user, t in until.items():
            with self.db:
                self.db.execute("DELETE FROM tracks WHERE user = ? AND t <= ?", (user, t))
        self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
