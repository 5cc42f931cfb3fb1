"""A `Tracker` that follows the store, and goes back to a checkpoint after a restart, a failure or late rows."""

import bisect
import json
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import orjson
import polars as pl

from dslam.errors import InputError, is_out_of_memory
from dslam.files.store import NOBODY, ONE_SIDED, about, frames_of, open_store
from dslam.geo import Origin
from dslam.live.tracker import Tracker
from dslam.recording import Recording
from dslam.result import IS_PLACED
from dslam.schema import MAP, MARKED_TRACKS, TRACKS
from dslam.server.answers import Answers
from dslam.server.checkpoints import Checkpoints
from dslam.server.inbox import last_seq
from dslam.server.limits import PRESENT
from dslam.server.names import hashed
from dslam.server.options import with_plan
from dslam.server.tracks import COLUMNS, Tracks
from dslam.sites.site import in_frame

log = logging.getLogger(__name__)

REBUILD_ROWS = 1_000_000
"""A new tracker gets this many of the latest rows. Users who came earlier start from their tracks."""
_REWIND_ROWS = 100_000  # the most that are tracked again for the sake of late rows, while time runs on
_CHUNK_ROWS = 40_000
_EARLIEST = -1e11  # the earliest time that a tracker takes
_REWIND_SHARE = 0.1  # of the time, in which positions stand still
_RECENT_SECONDS = 1.0  # the messages that came within it set the clock of the data
_ENCOUNTER_SECONDS = 6.0  # for which the map shows one
_LONGEST_LAG = 16.0  # seconds of the filter behind the window for late rows
_MOST_ENCOUNTERS = 2000
_MINUTE, _LONGEST_PAUSE = 60.0, 3600.0


class Head(NamedTuple):
    """A message without its rows."""

    first: float
    last: float | None
    seq: int
    user: str
    received: float
    size: int


class Follower:
    base: int  # these four are as in a `Checkpoint`
    seq: int
    mark: int
    clock: float

    def __init__(
        self, folder: Path, own_clock: bool, options: dict[str, Any], beside: "Follower | None" = None
    ) -> None:
        """`options` are those of `Tracker`. One that works `beside` another writes nothing until it takes over."""
        self.store = open_store(folder)
        self.tracks = Tracks(folder)
        self.own_clock = own_clock
        self.options = options
        self.late = options["late"]
        self.checkpoints = Checkpoints(self.tracks, own_clock, options)
        self.answers = Answers(folder)
        self.positions = TRACKS.empty()
        self.anchors = MAP.empty()
        self.encounters: dict[tuple[str, str], float] = {}  # when each was last reported
        self.origin: Origin | None = None
        self.notes: dict[str, tuple[float, str]] = {}  # by user: when, and what
        self.failures = 0
        self.reached = 0  # the `seq` up to which all is tracked, or was erased
        self._held = pl.DataFrame(schema=MARKED_TRACKS.dtypes) if beside else None  # its tracks
        self._held_since = beside.clock - _MINUTE if beside else -math.inf
        self._wanted = math.inf  # the earliest of the late rows that are still to be made up for
        self._now = self._next_rewind = 0.0
        self._settled, self._framed = False, True
        self._restore()

    @property
    def is_stale(self) -> bool:
        """Whether the tracker remembers rows that have been deleted."""
        return any(number > self.erased and seq > self.base for number, _, seq in self.tracks.erased())

    def take_over(self, old: "Follower") -> None:
        """The tracks that the old one has written stay, but for those since a minute before this one began."""
        assert self._held is not None
        held, self._held = self._held, None
        self.mark, self.notes, self.failures = old.mark, old.notes | self.notes, old.failures + self.failures
        self._wanted = min(self._wanted, old._wanted)
        self._write(held)

    def step(self, now: float, report: Callable[["Follower"], object] = id) -> None:
        """Track all that has come by `now`. The `report` does not wait for a checkpoint."""
        self._now = now
        self.encounters = {pair: t for pair, t in self.encounters.items() if t > now - _ENCOUNTER_SECONDS}
        top = last_seq(self.store)
        heads = self._heads()
        self._note_late(heads, now)
        may_save = self._held is None and not self.is_stale
        rewinding = may_save and self._wanted < math.inf and now >= self._next_rewind
        began = time.monotonic()
        if rewinding:
            self._restore(self._wanted)
            heads = self._heads()
        try:
            self._feed(heads, now, keep=True)
            if not (self.own_clock or self._settled or self._heads()):
                self._settle()
        except (InputError, ArithmeticError, LookupError, TypeError, ValueError, RuntimeError, AssertionError) as error:
            if is_out_of_memory(error):  # nobody's rows are to blame, and the server starts this process again
                raise
            log.exception("An update failed")
            self.failures += 1
            self._set_culprit_aside(now)
            return
        if rewinding:
            self._next_rewind = now + (time.monotonic() - began) / (_REWIND_SHARE if self.own_clock else 1)
        self.reached = max(top, self.seq)
        report(self)
        if may_save and now >= self.checkpoints.due and self._wanted == math.inf and self.seq != self._saved:
            self._save(now)

    def _heads(self) -> list[Head]:
        query = """SELECT ifnull(first, -9e999), last, seq, user, received, size FROM messages
            WHERE seq > ? AND seq NOT IN (SELECT value FROM json_each(?))"""
        aside = [seq for (seq,) in self.tracks.db.execute("SELECT seq FROM set_aside WHERE seq > ?", (self.seq,))]
        return sorted(map(Head._make, self.store.execute(query, (self.seq, json.dumps(aside)))), key=lambda h: h.first)

    def _note_late(self, heads: list[Head], now: float) -> None:
        self.notes = {user: note for user, note in self.notes.items() if note[0] > now - PRESENT}
        if late := [head for head in heads if -math.inf < head.first < self.clock - self.late]:
            since = max(head.seq for head in heads) - (_REWIND_ROWS if self.own_clock else REBUILD_ROWS)
            reach = -math.inf if since <= 0 else self.checkpoints.reach(since)
            for head in late:
                if head.first >= reach:
                    self._wanted = min(self._wanted, head.first)
                else:
                    self.notes[head.user] = now, "Some of its rows came too late to be tracked"

    def _feed(self, heads: list[Head], now: float, *, keep: bool) -> None:
        """In the order of the rows' time, and with a clock that makes none of them late."""
        if not self.own_clock:  # it follows the slowest sender, so that a stray time makes nobody late
            timed = [(head.received, head.last) for head in heads if head.last is not None]
            newest = max((received for received, _ in timed), default=0.0)
            now = min((last for received, last in timed if received > newest - _RECENT_SECONDS), default=_EARLIEST)
        chunk = list[int]()
        rows = 0
        for head in heads:
            if rows >= _CHUNK_ROWS:
                self._update(chunk, min(now, head.first), keep)
                chunk = []
                rows = 0
            chunk.append(head.seq)
            rows += head.size
        if heads or self.own_clock:
            self.seq = max((head.seq for head in heads), default=self.seq)
            self._settled = False
            self._update(chunk, now, keep)

    def _piece(self, where: str, *values: Any) -> Recording:
        messages = self.store.execute(f"SELECT user, tables, has_peers FROM messages WHERE {where}", values).fetchall()
        tables = frames_of((message[:2] for message in messages), orjson.loads)
        one_sided = [user for user, _, has_peers in messages if has_peers == ONE_SIDED]
        fields: dict[str, Any] = tables | self.answers.answered(tables, one_sided, self.clock) | about(self.store)
        return Recording(**fields)

    def _update(self, chunk: list[int], now: float, keep: bool) -> None:
        piece = self._piece("seq IN (SELECT value FROM json_each(?))", json.dumps(chunk))
        self.clock = max(self.clock, now, _EARLIEST)
        positions = self.tracker.update(piece, now=self.clock)
        done = self.tracker.drain()
        if keep:
            recent = done.encounters.filter(pl.col("t") > self.clock - self.late - _LONGEST_LAG).tail(_MOST_ENCOUNTERS)
            self.encounters |= dict.fromkeys(recent["user", "peer"].rows(), self._now)
            self._framed = done.run.get("framed", True)
            self.positions = self._marked(positions)
            self.anchors, self.origin = done.anchors, done.origin
            self._write(self._marked(done.tracks))

    def _write(self, rows: pl.DataFrame, *, final: bool = True) -> None:
        """The next rows replace those that are not `final`."""
        if self._held is not None:
            self._held = pl.concat([self._held, rows.filter((pl.col("t") > self._held_since) & final)])
            return
        with self.tracks.writing():
            if erased := {digest for _, digest, _ in self.tracks.erased() if digest}:
                rows = rows.filter(~pl.col("user").is_in([u for u in rows["user"].unique() if hashed(u) in erased]))
            mark = self.tracks.write(self.mark, rows.iter_rows())
            lat, lon = self.origin or (None, None)
            self.tracks.db.execute("REPLACE INTO progress VALUES (0, ?, ?, ?)", (self.seq, lat, lon))
        self.mark = mark if final else self.mark

    def _settle(self) -> None:
        """The clock of the data stands still, so show what the rows that wait for it would give."""
        end = self.tracker.result()
        self._settled = self._held is None
        self._write(self._marked(end.tracks), final=False)
        both = pl.concat(map(self._marked, [self.tracker.positions(), end.tracks]))
        self.positions = both.unique("user", keep="last", maintain_order=True)
        self.anchors = end.anchors

    def _marked(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(placed=(IS_PLACED & self._framed).cast(pl.Int32)).select(COLUMNS)

    def _save(self, now: float) -> None:
        if self.checkpoints.save(
            self.tracker, (self.base, self.seq, self.mark, self.clock), now, lambda: self.is_stale
        ):
            self._saved = self.seq

    def _restore(self, before: float = math.inf) -> None:
        """Go back to the newest checkpoint for which rows of this time are not late, or else begin anew."""
        # What is read from now on is clean of these erasures.
        self.erased = max((number for number, *_ in self.tracks.erased()), default=0)
        self._wanted = math.inf
        self._settled = False
        if self._held is None and (found := self.checkpoints.go_back(before)):
            self.tracker, (_, self.base, self.seq, self.mark, self.clock, _) = found
            self._saved = self.seq
        else:
            self._begin()

    def _begin(self) -> None:
        self.tracker = Tracker(**with_plan(self.options), public=True)
        tracked, lat, lon = self.tracks.db.execute("SELECT seq, lat, lon FROM progress").fetchone()
        edges = "SELECT ifnull(max(seq), 0), (SELECT seq - size FROM messages WHERE +user != ? LIMIT 1) FROM messages"
        top, bottom = self.store.execute(edges, (NOBODY,)).fetchone()
        self.base = self.seq = max(min(top - REBUILD_ROWS, tracked), top if bottom is None else bottom)
        self.clock = -math.inf
        self._saved = -1
        earlier = self._piece("user = ? AND seq <= ?", NOBODY, self.seq)
        older = {user for (user,) in self.store.execute("SELECT user FROM phones WHERE first_seq <= ?", (self.seq,))}
        firsts = self.store.execute("SELECT user, min(first) FROM messages WHERE seq > ? GROUP BY +user", (self.seq,))
        since = {user: first if user in older else -math.inf for user, first in firsts if first is not None}
        starts = self.tracks.starts(dict.fromkeys(older, math.inf) | since)  # those who pause keep their place too
        starts = starts.filter(pl.col("user").is_in([*since]) | (pl.col("t") > pl.col("t").max() - _LONGEST_PAUSE))
        origin = (lat, lon) if (starts.height or self._held is not None) and lat is not None else None
        self.tracker.update(in_frame(earlier, origin).replace(starts=starts), now=_EARLIEST)
        if self._held is None:
            with self.tracks.writing():
                self.tracks.keep_only([])
                self.tracks.cut(since | dict(starts["user", "t"].rows()))
                self.mark = self.tracks.write(2**62, [])
            self._save(time.time())

    def _set_culprit_aside(self, now: float) -> None:
        """Find by bisection a user without whose latest messages the update succeeds."""
        self._restore()
        heads = self._heads()
        users = sorted({head.user for head in heads})

        def fails(count: int) -> bool:
            chosen = set(users[:count])
            try:
                self._feed([head for head in heads if head.user in chosen], now, keep=False)
                self.tracker.result()
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                return True
            finally:
                self._restore()
            return False

        if (count := bisect.bisect_left(range(len(users) + 1), True, key=fails)) == 0:  # the checkpoint has the cause
            self.checkpoints.keep(self.tracks.checkpoints()[1:])
            self._restore()
        elif count <= len(users):
            log.error("The latest rows of %r stay in the store, but are not tracked", culprit := users[count - 1])
            self.notes[culprit] = now, "Some of its rows made the tracker fail, and are left out"
            with self.tracks.db as db:
                db.executemany("REPLACE INTO set_aside VALUES (?)", [(h.seq,) for h in heads if h.user == culprit])
