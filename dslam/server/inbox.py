"""Messages into the store, many to a commit, and out of it again when they are erased or expire."""

import asyncio
import hashlib
import logging
import math
import sqlite3
from pathlib import Path
from typing import Any

import orjson

from dslam.files.store import NOBODY, Tables, about, open_store
from dslam.geo import to_geographic, to_local
from dslam.schema import LABELS, TABLES
from dslam.server.bodies import Delivery
from dslam.server.limits import PRESENT, Limits, Refusal
from dslam.server.phones import Phone

log = logging.getLogger(__name__)

_BACKLOG_SECONDS = 30.0  # the tracker may be compiling
_DELETED_AT_ONCE = 100  # messages that are deleted between two commits of new ones
_KEEP_PHONE = "INSERT INTO phones VALUES (?, ?, ?) ON CONFLICT (user) DO UPDATE SET state = excluded.state"


class Inbox:
    def __init__(self, folder: Path, limits: Limits, own_clock: bool) -> None:
        self.db = open_store(folder)
        self.limits = limits
        self.own_clock = own_clock
        self.db.execute("PRAGMA busy_timeout = 2000")  # a long reader of the folder must not hold the requests up
        self.phones: dict[str, Phone] = {}  # those who are present
        self.seq = self.db.execute("SELECT ifnull(max(seq), 0) FROM sqlite_sequence").fetchone()[0]
        self.tracked = self.seq  # as far as the tracker has said
        self.failed = -math.inf  # when a commit last did
        self._reader = open_store(folder)
        self._lock = asyncio.Lock()
        self._waiting: list[tuple[Delivery, float, asyncio.Future[int]]] = []

    def phone(self, user: str) -> Phone:
        if user in self.phones:
            return self.phones[user]
        kept = self._reader.execute("SELECT state FROM phones WHERE user = ?", (user,)).fetchone()
        return Phone.restored(**orjson.loads(kept[0])) if kept else Phone()

    def platform(self, user: str, session: str) -> str:
        return phone.platform if (phone := self.phone(user)).session == session else ""

    def knows(self, user: str) -> bool:
        return bool(self._reader.execute("SELECT 1 FROM phones WHERE user = ?", (user,)).fetchone())

    def check_backlog(self, now: float) -> None:
        edge = self.tracked + self.limits.max_backlog
        waited = "SELECT received < ? FROM messages WHERE seq > ? LIMIT 1"
        if self.seq > edge and self._reader.execute(waited, (now - _BACKLOG_SECONDS, edge)).fetchone() == (1,):
            raise Refusal(503, "the tracker is too far behind to take more rows", 5)

    async def take(self, delivery: Delivery, now: float) -> int:
        """How many of its rows were new, once they are on disk."""
        stored: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiting.append((delivery, now, stored))
        async with self._lock:
            if not stored.done():  # or else it went with the commit of an earlier request
                await self._commit_waiting()
        return await stored

    async def _commit_waiting(self) -> None:
        batch = self._waiting
        self._waiting = []
        sizes = {}
        try:
            for delivery, now, stored in batch:
                try:
                    sizes[stored] = self._insert(delivery, now)
                except Refusal as refusal:
                    stored.set_exception(refusal)
            await asyncio.to_thread(self.db.commit)
        except Exception as error:  # none of them is acknowledged, and none is left waiting
            self.db.rollback()
            self.phones.clear()  # they are ahead of the store
            self.failed = now
            log.error("Rows cannot be stored: %s", error, exc_info=not isinstance(error, sqlite3.Error))
            for stored in (stored for *_, stored in batch if not stored.done()):
                stored.set_exception(Refusal(507, f"the rows cannot be stored: {error}", 10))
        else:
            for stored, size in sizes.items():
                stored.set_result(size)

    def _insert(self, delivery: Delivery, now: float) -> int:
        digests = {user: hashlib.sha256(orjson.dumps(tables)).digest()[:16] for user, tables in delivery.tables.items()}
        repeat = "SELECT 1 FROM messages WHERE user = ? AND digest = ?"
        new = {
            u: tables
            for u, tables in delivery.tables.items()
            if not self.db.execute(repeat, (u, digests[u])).fetchone()
        }
        phones = {user: self.phone(user) for user in new if user != NOBODY}
        before = self.seq
        if len(self.phones) + sum(user not in self.phones for user in phones) > self.limits.max_users:
            raise Refusal(429, f"the server takes {self.limits.max_users:,} users at once", 60)
        kept = {user: phone.kept() for user, phone in phones.items() if user in self.phones}
        if self.own_clock and phones:
            self._set_clocks(new, phones, now)
        self._set_frame(delivery, new)
        for user, tables in new.items():
            size = sum(len(next(iter(columns.values()))) for columns in tables.values())
            self.seq += size
            if phone := phones.get(user):
                self.phones[user] = phone
                phone.note(delivery, user, size, self.limits.max_rate, now)
                if phone.kept() != kept.get(user):
                    self.db.execute(_KEEP_PHONE, (user, self.seq, orjson.dumps(phone.kept())))
            has_peers = any("peer" in columns for columns in tables.values())
            message = self.seq, user, now, size, *_span([tables]), digests[user], has_peers, orjson.dumps(tables)
            self.db.execute("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", message)
        return self.seq - before

    def _set_frame(self, delivery: Delivery, new: dict[str, Tables]) -> None:
        """The first origin that is sent becomes the store's, and places about any other are moved to it."""
        if delivery.from_phones:
            self.db.execute("UPDATE about SET from_phones = 1 WHERE NOT from_phones")
        if not (theirs := delivery.origin):
            return
        self.db.execute("UPDATE about SET lat = ?, lon = ? WHERE lat IS NULL", theirs)
        if (ours := about(self.db)["origin"]) != theirs:
            for name, columns in (table for tables in new.values() for table in tables.items()):
                for x, y in TABLES[name].points:
                    moved = to_local(*to_geographic(columns[x], columns[y], theirs), ours)
                    columns[x], columns[y] = (axis.tolist() for axis in moved)

    def _set_clocks(self, new: dict[str, Tables], phones: dict[str, Phone], now: float) -> None:
        """Move the rows to the server's clock. A request has one clock, so that a gateway's users stay in step."""
        for phone in phones.values():
            phone.check_rate(self.limits.max_rate, now)
        clock = max((phone.clock for phone in phones.values()), key=lambda clock: (clock.known, clock.latest))
        first, last = _span(list(new.values()))
        if first is not None and (last is not None or not clock.known):  # a start may be of long ago
            clock = clock.after(first, first if last is None else last, now)
        for user, phone in phones.items():
            phone.clock = clock
            for columns in new[user].values() if clock.offset else ():
                columns["t"] = [t + clock.offset for t in columns["t"]]

    async def erase(self, user: str) -> None:
        """Delete the user's rows, and others' readings of them."""
        met = "SELECT seq, tables FROM messages WHERE has_peers AND seq > ? AND instr(tables, ?) LIMIT ?"
        seq = 0
        while some := await self._run(met, seq, orjson.dumps(user), _DELETED_AT_ONCE):
            for seq, tables in some:
                if (rest := orjson.dumps(_without_peer(orjson.loads(tables), user))) != tables:
                    await self._run("UPDATE messages SET tables = ? WHERE seq = ?", rest, seq)
        await self._delete("user = ?", user)

    async def expire(self, now: float) -> tuple[int, dict[str, float]]:
        """Delete what is past the retention period. Gives the last `seq` of it, and each user's last time."""
        first_kept = "SELECT ifnull((SELECT seq FROM messages WHERE received >= ? LIMIT 1), ?)"
        ((edge,),) = await self._run(first_kept, now - 86400 * self.limits.retention, self.seq + 1)
        gone = await self._delete(f"seq < ? AND +user != '{NOBODY}'", edge)
        return max((seq for seq, _ in gone.values()), default=0), {user: t for user, (_, t) in gone.items()}

    def forget_the_absent(self, now: float) -> None:
        self.phones = {user: phone for user, phone in self.phones.items() if phone.heard > now - PRESENT}

    async def _delete(self, where: str, value: Any) -> dict[str, tuple[int, float]]:
        some = f"SELECT seq FROM messages WHERE {where} LIMIT {_DELETED_AT_ONCE}"
        delete = f"DELETE FROM messages WHERE seq IN ({some}) RETURNING user, seq, coalesce(last, first, -1e99)"
        gone: dict[str, tuple[int, float]] = {}
        while deleted := await self._run(delete, value):
            for user, seq, t in deleted:
                gone[user] = max(seq, gone.get(user, (0, t))[0]), max(t, gone.get(user, (0, t))[1])
        unheard = "DELETE FROM phones WHERE NOT EXISTS (SELECT 1 FROM messages WHERE user = phones.user) RETURNING user"
        for (user,) in await self._run(unheard):
            self.phones.pop(user, None)
        await self._run("PRAGMA wal_checkpoint(TRUNCATE)")  # the log has copies
        return gone

    async def _run(self, statement: str, *values: Any) -> list[Any]:
        def commit() -> list[Any]:
            with self.db:
                return self.db.execute(statement, values).fetchall()

        async with self._lock:
            return await asyncio.to_thread(commit)


def _span(messages: list[Tables]) -> tuple[float | None, float | None]:
    """`first` and `last`, as in the store."""
    times = [(name, c["t"]) for tables in messages for name, c in tables.items() if "t" in c and name not in LABELS]
    return min((min(t) for _, t in times), default=None), max((max(t) for n, t in times if n != "starts"), default=None)


def _without_peer(tables: Tables, user: str) -> Tables:
    rest = {}
    for name, columns in tables.items():
        if keep := [i for i, peer in enumerate(columns.get("peer", columns["t"])) if peer != user]:
            rest[name] = {column: [cells[i] for i in keep] for column, cells in columns.items()}
    return rest
