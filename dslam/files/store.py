"""The rows that a server has acknowledged: an SQLite file of messages, each with one user's tables as JSON.

SQLite leaves copies of what it deletes, unless the whole file is written anew. So messages, tracks and checkpoints know
a user only by a *key*, and the ids stand in one small file.
"""

import itertools
import json
import os
import shutil
import sqlite3
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import polars as pl

from dslam.errors import InputError
from dslam.files.tables import without_duplicates
from dslam.files.text import plain_text
from dslam.recording import Recording
from dslam.schema import TABLES

STORE, NAMES = "rows.sqlite", "names.sqlite"
FORMAT_VERSION = 2
NOBODY = ""
"""The user of the tables that have none, such as known anchors."""
ONE_SIDED = 2
"""The `has_peers` of a message that came with a user's own token."""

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
        if (version := _version(db)) > FORMAT_VERSION:
            raise InputError(f"has format version {version}; this dslam reads {FORMAT_VERSION}", path)
        db.executescript("PRAGMA synchronous = FULL; PRAGMA secure_delete = ON")
        if schema and version < FORMAT_VERSION:
            db.executescript(f"PRAGMA journal_mode = WAL; {schema}; PRAGMA user_version = {FORMAT_VERSION}")
    except sqlite3.Error as error:
        raise InputError(f"cannot be opened as a server's store: {error}", path) from error
    return db


def _version(db: sqlite3.Connection) -> int:
    return db.execute("PRAGMA user_version").fetchone()[0]


def open_store(folder: Path) -> sqlite3.Connection:
    """The store of a server's folder, which is made if there is none."""
    return connect(folder / STORE, _SCHEMA)


def first_names(db: sqlite3.Connection) -> dict[str, str]:
    """The ids by key in a store of version 1, whose keys are ids as they were sent. Of any other, none.

    Two that readers take for one stay apart, as the server has tracked them apart.
    """
    if _version(db) != 1:
        return {}
    keys = {user for (user,) in db.execute("SELECT user FROM phones")}
    for (tables,) in db.execute("SELECT tables FROM messages WHERE has_peers"):
        keys.update(peer for columns in json.loads(tables).values() for peer in columns.get("peer", ()))
    keys_by_id = {key: key for key in keys if key == plain_text(key)}
    for key in sorted(keys - keys_by_id.keys()):
        tries = itertools.chain([plain_text(key)], (f"{plain_text(key)} ({n})".strip() for n in itertools.count(2)))
        keys_by_id[next(name for name in tries if name and name not in keys_by_id)] = key
    return {key: name for name, key in keys_by_id.items()}


def about(db: sqlite3.Connection) -> dict[str, Any]:
    """The fields of the store's recording that are no tables."""
    lat, lon, from_phones = db.execute("SELECT * FROM about").fetchone()
    return {"origin": None if lat is None else (lat, lon), "from_phones": bool(from_phones)}


def frames_of(messages: Iterable[tuple[str, bytes]], parse: Callable = json.loads) -> dict[str, pl.DataFrame]:
    """The tables of some messages, each given as its `user` and `tables`."""
    parts = defaultdict(list)
    frames = {}
    for user, tables in messages:
        for name, given in parse(tables).items():
            parts[name].append(given | {"user": [user] * len(next(iter(given.values())))})
    for name, own in parts.items():
        dtypes = {c: dtype for c, dtype in TABLES[name].dtypes.items() if any(c in given for given in own)}
        columns = {
            c: [*itertools.chain(*(given.get(c) or [None] * len(given["user"]) for given in own))] for c in dtypes
        }
        frames[name] = pl.DataFrame(columns, dtypes)
    return frames


def read_store(folder: Path) -> Recording:
    """All rows that were acknowledged, on the server's clock. The server may be running."""
    parts = defaultdict(list)
    try:
        with ExitStack() as stack:
            place = folder
            if not os.access(folder, os.W_OK):  # even a reader of SQLite's log has to write beside it
                place = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                for path in (path for name in (STORE, NAMES) for path in folder.glob(f"{name}*")):
                    shutil.copyfile(path, place / path.name)
            db = stack.enter_context(closing(connect(place / STORE)))
            messages = db.execute("SELECT user, tables FROM messages ORDER BY seq")
            while some := messages.fetchmany(1000):
                for name, frame in frames_of(some).items():
                    parts[name].append(frame)
            described, ids = about(db), first_names(db)
            if _version(db) > 1:
                with closing(sqlite3.connect(f"{(place / NAMES).resolve().as_uri()}?mode=rw", uri=True)) as names:
                    ids = dict(names.execute("SELECT key, id FROM names"))
    except (sqlite3.Error, json.JSONDecodeError, UnicodeError, KeyError, OSError) as error:
        raise InputError(f"is damaged, not a server's store, or lacks {NAMES}: {error}", folder / STORE) from error
    skipped = Counter[str]()
    tables: dict[str, Any] = {
        name: without_duplicates(_named(pl.concat(frames, how="diagonal"), ids), skipped)
        for name, frames in parts.items()
    }
    tables = {name: t.sort("t", maintain_order=True) if "t" in t.columns else t for name, t in tables.items()}
    if (starts := tables.get("starts")) is not None:  # as the tracker took them
        tables["starts"] = starts.unique("user", keep="first", maintain_order=True)
        skipped["starts after a user's first"] += starts.height - tables["starts"].height
    return Recording(**tables, **described, skipped=dict(+skipped))


def _named(table: pl.DataFrame, ids: Mapping[str, str | None]) -> pl.DataFrame:
    """With ids for keys. A key has none while its rows are being erased."""
    people = [column for column in ("user", "peer") if column in table.columns]
    named = table.with_columns(pl.col(people).replace_strict(ids, default=None, return_dtype=pl.String))
    return named.drop_nulls(people) if people else table
