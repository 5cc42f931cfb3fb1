"""Rows, tracks and ids out of the folder, when they are erased or expire. Pushes go on meanwhile."""

import asyncio
import math
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import orjson

from dslam.files.store import NOBODY, Tables, open_store
from dslam.server.inbox import Inbox
from dslam.server.names import KEY
from dslam.server.tracks import on_tracks

_EXPIRED = f"seq < ? AND +user != '{NOBODY}'"
_AT_ONCE = 100  # messages that are deleted between two commits of new ones


class Eraser:
    def __init__(self, folder: Path, inbox: Inbox) -> None:
        self.folder = folder
        self.inbox = inbox
        self.db, self.names = inbox.db, inbox.names.db
        self.is_clean = False  # whether no log of SQLite's has copies of what was deleted
        self._lock = asyncio.Lock()

    async def erase(self, user: str) -> None:
        """The id goes first. That commits to the rest, which `finish` does also after a crash."""
        await self._run(self.names, "UPDATE names SET id = NULL, token = NULL WHERE id = ?", user)
        self.is_clean = False
        await self.finish()

    async def finish(self) -> None:
        async with self._lock:
            for (key,) in await self._run(self.names, "SELECT key FROM names WHERE id IS NULL"):
                self.inbox.phones.pop(key, None)
                await self._delete_readings_of(key)
                await self._delete("user = ?", key)
                is_id = not key.startswith(KEY)  # as in version 1, so that every file must be written anew
                await on_tracks(self.folder, lambda tracks: tracks.erase({key: math.inf}, 0, vacuum=is_id))  # noqa: B023
                if is_id:
                    await self._run(self.db, "VACUUM")
                await self._run(self.names, "DELETE FROM names WHERE key = ?", key)
                await self._run(self.names, "VACUUM")
                self.is_clean = False
            await self._empty_logs()

    async def expire(self, now: float) -> None:
        """Delete what is past the retention period."""
        oldest = now - 86400 * self.inbox.limits.retention
        first_kept = "SELECT ifnull((SELECT seq FROM messages WHERE received >= ? LIMIT 1), ?)"
        async with self._lock:
            ((edge,),) = await self._run(self.db, first_kept, oldest, self.inbox.seq + 1)
            if gone := await asyncio.to_thread(self._last_before, edge):
                until, seq = {key: t for key, _, t in gone}, max(seq for _, seq, _ in gone)
                # First, as the messages tell how far the tracks go; and again, for a tracker that has read them since.
                await on_tracks(self.folder, lambda tracks: tracks.erase(until, seq))
                await self._delete(_EXPIRED, edge)
                await on_tracks(self.folder, lambda tracks: tracks.erase(until, seq))
            unused = "DELETE FROM names WHERE until < ? AND token IS NULL AND id IS NOT NULL RETURNING 1"
            if await self._run(self.names, unused, oldest):
                await self._run(self.names, "VACUUM")
            self.is_clean = False
            await self._empty_logs()

    async def _delete_readings_of(self, key: str) -> None:
        met = "SELECT seq, tables FROM messages WHERE has_peers AND seq > ? ORDER BY seq LIMIT ?"

        def clear(after: int) -> int:
            seq = 0
            for seq, tables in self.db.execute(met, (after, 10 * _AT_ONCE)).fetchall():
                if orjson.dumps(key) in tables:
                    rest = orjson.dumps(_without_peer(orjson.loads(tables), key))
                    self.db.execute("UPDATE messages SET tables = ? WHERE seq = ?", (rest, seq))
            return seq

        seq, top = -1, self.inbox.seq  # later messages have another key for that id
        while seq and seq < top:
            seq = await self.inbox.between_commits(clear, seq)

    def _last_before(self, edge: int) -> list[tuple[str, int, float]]:
        """Each user's last `seq` and time."""
        last = f"SELECT user, max(seq), max(coalesce(last, first, -1e99)) FROM messages WHERE {_EXPIRED} GROUP BY +user"
        with closing(open_store(self.folder)) as db:
            return db.execute(last, (edge,)).fetchall()

    async def _delete(self, where: str, value: Any) -> None:
        some = f"SELECT seq FROM messages WHERE {where} LIMIT {_AT_ONCE}"
        while await self._run(self.db, f"DELETE FROM messages WHERE seq IN ({some}) RETURNING 1", value):
            pass
        unheard = "DELETE FROM phones WHERE NOT EXISTS (SELECT 1 FROM messages WHERE user = phones.user) RETURNING user"
        for (user,) in await self._run(self.db, unheard):
            self.inbox.phones.pop(user, None)

    async def _empty_logs(self) -> None:
        """A reader of the folder keeps its log from being emptied. Pushes cannot wait, so it is tried again."""
        if not self.is_clean:
            done = [await self.inbox.between_commits(_emptied, db) for db in (self.names, self.db)]
            self.is_clean = await on_tracks(self.folder, lambda tracks: _emptied(tracks.db)) and all(done)

    async def _run(self, db: sqlite3.Connection, statement: str, *values: Any) -> list[Any]:
        return await self.inbox.between_commits(lambda: db.execute(statement, values).fetchall())


def _emptied(db: sqlite3.Connection) -> bool:
    ((usual,),) = db.execute("PRAGMA busy_timeout")
    db.execute("PRAGMA busy_timeout = 30")
    ((busy, *_),) = db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    db.execute(f"PRAGMA busy_timeout = {usual}")
    return not busy


def _without_peer(tables: Tables, key: str) -> Tables:
    rest = {}
    for name, columns in tables.items():
        if keep := [i for i, peer in enumerate(columns.get("peer", columns["t"])) if peer != key]:
            rest[name] = {column: [cells[i] for i in keep] for column, cells in columns.items()}
    return rest
