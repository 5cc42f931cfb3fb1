"""The one file that holds users' ids: the key under which each is stored, and the hash of their own token."""

import hashlib
import math
import secrets
import sqlite3
from contextlib import closing
from pathlib import Path

from dslam.files.store import NAMES, STORE, connect, first_names

_SCHEMA = """
CREATE TABLE IF NOT EXISTS names (
    number INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT UNIQUE,
    id TEXT UNIQUE,  -- null from when an erasure begins
    token BLOB UNIQUE,
    until REAL  -- no later message holds the key
)"""
KEY = " #"  # and a number. No id begins with a space
_CACHED = 100_000


def hashed(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()


class Names:
    """Questions go to a connection of their own, so that they never wait for a commit. The caller commits `db`."""

    def __init__(self, folder: Path, lease: float) -> None:
        """A key that is in use is written down again after `lease` seconds."""
        self.db, self._reader = connect(folder / NAMES, _SCHEMA), connect(folder / NAMES)
        self._lease = lease
        self._keys: dict[str, tuple[str, float]] = {}
        self._ids: dict[str, str] = {}
        with closing(connect(folder / STORE)) as store, self.db:
            if earlier := first_names(store):
                ((until,),) = store.execute("SELECT max(received) FROM messages")
                rows = [(key, name, until) for key, name in earlier.items()]
                self.db.executemany("REPLACE INTO names (key, id, until) VALUES (?, ?, ?)", rows)

    def key(self, name: str) -> str | None:
        return _one(self._reader, "SELECT key FROM names WHERE id = ?", name)

    def id(self, key: str) -> str | None:
        if key not in self._ids and (name := _one(self._reader, "SELECT id FROM names WHERE key = ?", key)):
            self._ids[key] = name
        return self._ids.get(key)

    def owner(self, token: str) -> str | None:
        return _one(self._reader, "SELECT id FROM names WHERE token = ?", hashed(token))

    def enter(self, name: str, now: float) -> str:
        """The key for a message that comes now, made if there is none."""
        if self._keys.get(name, ("", -math.inf))[1] <= now:
            if len(self._keys) >= _CACHED:
                self.forget()
            keep = "INSERT INTO names (id, until) VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET until = excluded.until"
            self.db.execute(keep, (name, until := now + self._lease))
            self.db.execute("UPDATE names SET key = ? || number WHERE id = ? AND key IS NULL", (KEY, name))
            self._keys[name] = str(_one(self.db, "SELECT key FROM names WHERE id = ?", name)), until
        return self._keys[name][0]

    def new_token(self, name: str, now: float) -> str:
        key, token = self.enter(name, now), secrets.token_urlsafe(24)
        self.db.execute("UPDATE names SET token = ? WHERE key = ?", (hashed(token), key))
        return token

    def forget(self) -> None:
        """What is remembered of the file, which has changed."""
        self._keys, self._ids = {}, {}


def _one(db: sqlite3.Connection, query: str, value: object) -> str | None:
    return (db.execute(query, (value,)).fetchone() or [None])[0]
