"""From pieces as they come to rows in the order of time: the clock, the window for late rows, and sensing."""

import logging
import math
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from dslam.events.landmarks import parse_signatures
from dslam.events.ticks import TICK
from dslam.files.bounds import possible
from dslam.files.params import resolve_params
from dslam.live.buffer import IMPOSSIBLE, LATE, Buffer, buffer_of, recording_of, sound, split, tables_of
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.schema import RAW_SENSORS, TABLES

log = logging.getLogger(__name__)

START_WAIT = 300.0
"""Seconds for which a user's start may follow their first step."""
LEAP, LEAP_PROOF = 60.0, 5.0
"""The clock leaps over a silence of more than a minute only once the rows beyond it span five seconds."""
LONGEST_WAIT = 3600.0
"""Seconds by which a row may lead a given clock, where memory must stay bounded."""
AHEAD = "rows dated far ahead of the clock"
_SENSING_LAG = 3.5  # seconds: the look-ahead of sensing, and the lead of a start from GPS on the first step


def tick_start(time: float) -> float:
    """When the tick that holds this time began."""
    return math.floor(time / TICK) * TICK if math.isfinite(time) else time


@dataclass
class Intake:
    late: float
    clock: float = -math.inf
    closed: float = -math.inf  # rows before this are too late
    fresh: Buffer = field(default_factory=list)  # within the window for late rows
    ready: Buffer = field(default_factory=list)  # past it, and through sensing
    sensors: Any = None  # a SensorStream, from the first raw sample on: it is slow to import
    anchors: pl.DataFrame = field(default_factory=TABLES["anchors"].empty)
    origin: tuple[float, float] | None = None
    from_phones: bool = False
    parameters: str = ""
    skipped: Counter[str] = field(default_factory=Counter)
    skipped_before: Counter[str] = field(default_factory=Counter)  # by the reader; every piece says it again

    @property
    def final(self) -> float:
        """All rows before this time are in `ready`."""
        return tick_start(self.closed - (_SENSING_LAG + self.sensors.turn if self.sensors else 0))

    @property
    def horizon(self) -> float:
        """Rows past this time are strays, until the clock gets there. With no clock yet, the most rows decide."""
        return LEAP + (max(self._runs(), key=len)[-1] if self.clock == -math.inf and self.fresh else self.clock)

    def drop_ahead(self, time: float) -> None:
        """Count and forget the rows from `time` on."""
        self.fresh, ahead = split(self.fresh, time)
        self.skipped.update({AHEAD: sum(len(part.t) for part in ahead)})

    def check(self, piece: Recording) -> None:
        """Raise now what would be raised halfway through a tick."""
        if piece.parameters and not self.parameters:
            resolve_params(None, piece)
        for table in piece.sightings, piece.anchors:
            if (signatures := table.get_column("signature")).null_count() < table.height:
                parse_signatures(signatures)

    def add(self, piece: Recording, now: float | None, *, begun: bool, bounded: bool) -> None:
        """Take the sound and timely rows of a piece, and move the clock."""
        piece = self.sensors.mend_clocks(piece) if self.sensors else piece
        tables = piece.tables()
        if "anchors" in tables:
            self._note_anchors(piece.anchors, begun)
        self.origin = self.origin or piece.origin
        self.from_phones |= piece.from_phones
        self.parameters = self.parameters or piece.parameters
        self.skipped_before |= Counter(piece.skipped)
        for part in (part for given in buffer_of(tables) for part in sound(given, self.skipped)):
            limit = self.closed - START_WAIT * (part.table == "starts")
            if part.first < limit:
                if not self.skipped[LATE]:
                    log.warning("Rows over %g s behind the clock are counted and dropped: see `late`", self.late)
                self.skipped[LATE] += int((part.t < limit).sum())
            self.fresh += [part] if part.first >= limit else part.where(part.t >= limit)
        self.clock = max(self.clock, self._latest() if now is None else now)
        if bounded and now is not None:
            self.drop_ahead(self.clock + LONGEST_WAIT)

    def _note_anchors(self, anchors: pl.DataFrame, begun: bool) -> None:
        if anchors.equals(self.anchors):
            return
        good = anchors.filter(possible("anchors", anchors, TABLES["anchors"].optional))
        new = good.join(self.anchors, good.columns, "anti", nulls_equal=True, maintain_order="left")
        reason = "known anchors that came after tracking began"
        if begun and new.height and not self.skipped_before[reason]:
            log.warning("Known anchors are read when tracking begins, so %d that came later are not used", new.height)
        self.skipped_before |= {reason: new.height * begun, f"known anchors: {IMPOSSIBLE}": len(anchors) - len(good)}
        self.anchors = self.anchors if begun else self.anchors.vstack(new)

    def _latest(self) -> float:
        """The latest time of a row. A stray one from the far future must not make all that follows late."""
        latest = max((part.last for part in self.fresh), default=self.clock)
        if latest <= self.clock + LEAP:
            return latest
        sure = [run[-1] for run in self._runs() if run[-1] - run[0] >= LEAP_PROOF or run[0] <= self.clock + LEAP]
        return float(max(sure, default=self.clock))

    def _runs(self) -> list[np.ndarray]:
        """The times of the fresh rows, cut at each long silence."""
        t = np.sort(np.concatenate([part.t for part in self.fresh]))
        return np.split(t, np.flatnonzero(np.diff(t) > LEAP) + 1)

    def ripen(
        self, started: list[str], params: Params | None, site: Any = None, *, last: bool = False, public: bool = False
    ) -> None:
        """Move the rows that have left the window to `ready`; with `last`, all. `started` have a start already."""
        if self.sensors is None and any(part.table in RAW_SENSORS for part in self.fresh):
            self._start_sensing(started, params, public)
        edge = math.inf if last else self.clock - self.late
        self.closed = max(self.closed, edge if self.sensors else tick_start(edge))
        ripe, self.fresh = split(self.fresh, self.closed)
        if self.sensors and self.closed > -math.inf:
            piece = recording_of(tables_of(ripe), anchors=self.anchors, origin=self.origin, site=site)
            give = self.sensors.flush if last else partial(self.sensors.feed, until=self.closed, in_turns=public)
            piece = give(piece, mended=True)
            self.origin = self.origin or piece.origin
            self.from_phones |= piece.from_phones
            self.skipped.update(piece.skipped)
            ripe = buffer_of(piece.tables())
        self.ready = self.ready + ripe

    def _start_sensing(self, started: list[str], params: Params | None, public: bool) -> None:
        from dslam.sensing import SensorStream

        self.sensors, zeros = SensorStream(params=params), [0.0] * len(started)
        starts = TABLES["starts"].conform({"user": started, "t": zeros, "x": zeros, "y": zeros})
        # It places users by GPS only if they have no start, so it must hear of the starts that went before.
        starts = starts.vstack(tables_of(self.ready, ["starts"]).get("starts", starts.clear()))
        self.sensors.frame.public = public
        self.sensors.feed(Recording(starts=starts, origin=self.origin))
        self.fresh = buffer_of(self.sensors.mend_clocks(recording_of(tables_of(self.fresh))).tables())

    def copy(self) -> "Intake":
        """One that can be ripened without harm to this one."""
        return replace(self, sensors=deepcopy(self.sensors), skipped=self.skipped.copy())
