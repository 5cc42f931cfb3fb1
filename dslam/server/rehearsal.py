"""Compiling ahead. In a thread, made-up walkers join a copy of the tracker, which so meets the next sizes first."""

import logging
import math
import threading
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import polars as pl

from dslam.live.tracker import Tracker
from dslam.recording import Recording
from dslam.server.follower import Follower

log = logging.getLogger(__name__)

_FEW_USERS = 8  # users, for whom every method has room from its first step
_GROWTH = 1.2  # of the crowd or of the map, after which it is done again
_WAVES = 4  # in which they join, so that no size is passed over
_IDLE_ROUNDS = 10  # after the start with nobody there, when all sizes are compiled for as long as nobody comes


class Rehearsal:
    def __init__(self, most_users: int) -> None:
        self.most_users = most_users
        self._users = 0
        self._has_all_sizes = False  # of crowd, for the map as it was
        self.thread = threading.Thread()
        self._rounds = 0
        self._level = 0, 0

    @property
    def done(self) -> bool:
        """Whether one has been made, and none is under way."""
        return self.thread.ident is not None and not self.thread.is_alive()

    def consider(self, follower: Follower) -> None:
        """Begin one if it is due. It is called after each round."""
        users = self._users = follower.positions.height
        self._rounds += 1
        level = round(math.log(users + 1, _GROWTH)), round(math.log(follower.anchors.height + 50, _GROWTH))
        unused = not users and self._rounds == _IDLE_ROUNDS
        has_grown = level[1] != self._level[1] or (level != self._level and not self._has_all_sizes)
        if not (unused or (users > _FEW_USERS and has_grown)) or self.thread.is_alive():
            return
        for point in follower.tracks.checkpoints()[:1]:
            if unused or point.seq == follower.seq:
                given = follower.tracks.folder / point.name, max(point.clock, 0), follower.late, self._waves(users)
                self.thread = threading.Thread(target=_rehearse, args=given, daemon=True)
                self._level, self._has_all_sizes = level, False
                self.thread.start()

    def _waves(self, users: int) -> Iterator[int]:
        """How many join in each."""
        yield from [size := max(users // 2, 3 * _FEW_USERS) // _WAVES] * _WAVES
        joined = size * _WAVES
        while not (users or self._users) and joined < self.most_users:
            yield (size := min(joined // 2, self.most_users - joined))
            joined += size
        self._has_all_sizes = not users and joined >= self.most_users


def _rehearse(checkpoint: Path, clock: float, late: float, waves: Iterator[int]) -> None:
    try:
        tracker = Tracker.load(checkpoint)
        import_module("dslam.sensing.stream")  # or the first phone would wait for it
        for wave, size in enumerate(waves):
            # No id of a sender has a control character.
            rows = pl.DataFrame({"user": [f"\t{wave}-{i}" for i in range(size)]}).with_columns(t=clock + 1.0, x=0, y=0)
            steps = rows.with_columns(t=clock + 2.0, length=0.7, heading=0, east=0, north=20, up=-40)
            clock += late + 5
            tracker.update(Recording(starts=rows, steps=steps, magnetic_field=steps, from_phones=True), now=clock)
            tracker.drain()
    except Exception as error:  # it only ever saves time
        log.warning("Room could not be compiled ahead: %s", error)
