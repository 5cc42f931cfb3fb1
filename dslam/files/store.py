"""The rows that a server has acknowledged: an SQLite file of messages, each with one user's tables as JSON."""

import json
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import polars as pl

from dslam.errors import InputError
from dslam.files.tables import without_duplicates
from dslam.recording import Recording
from dslam.schema import TABLES

STORE = "rows.sqlite"
FORMAT_VERSION = 1
NOBODY = ""
"""The user of the tables that have none, such as known anchors."""

Tables = dict[str, dict[str, list[Any]]]
"""By table, its columns, but for `user`."""

_SCHEMA = """
CREATE TABLE IF NOT EXISTS messages (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,  -- how many rows had been taken, this message's included
    user TEXT, received REAL, size INTEGER,
    first REAL, last REAL,  -- the times of its rows; starts do not count for `last`, labels for neither
    digest BLOB, has_peers INTEGER, tables BLOB
);
CREATE UNIQUE INDEX IF NOT EXISTS by_user ON messages (user, digest);
CREATE INDEX IF NOT EXISTS with_peers ON messages (seq) WHERE has_peers;
CREATE TABLE IF NOT EXISTS phones (user TEXT PRIMARY KEY, first_seq INTEGER, state BLOB);
CREATE TABLE IF NOT EXISTS about AS SELECT NULL AS lat, NULL AS lon, 0 AS from_phones;
"""


def connect(path: Path, schema: str | None = None) -> sqlite3.Connection:
    """A database of a server's folder. With a schema it is made if need be, and a commit is on disk when it returns."""
    try:
        db = sqlite3.connect(path, timeout=30, check_same_thread=False)
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise InputError(f"has format version {version}; this dslam reads {FORMAT_VERSION}", path)
        db.executescript("PRAGMA synchronous = FULL; PRAGMA secure_delete = ON")
        if schema and not version:
            db.executescript(f"PRAGMA journal_mode = WAL; {schema}; PRAGMA user_version = {FORMAT_VERSION}")
    except sqlite3.Error as error:
        raise InputError(f"cannot be opened as a server's store: {error}", path) from error
    return db


def open_store(folder: Path) -> sqlite3.Connection:
    """The store of a server's folder, which is made if there is none."""
    return connect(folder / STORE, _SCHEMA)


def about(db: sqlite3.Connection) -> dict[str, Any]:
    """The fields of the store's recording that are no tables."""
    lat, lon, from_phones = db.execute("SELECT * FROM about").fetchone()
    return {"origin": None if lat is None else (lat, lon), "from_phones": bool(from_phones)}


def frames_of(messages: Iterable[tuple[str, bytes]]) -> dict[str, pl.DataFrame]:
    """The tables of some messages, each given as its `user` and `tables`."""
    parts = defaultdict(list)
    frames = {}
    for user, tables in messages:
        for name, given in json.loads(tables.decode()).items():
            parts[name].append(given | {"user": [user] * len(next(iter(given.values())))})
    for name, own in parts.items():
        dtypes = {c: dtype for c, dtype in TABLES[name].dtypes.items() if any(c in given for given in own)}
        columns = {c: [cell for given in own for cell in given.get(c) or [None] * len(given["user"])] for c in dtypes}
        frames[name] = pl.DataFrame(columns, dtypes)
    return frames


def read_store(folder: Path) -> Recording:
    """All rows that were acknowledged, on the server's clock. The server may be running."""
    parts = defaultdict(list)
    try:
        with closing(connect(folder / STORE)) as db:
            messages = db.execute("SELECT user, tables FROM messages ORDER BY seq")
            while some := messages.fetchmany(1000):
                for name, frame in frames_of(some).items():
                    parts[name].append(frame)
            described = about(db)
    except (sqlite3.Error, json.JSONDecodeError, UnicodeError, KeyError) as error:
        raise InputError(f"is damaged, or not a server's store: {error}", folder / STORE) from error
    skipped = Counter[str]()
    tables: dict[str, Any] = {
        name: without_duplicates(pl.concat(frames, how="diagonal"), skipped) for name, frames in parts.items()
    }
    tables = {name: t.sort("t", maintain_order=True) if "t" in t.columns else t for name, t in tables.items()}
    if (starts := tables.get("starts")) is not None:  # as the tracker took them
        tables["starts"] = starts.unique("user", keep="first", maintain_order=True)
        skipped["starts after a user's first"] += starts.height - tables["starts"].height
    return Recording(**tables, **described, skipped=dict(+skipped))
