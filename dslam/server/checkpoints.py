"""A follower's checkpoints: when one is made, and which one it goes back to."""

import json
import logging
import math
import time
import uuid
from collections.abc import Callable
from typing import Any

from dslam.errors import InputError
from dslam.live.tracker import Tracker
from dslam.server.options import changed, is_alike
from dslam.server.tracks import Checkpoint, Tracks

log = logging.getLogger(__name__)

_KEPT = 3
_SECONDS = 10.0  # at least, between two
_SHARE = 0.015  # of the time, in which positions stand still


class Checkpoints:
    def __init__(self, tracks: Tracks, own_clock: bool, options: dict[str, Any]) -> None:
        self.tracks = tracks
        self.setup = json.dumps([own_clock, options, changed(options)], sort_keys=True)
        self.late = options["late"]
        self.due = 0.0

    def reach(self, seq: int) -> float:
        """The earliest time of rows that are not late for some checkpoint from `seq` on."""
        return min((p.clock for p in self.tracks.checkpoints() if p.seq >= seq), default=math.inf) - self.late

    def save(self, tracker: Tracker, at: tuple[int, int, int, float], now: float, is_stale: Callable[[], bool]) -> bool:
        """Whether one was made. `is_stale` is asked once no erasure can come in between."""
        began, saved = time.monotonic(), False
        point = Checkpoint(f"{uuid.uuid4().hex}.npz", *at, self.setup)
        try:
            with self.tracks.writing():
                if not is_stale():
                    tracker.save(self.tracks.folder / point.name)
                    self.tracks.keep_only([point, *self.tracks.checkpoints()][:_KEPT])
                    self.tracks.db.execute("DELETE FROM erased")
                    saved = True
        except InputError as error:
            log.error("No checkpoint was made: %s", error)
        self.due = now + max(_SECONDS, (time.monotonic() - began) / _SHARE)
        return saved

    def go_back(self, before: float) -> tuple[Tracker, Checkpoint] | None:
        """The newest for which rows of this time are not late. The newer ones are deleted."""
        points = [p for p in self.tracks.checkpoints() if is_alike(p.setup, self.setup)]
        points = [p for p in points if p.clock - self.late <= before]
        for i, point in enumerate(points):
            try:
                tracker = Tracker.load(self.tracks.folder / point.name, public=True)
            except InputError as error:
                log.warning("A checkpoint is passed over: %s", error)
                continue
            self.keep(points[i:])
            return tracker, point
        return None

    def keep(self, points: list[Checkpoint]) -> None:
        """Only these, as far as no erasure has deleted them meanwhile."""
        with self.tracks.writing():
            self.tracks.keep_only([point for point in self.tracks.checkpoints() if point in points])
