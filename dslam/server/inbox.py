"""Messages into the store, many to a commit."""

import asyncio
import hashlib
import logging
import math
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import orjson

from dslam.files.store import NOBODY, ONE_SIDED, Tables, about, open_store
from dslam.geo import Origin, to_geographic, to_local
from dslam.schema import LABELS, TABLES
from dslam.server.bodies import Delivery
from dslam.server.limits import PRESENT, Limits, Refusal
from dslam.server.names import Names
from dslam.server.phones import Phone, check_not_ahead

log = logging.getLogger(__name__)

T = TypeVar("T")
_BACKLOG_SECONDS = 30.0  # the tracker may be compiling
_LINGER_SECONDS = 0.01  # for which a busy server gathers requests, as a commit costs as much as several
_KEEP_PHONE = "INSERT INTO phones VALUES (?, ?, ?) ON CONFLICT (user) DO UPDATE SET state = excluded.state"


def last_seq(store: sqlite3.Connection) -> int:
    """How many rows have ever been taken, those that were deleted since included."""
    return store.execute("SELECT ifnull(max(seq), 0) FROM sqlite_sequence").fetchone()[0]


class Inbox:
    def __init__(
        self,
        folder: Path,
        limits: Limits,
        own_clock: bool,
        origin: Origin | None = None,
        most_anchors: float = math.inf,
    ) -> None:
        """`origin` is the tracker's, and so that of rows which name none."""
        self.names = Names(folder, limits.sweep_seconds)  # first, as it knows a store of version 1 by that number
        self.db = open_store(folder)
        self.limits = limits
        self.own_clock = own_clock
        self.origin = origin
        self.most_anchors = most_anchors
        self.db.executescript("PRAGMA busy_timeout = 2000; PRAGMA wal_autocheckpoint = 10000")  # see `copy_log`
        self.phones: dict[str, Phone] = {}  # those who are present, by key
        self.seq = last_seq(self.db)
        self.tracked = self.seq  # as far as the tracker has said
        self.failed = -math.inf  # when a commit last did
        self._reader, self._copier = open_store(folder), open_store(folder)
        self._lock = asyncio.Lock()
        self._linger = 0.0
        self._waiting: list[tuple[Delivery, float, asyncio.Future[int]]] = []

    def phone(self, key: str | None) -> Phone:
        if key in self.phones:
            return self.phones[key]
        kept = self._reader.execute("SELECT state FROM phones WHERE user = ?", (key,)).fetchone()
        return Phone.restored(**orjson.loads(kept[0])) if kept else Phone()

    def platform(self, user: str, session: str) -> str:
        return phone.platform if session in ((phone := self.phone(self.names.key(user))).session, phone.earlier) else ""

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
                await asyncio.sleep(self._linger)
                await self._commit_waiting()
        return await stored

    async def between_commits(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run in a thread what writes to the store or the names, and commit it."""

        def run() -> T:
            with self.db, self.names.db:
                return work(*arguments)

        async with self._lock:
            try:
                return await asyncio.to_thread(run)
            finally:
                self.names.forget()

    async def copy_log(self) -> None:
        """From SQLite's log into the store, beside the commits. Else one of them would do it, and be slow."""
        await asyncio.to_thread(lambda: self._copier.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall())

    async def _commit_waiting(self) -> None:
        batch = self._waiting
        self._waiting = []
        self._linger = _LINGER_SECONDS * (len(batch) > 1)
        sizes = {}
        try:
            for delivery, now, stored in batch:
                try:
                    sizes[stored] = self._insert(delivery, now)
                except Refusal as refusal:
                    stored.set_exception(refusal)
            await asyncio.to_thread(self._commit)
        except Exception as error:  # none of them is acknowledged, and none is left waiting
            self.db.rollback()
            self.names.db.rollback()
            self.names.forget()
            self.phones.clear()  # they are ahead of the store
            self.failed = now
            log.error("Rows cannot be stored: %s", error, exc_info=not isinstance(error, sqlite3.Error))
            for stored in (stored for *_, stored in batch if not stored.done()):
                stored.set_exception(Refusal(507, f"the rows cannot be stored: {error}", 10))
        else:
            for stored, size in sizes.items():
                stored.set_result(size)

    def _commit(self) -> None:
        self.names.db.commit()  # first, so that every key in the store has its id
        self.db.commit()

    def _insert(self, delivery: Delivery, now: float) -> int:
        if delivery.token and not self.names.owner(delivery.token):
            raise Refusal(401, "the token was revoked while the request came")
        new, digests = self._unseen(delivery, now)
        phones = {key: self.phone(key) for key in new if key != NOBODY}
        before = self.seq
        self._check_room(new, phones)
        kept = {key: phone.kept() for key, phone in phones.items() if key in self.phones}
        if self.own_clock and phones:
            self._set_clocks(delivery, new, phones, now)
        self._set_frame(delivery, new)
        for key, tables in new.items():
            size = sum(len(next(iter(columns.values()))) for columns in tables.values())
            self.seq += size
            if phone := phones.get(key):
                self.phones[key] = phone
                phone.note_message(delivery, now)
                phone.note_rows(tables, size, self.limits.max_rate)
                if phone.kept() != kept.get(key):
                    self.db.execute(_KEEP_PHONE, (key, self.seq, orjson.dumps(phone.kept())))
            if size:
                has_peers = any("peer" in columns for columns in tables.values()) * (ONE_SIDED if delivery.token else 1)
                message = self.seq, key, now, size, *_span([tables]), digests[key], has_peers, orjson.dumps(tables)
                self.db.execute("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", message)
        return self.seq - before

    def _unseen(self, delivery: Delivery, now: float) -> tuple[dict[str, Tables], dict[str, bytes]]:
        """By key, the tables that are no repeat, with keys for their peers; and their digests."""
        new, digests = {}, {}
        for user, tables in delivery.tables.items():
            key = user and self.names.enter(user, now)
            for columns in (columns for columns in tables.values() if "peer" in columns):
                columns["peer"] = [self.names.enter(peer, now) for peer in columns["peer"]]
            digests[key] = hashlib.sha256(orjson.dumps(tables)).digest()[:16]
            repeat = self.db.execute("SELECT 1 FROM messages WHERE user = ? AND digest = ?", (key, digests[key]))
            if not repeat.fetchone():
                new[key] = tables
        return new, digests

    def _check_room(self, new: dict[str, Tables], phones: dict[str, Phone]) -> None:
        if anchors := new.get(NOBODY, {}).get("anchors"):
            ((held,),) = self.db.execute("SELECT ifnull(sum(size), 0) FROM messages WHERE user = ?", (NOBODY,))
            if held + len(anchors["kind"]) > self.most_anchors:
                raise Refusal(413, f"the server takes {self.most_anchors:,} known anchors in all: see --max-anchors")
        joining = sum(key not in self.phones for key in phones)
        if joining and len(self.phones) + joining > self.limits.max_users:
            first = None if self.own_clock else _span(list(new.values()))[0]  # a replay has its own time
            present = sum(first is None or phone.last > first - PRESENT for phone in self.phones.values())
            if present + joining > self.limits.max_users:
                raise Refusal(429, f"the server takes {self.limits.max_users:,} users at once", 60)

    def _set_frame(self, delivery: Delivery, new: dict[str, Tables]) -> None:
        """The store's origin is the tracker's, or else the first that is sent. Other places are moved to it."""
        if delivery.from_phones:
            self.db.execute("UPDATE about SET from_phones = 1 WHERE NOT from_phones")
        if delivery.origin:
            self.db.execute("UPDATE about SET lat = ?, lon = ? WHERE lat IS NULL", self.origin or delivery.origin)
        theirs = delivery.origin or self.origin
        if theirs and (ours := about(self.db)["origin"]) and ours != theirs:
            for name, columns in (table for tables in new.values() for table in tables.items()):
                for x, y in TABLES[name].points:
                    moved = to_local(*to_geographic(columns[x], columns[y], theirs), ours)
                    columns[x], columns[y] = (axis.tolist() for axis in moved)

    def _set_clocks(self, delivery: Delivery, new: dict[str, Tables], phones: dict[str, Phone], now: float) -> None:
        """Move the rows to the server's clock. A request has one clock, so that a gateway's users stay in step."""
        for phone in phones.values():
            phone.rows.check(self.limits.max_rate, now, "rows")
        clock = max((phone.clock for phone in phones.values()), key=lambda clock: (clock.known, clock.latest))
        first, last = _span(list(new.values()))
        if first is not None and (last is not None or not clock.known):  # a start may be of long ago
            last = first if last is None else last
            missed = (phone.has_missed(delivery, new[key], clock.offset) for key, phone in phones.items())
            clock = clock.after(first, last, now, missed=clock.is_far_back(last) and all(missed))
        last_start = max((max(t["starts"]["t"]) for t in new.values() if "starts" in t), default=-math.inf)
        check_not_ahead(last_start + clock.offset - now)
        for key, phone in phones.items():
            phone.clock = clock
            for columns in new[key].values() if clock.offset else ():
                columns["t"] = [t + clock.offset for t in columns["t"]]

    def forget_the_absent(self, now: float) -> None:
        self.phones = {key: phone for key, phone in self.phones.items() if phone.heard > now - PRESENT}


def _span(messages: list[Tables]) -> tuple[float | None, float | None]:
    """`first` and `last`, as in the store."""
    times = [(name, c["t"]) for tables in messages for name, c in tables.items() if "t" in c and name not in LABELS]
    return min((min(t) for _, t in times), default=None), max((max(t) for n, t in times if n != "starts"), default=None)
