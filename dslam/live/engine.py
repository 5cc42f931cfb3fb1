"""Whole ticks in, estimated rows out: the part of a tracker that does what `dslam.track` does."""

import math
from collections import Counter
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import jax
import numpy as np
import polars as pl

from dslam.events.arrays import Floats, Ints, pad, take
from dslam.events.scene import Scene, SceneStream
from dslam.events.slots import assign
from dslam.live.prediction import Beliefs
from dslam.live.review import Review
from dslam.live.stepper import Setup, Stepper
from dslam.model import motion
from dslam.recording import Recording
from dslam.tracking.tables import Chapter, chapter_of, check_finite, joined, rows_used

PAIRS_KEPT = 1 << 16
"""Pairs of users whose last reading is remembered. That of an older pair counts in full, as it nearly always should."""

ABSENT_KEPT = 512
"""Users without a slot who are remembered at least, when the history is not kept."""


@dataclass(kw_only=True)
class Engine(SceneStream):
    """A stream of scenes, the filter that they go to, and the users' slots in it."""

    filter: Stepper
    review: Review = field(default_factory=Review)
    beliefs: Beliefs = field(default_factory=Beliefs.none)
    slot: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    heard: Floats = field(default_factory=lambda: np.zeros(0))  # by user, the time of their last event
    floor_shift: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # what the filter found, less the reckoned
    used: Counter[str] = field(default_factory=Counter)

    @staticmethod
    def start(setup: Setup, centre: complex | None, anchors: pl.DataFrame) -> "Engine":
        engine = Engine.around(centre, anchors, setup.method.wants(), filter=None)
        engine.filter = Stepper.start(setup, engine.known)
        engine.used["known anchors"] = len(engine.known.kind)
        return engine

    def _scene(self, setup: Setup, piece: Recording) -> Scene:
        piece = piece.replace(site=setup.site.under(setup.params)) if setup.site else piece
        return self.review.heeded(self.feed(piece, setup.settings, setup.method.wants()))

    def advance(self, setup: Setup, piece: Recording, start: float) -> Callable[[], Chapter]:
        """Set off the ticks of a piece that begins at `start`, and ends before the next review is due.

        The function that is returned waits for them. Until then `walks`, `beliefs` and `heard` stay as they were.
        """
        if start >= self.review.due:
            self._review(setup, start)
        scene = self._scene(setup, piece)
        walks = scene.walks
        active = scene.last_heard()
        count = len(walks.names)
        heard = np.maximum(pad(self.heard, count, -np.inf), active)
        self.slot = pad(self.slot, count, -1)
        wanting = np.flatnonzero((active > -np.inf) & (self.slot < 0))
        if len(wanting):
            self.slot = assign(self.slot, wanting, heard, start - setup.idle, self.filter.sizes.users)
        beliefs = self.beliefs.padded(count)
        outcome = self.filter.run(setup, scene, self.slot, wanting[~walks.is_new[wanting]], beliefs)

        def land() -> Chapter:
            self.used.update(rows_used(scene) | {"known anchors": 0})
            if len(last := self.last_readings) > PAIRS_KEPT:
                self.last_readings = dict(islice(last.items(), len(last) - PAIRS_KEPT * 7 // 8, None))
            estimate = outcome()
            check_finite(estimate.position, estimate.cov)
            # The walks keep the floors that a whole run reckons with, until their user has lost the filter's memory.
            tail, ends = walks.tail(), np.flatnonzero(np.roll(walks.is_head, -1))
            shift = pad(self.floor_shift, count)
            if estimate.floor is not None:
                shift = np.where(walks.is_fresh[ends], estimate.floor[ends] - tail.start_floor, shift)
            self.walks = replace(tail, start_floor=tail.start_floor + shift * (self.slot < 0))
            self.beliefs = beliefs
            self.heard = heard
            self.floor_shift = shift * (self.slot >= 0)
            self.review.note(setup, walks, chapter := chapter_of(scene, estimate))
            return chapter

        return land

    def _review(self, setup: Setup, time: float, whole: Chapter | None = None) -> None:
        """A user who is contradicted loses their slot, and so comes back with no ties to anything."""
        if found := self.review.make(setup, self.walks, time, whole):
            user = self.walks.names.index(found.user)
            sigma = np.sqrt(found.harm**2 + np.trace(self.beliefs.cov[user, :2, :2]) / 2)
            start: Any = self.beliefs.position[user] + [found.east, found.north], sigma
            self.beliefs.put(user, jax.device_get(motion.set_off(setup.params.motion, *start)))
            self.slot = np.where(np.arange(len(self.slot)) == user, -1, self.slot)

    def close(self, setup: Setup, history: list[Chapter]) -> None:
        """Nothing more will come."""
        scene = self._scene(setup, Recording())
        self.filter.run(setup, scene, self.slot, self.slot[:0], self.beliefs, setup.method.closing_ticks)()
        self._review(setup, math.inf, joined(history))

    def forget_the_absent(self, setup: Setup) -> None:
        """Bound what is kept by user. It goes in batches, as all who stay are numbered anew."""
        absent = np.flatnonzero(self.slot < 0)
        if len(absent) < 2 * ABSENT_KEPT:
            return
        stays = np.ones(len(self.slot), bool)
        stays[absent[np.argsort(self.heard[absent], kind="stable")[:-ABSENT_KEPT]]] = False
        users = np.flatnonzero(stays)
        number = np.where(stays, np.cumsum(stays) - 1, -1)
        self.renumber(number)
        self.beliefs = take(self.beliefs, users)
        self.slot = self.slot[users]
        self.heard = self.heard[users]
        self.floor_shift = pad(self.floor_shift, len(stays))[users]
        self.filter.state = setup.method.renumber(self.filter.state, number)
        names = set(self.walks.names)
        found = [each for each in self.review.found if each[1] in names]
        borne_out = sorted(names.intersection(self.review.borne_out))
        self.review = replace(self.review, recent=joined([]), found=found, borne_out=borne_out)

    def copy(self) -> "Engine":
        changing = {name: copy(getattr(self, name)) for name in ("last_readings", "seen", "used", "skipped", "review")}
        return replace(self, filter=deepcopy(self.filter), beliefs=self.beliefs.padded(len(self.slot)), **changing)
