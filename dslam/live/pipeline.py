"""All that a tracker remembers, and when it runs its filter."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from dslam.events.arrays import distinct, pad
from dslam.events.regions import Regions
from dslam.events.ticks import TICK
from dslam.events.trails.matcher import trail_choice
from dslam.events.walks import UNKNOWN_START, build_walks, frame_centre, no_walks, placing_tables
from dslam.files.params import resolve_params
from dslam.live import public, review
from dslam.live.advice import Budget
from dslam.live.buffer import Buffer, earliest, once_each, overlap, recording_of, split, tables_of
from dslam.live.engine import Engine
from dslam.live.intake import START_WAIT, Intake, tick_start
from dslam.live.prediction import Beliefs, Present, carry
from dslam.live.preview import Preview
from dslam.live.stepper import Setup
from dslam.model.anchors import KINDS
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.tracking.tables import Chapter, TrackRows

_HOUR = 3600.0
_FEW_SLOTS = 32  # a tick of so many is done before the next update comes


class Savepoint(NamedTuple):
    """A whole run drops the steps before a user's start, and a stream cannot know that a start will follow.

    So it tracks such users as having none, and for a while keeps what it needs to go back on that.
    """

    since: float
    engine: Engine | None  # as it was then; none if there was no frame yet
    chapters: int
    rows: Buffer  # all since


@dataclass
class Pipeline:
    asked: Setup  # where `params` may be None and `settings.trails` auto, until the first step settles them
    keeps_history: bool
    intake: Intake
    setup: Setup | None = None
    engine: Engine | None = None
    savepoint: Savepoint | None = None
    history: list[Chapter] = field(default_factory=list)
    budget: Budget = field(default_factory=Budget)
    regions: Regions = field(default_factory=Regions)
    _preview: Preview = field(default_factory=Preview)
    _shipped: dict[str, Params] = field(default_factory=dict)
    _flight: tuple[Buffer, Callable[[], Chapter]] | None = None

    def take(self, piece: Recording, now: float | None) -> Present | None:
        """Gives the `present` if that had to be found on the way."""
        clock = self.intake.clock
        self.intake.add(piece, now, begun=bool(self.engine and self.engine.framed), bounded=not self.keeps_history)
        if self.asked.public and math.isfinite(self.intake.clock):
            self._preview.add(piece, self.intake.clock)
        self.land()
        if self.engine and self.setup and not self.keeps_history:
            self.engine.forget_the_absent(self.setup)
        if self.intake.sensors and not self.keeps_history and clock // _HOUR < self.intake.clock // _HOUR:
            self.intake.sensors.forget(set(self.engine.walks.names if self.engine else ()), clock - _HOUR)
        self._ripen()
        # Where updates come faster than ticks, a large filter works in the background until the next one.
        if self.engine and self.engine.filter.sizes.users > _FEW_SLOTS and self.intake.clock < clock + 0.75 * TICK:
            present, walks = self.present(), self.engine.walks  # first, or it would queue behind the tick
            self._advance()
            return present if self.engine.walks is walks else None
        self._advance()
        self.land()
        return None

    def land(self) -> None:
        """Wait for the ticks that are under way."""
        if self._flight:
            chapter, self._flight = self._flight[1](), None
            self.history += [chapter] * self.keeps_history

    def finished(self) -> "Pipeline":
        """A copy that has run all that is pending, as if the recording ended here."""
        self.land()
        if (savepoint := self.savepoint) and savepoint.engine:
            savepoint = savepoint._replace(engine=savepoint.engine.copy())
        engine = self.engine and self.engine.copy()
        end = replace(self, intake=self.intake.copy(), engine=engine, savepoint=savepoint, history=[*self.history])
        if not self.keeps_history:  # its tracks are the present
            end.intake.drop_ahead(end.intake.horizon)
        end._ripen(last=True)
        end._advance(last=True)
        end.land()
        if end.engine and end.setup:
            end.engine.close(end.setup, end.history)
        return end

    def _ripen(self, *, last: bool = False) -> None:
        started = self._users(with_start=True) if self.intake.sensors is None else []
        self.intake.ripen(started, self.asked.params, self.asked.site, last=last, public=self.asked.public)
        if self.savepoint:
            self._resolve(self.savepoint)

    def _advance(self, *, last: bool = False) -> None:
        intake = self.intake
        while (start := tick_start(earliest(intake.ready))) < intake.final and (self.engine or self._begin(start)):
            end = min(start + self.asked.method.live_ticks * TICK, (start // review.EVERY + 1) * review.EVERY)
            rows, intake.ready = split(intake.ready, min(end, intake.final))
            self.land()
            self._run(rows, start, last)

    def _users(self, *, with_start: bool) -> list[str]:
        if not self.engine:
            return []
        walks = self.engine.walks
        given = (walks.sigma < UNKNOWN_START) & self.engine.framed
        return [walks.names[user] for user in np.flatnonzero(given == with_start)]

    def _pending(self, *names: str) -> dict[str, pl.DataFrame]:
        return tables_of(self.intake.ready + self.intake.fresh, names)

    def _resolve(self, savepoint: Savepoint) -> None:
        starts = self._pending("starts").get("starts")
        framed = savepoint.engine is None and (self._pending("starts", *placing_tables()) or self.intake.anchors.height)
        waiting = set(self._users(with_start=False)) - set(savepoint.engine.walks.names if savepoint.engine else ())
        if framed or (starts is not None and distinct(starts["user"]) & waiting):
            self.engine = savepoint.engine
            self.savepoint = None
            self.intake.ready = savepoint.rows + self.intake.ready
            del self.history[savepoint.chapters :]
        elif self.intake.final > savepoint.since + START_WAIT:
            self.savepoint = None

    def settled(self) -> Setup:
        """The parameters and settings that `track` would choose for the rows so far."""
        if self.setup:
            return self.setup
        name = self.intake.parameters
        seen = recording_of(self._pending("magnetic_field"), from_phones=self.intake.from_phones)
        if self.asked.params is None and name not in self._shipped:
            self._shipped[name] = resolve_params(None, recording_of({}, parameters=name))
        settings = replace(self.asked.settings, trails=trail_choice(seen, self.asked.settings))
        params = self.asked.params or self._shipped[name]
        params = public.independent(params) if self.asked.public else params
        return replace(self.asked, params=params, settings=settings)

    def _begin(self, start: float) -> bool:
        """Start the engine at the first step, which tells whether these are phones. Nothing waits for ever."""
        pending = self._pending("starts", "steps", *placing_tables())
        intake = self.intake
        if "steps" not in pending and (start >= intake.final - START_WAIT or intake.final == math.inf):
            return False
        if not pending:
            nobodys, intake.ready = split(intake.ready, intake.final - START_WAIT)
            intake.skipped["rows from before anybody walked"] += sum(len(part.t) for part in nobodys)
            return False
        self.setup = self.settled()
        centre = frame_centre(recording_of(pending, anchors=intake.anchors, site=self.asked.site))
        self.regions = Regions()
        anchors = self.regions.folded({"anchors": intake.anchors}, centre or 0j, set())["anchors"]
        self.engine = Engine.start(self.setup, centre, anchors)
        self.savepoint = None if self.engine.framed else Savepoint(start, None, 0, [])
        return True

    def _run(self, rows: Buffer, start: float, last: bool) -> None:
        assert self.engine and self.setup
        engine, skipped = self.engine, Counter[str]()
        tables = once_each(tables_of(rows), skipped)
        tables |= self.regions.folded(tables, engine.walks.centre, set(engine.walks.names))
        if self.asked.public:
            room = public.MOST_KINDS + len(KINDS) + len(set(engine.known.kind.tolist())) - len(engine.kinds)
            tables = public.thinned(tables, engine.kinds, room, skipped)
        joining = [name for name in ("steps", *placing_tables()) if name in tables]
        strangers = set().union(*(distinct(tables[name]["user"]) for name in joining)) - set(engine.walks.names)
        if strangers and "starts" in tables:
            strangers -= distinct(tables["starts"]["user"])
        if strangers and (coming := self._pending("starts")):
            awaited = strangers & distinct(coming["starts"]["user"])
            for name in joining:
                early = tables[name]["user"].is_in(list(awaited))
                skipped[f"{name} before the user's start"] += int(early.sum())
                tables[name] = tables[name].filter(~early)
            strangers -= awaited
        if strangers and not last and not self.savepoint:
            self.savepoint = Savepoint(start, engine.copy(), len(self.history), [])
        if self.savepoint:
            self.savepoint = self.savepoint._replace(rows=self.savepoint.rows + rows)
        engine.skipped.update(skipped)
        self._flight = rows, engine.advance(self.setup, recording_of(tables), start)

    def present(self) -> Present:
        """Where everybody is who is not idle: the filter's last word, carried through the steps that still wait."""
        engine = self.engine
        timely = split(self.intake.fresh, self.intake.horizon)[0]
        rows = (self._flight[0] if self._flight else []) + self.intake.ready + timely
        pending = tables_of(rows, ("starts", "steps", "floor_changes", *placing_tables()))
        if overlap([part for part in rows if part.table == "steps"]):
            pending = once_each(pending, Counter())
        piece = recording_of(pending, anchors=self.intake.anchors, site=self.asked.site)
        before = engine.before if engine else None
        if (centre := before.centre if before else frame_centre(piece)) is not None:
            self.regions = self.regions if engine else Regions()  # the centre is not yet settled
            vars(piece).update(self.regions.folded(pending, centre, set(before.names if before else ())))
        if self._preview.names and self.intake.sensors and (before or piece.steps.height):
            guessed = self._preview.steps(before or no_walks(0j), piece, self.intake.sensors.decided)
            vars(piece)["steps"] = pl.concat([piece.steps, guessed], how="diagonal")
        walks = build_walks(piece, Counter(), before, warn=False)
        everyone = np.arange(len(walks.names))
        end = np.full(len(everyone), np.finfo(float).max)
        t = walks.t[walks.row(everyone, end)]
        heard = np.append(engine.heard if engine else [], t[len(engine.heard) if engine else 0 :])
        users = np.flatnonzero(np.maximum(heard, t) >= self.intake.clock - self.asked.idle)
        steps = np.flatnonzero(~walks.is_head & np.isin(walks.user, users))
        beliefs = (engine.beliefs if engine else Beliefs.none()).padded(len(everyone))
        position, cov = carry(self.settled().params.motion, beliefs, walks, users, steps, walks.is_new[users])
        floor = walks.floor(everyone, end) + (pad(engine.floor_shift, len(everyone)) if engine else 0)
        return Present(TrackRows(users, t[users], floor[users], position, cov), walks)
