"""A `Tracker` that follows the store, and goes back to a checkpoint after a restart, a failure or late rows."""

import bisect
import json
import logging
import math
import time
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from dslam.errors import InputError, is_out_of_memory
from dslam.files.store import NOBODY, about, frames_of, open_store
from dslam.live.tracker import Tracker
from dslam.plans import load_plan
from dslam.recording import Recording
from dslam.result import IS_PLACED
from dslam.schema import ENCOUNTERS, MAP, TRACKS
from dslam.server.limits import PRESENT
from dslam.server.tracks import COLUMNS, Checkpoint, Tracks
from dslam.sites.site import in_frame

log = logging.getLogger(__name__)

REBUILD_ROWS = 1_000_000
"""A new tracker gets this many of the latest rows. Users who came earlier start from their tracks."""
_REWIND_ROWS = 100_000  # the most that are tracked again for the sake of late rows, while time runs on
_CHUNK_ROWS = 40_000
_EARLIEST = -1e11  # the earliest time that a tracker takes
_CHECKPOINTS = 3
_CHECKPOINT_SECONDS = 10.0
_TIME_SHARE = 0.1  # of the time that may go to checkpoints, and to rewinding
_RECENT_SECONDS = 1.0  # the messages that came within it set the clock of the data
_ENCOUNTER_SECONDS = 6.0  # for which the map shows one
_MOST_ENCOUNTERS = 2000


class Head(NamedTuple):
    """A message without its rows."""

    first: float
    last: float | None
    seq: int
    user: str
    received: float
    size: int


def with_plan(options: dict[str, Any]) -> dict[str, Any]:
    """The options of `Tracker`, from those that can be stored."""
    options = dict(options)
    drawn = {name: options.pop(f"plan_{name}") for name in ("bearing", "scale") if f"plan_{name}" in options}
    return options | ({"plan": load_plan(options["plan"], **drawn)} if drawn else {})


class Follower:
    base: int  # these four are as in a `Checkpoint`
    seq: int
    mark: int
    clock: float

    def __init__(self, folder: Path, own_clock: bool, options: dict[str, Any]) -> None:
        """`options` are those of `Tracker`."""
        self.store = open_store(folder)
        self.tracks = Tracks(folder)
        self.own_clock = own_clock
        self.options = options
        given = [Path(options[name]) for name in ("params", "site", "plan") if name in options]
        changed = sorted(file.stat().st_mtime for path in given for file in (path, *path.glob("*")) if file.is_file())
        self.late = options["late"]
        self.setup = json.dumps([own_clock, options, changed], sort_keys=True)
        self.positions = TRACKS.empty()
        self.anchors = MAP.empty()
        self.encounters = ENCOUNTERS.empty()
        self.notes: dict[str, tuple[float, str]] = {}  # by user: when, and what
        self.failures = 0
        self._wanted = math.inf  # the earliest of the late rows that are still to be made up for
        self._next_save = self._next_rewind = 0.0
        self._settled, self._framed = False, True
        self.tracks.keep_only([point for point in self.tracks.checkpoints() if point.setup == self.setup])
        self._restore()

    def step(self, now: float) -> None:
        """Track all that has come by `now`."""
        heads = self._heads()
        self._note_late(heads, now)
        rewinding = self._wanted < math.inf and now >= self._next_rewind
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
            self._next_rewind = now + (time.monotonic() - began) / (_TIME_SHARE if self.own_clock else 1)
        if now >= self._next_save and self._wanted == math.inf and self.seq != self._saved:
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
            clocks = [point.clock for point in self.tracks.checkpoints() if point.seq >= since]
            reach = -math.inf if since <= 0 else min(clocks, default=math.inf) - self.late
            for head in late:
                if head.first >= reach:
                    self._wanted = min(self._wanted, head.first)
                else:
                    self.notes[head.user] = now, "Some of its rows came too late to be tracked"

    def _feed(self, heads: list[Head], now: float, *, keep: bool) -> None:
        """In the order of the rows' time, and with a clock that makes none of them late."""
        if not self.own_clock:  # it follows the slowest sender, so that a stray time makes nobody late
            timed = [head for head in heads if head.last is not None]
            newest = max((head.received for head in timed), default=0.0)
            now = min(
                (h.last for h in timed if h.last is not None and h.received > newest - _RECENT_SECONDS),
                default=_EARLIEST,
            )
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
        messages = self.store.execute(f"SELECT user, tables FROM messages WHERE {where}", values)
        fields: dict[str, Any] = frames_of(messages) | about(self.store)
        return Recording(**fields)

    def _update(self, chunk: list[int], now: float, keep: bool) -> None:
        piece = self._piece("seq IN (SELECT value FROM json_each(?))", json.dumps(chunk))
        self.clock = max(self.clock, now, _EARLIEST)
        positions = self.tracker.update(piece, now=self.clock)
        done = self.tracker.drain()
        if keep:
            recent = pl.concat([self.encounters, done.encounters]).tail(_MOST_ENCOUNTERS)
            self.encounters = recent.filter(pl.col("t") > pl.col("t").max() - _ENCOUNTER_SECONDS)
            self._framed = done.run.get("framed", True)
            self.positions = self._marked(positions)
            self.anchors = done.anchors
            with self.tracks.db as db:
                self.mark = self.tracks.write(self.mark, self._marked(done.tracks).iter_rows())
                db.execute("REPLACE INTO progress VALUES (0, ?, ?, ?)", (self.seq, *(done.origin or (None, None))))

    def _settle(self) -> None:
        """The clock of the data stands still, so show what the rows that wait for it would give."""
        end = self.tracker.result()
        self._settled = True
        with self.tracks.db:
            self.tracks.write(self.mark, self._marked(end.tracks).iter_rows())
        both = pl.concat(map(self._marked, [self.tracker.positions(), end.tracks]))
        self.positions = both.unique("user", keep="last", maintain_order=True)
        self.anchors = end.anchors

    def _marked(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(placed=(IS_PLACED & self._framed).cast(pl.Int32)).select(COLUMNS)

    def _save(self, now: float) -> None:
        began = time.monotonic()
        point = Checkpoint(f"{uuid.uuid4().hex}.npz", self.base, self.seq, self.mark, self.clock, self.setup)
        try:
            self.tracker.save(self.tracks.folder / point.name)
            self.tracks.keep_only([point, *self.tracks.checkpoints()][:_CHECKPOINTS])
            self._saved = self.seq
        except InputError as error:
            log.error("No checkpoint was made: %s", error)
        self._next_save = now + max(_CHECKPOINT_SECONDS, 3 * (time.monotonic() - began) / _TIME_SHARE)

    def _restore(self, before: float = math.inf) -> None:
        """Go back to the newest checkpoint for which rows of this time are not late, or else begin anew."""
        self._wanted = math.inf
        self._settled = False
        self.encounters = ENCOUNTERS.empty()
        points = [point for point in self.tracks.checkpoints() if point.clock - self.late <= before]
        for i, point in enumerate(points):
            try:
                self.tracker = Tracker.load(self.tracks.folder / point.name)
            except InputError as error:
                log.warning("A checkpoint is passed over: %s", error)
                continue
            self.tracks.keep_only(points[i:])
            self.base, self.seq, self.mark, self.clock, self._saved = *point[1:5], point.seq
            return
        self._begin()

    def _begin(self) -> None:
        self.tracker = Tracker(**with_plan(self.options))
        self.tracks.keep_only([])
        tracked, lat, lon = self.tracks.db.execute("SELECT seq, lat, lon FROM progress").fetchone()
        edges = "SELECT ifnull(max(seq), 0), (SELECT seq - size FROM messages WHERE +user != ? LIMIT 1) FROM messages"
        top, bottom = self.store.execute(edges, (NOBODY,)).fetchone()
        self.base = self.seq = max(min(top - REBUILD_ROWS, tracked), top if bottom is None else bottom)
        earlier = self._piece("user = ? AND seq <= ?", NOBODY, self.seq)
        older = {user for (user,) in self.store.execute("SELECT user FROM phones WHERE first_seq <= ?", (self.seq,))}
        heads = [head for head in reversed(self._heads()) if head.first > -math.inf]
        starts = self.tracks.cut({head.user: head.first if head.user in older else -math.inf for head in heads})
        origin = (lat, lon) if starts.height and lat is not None else None
        self.tracker.update(in_frame(earlier, origin).replace(starts=starts), now=_EARLIEST)
        self.mark = self.tracks.write(2**62, [])
        self.clock = -math.inf
        self._saved = -1
        self.tracks.db.commit()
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
            self.tracks.keep_only(self.tracks.checkpoints()[1:])
            self._restore()
        elif count <= len(users):
            log.error("The latest rows of %r stay in the store, but are not tracked", culprit := users[count - 1])
            self.notes[culprit] = now, "Some of its rows made the tracker fail, and are left out"
            with self.tracks.db as db:
                db.executemany("REPLACE INTO set_aside VALUES (?)", [(h.seq,) for h in heads if h.user == culprit])
