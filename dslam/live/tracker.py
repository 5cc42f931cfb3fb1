"""`Tracker`: `track` for a recording that is still being made."""

import math
from collections import Counter
from dataclasses import replace
from numbers import Integral
from os import PathLike
from typing import Any, cast

import numpy as np
import polars as pl

from dslam import estimators
from dslam.errors import InputError, checked
from dslam.estimators.estimate import AnchorMap
from dslam.estimators.filter import Filter
from dslam.events.arrays import pad
from dslam.events.walks import no_walks
from dslam.files.params import resolve_params
from dslam.live import checkpoint
from dslam.live.advice import advise
from dslam.live.intake import Intake
from dslam.live.pipeline import Pipeline
from dslam.live.prediction import Present
from dslam.live.stepper import Setup
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.result import Result, mark_unplaced
from dslam.settings import Settings, with_options
from dslam.sites.site import GivenPlan, GivenSite, in_frame, in_site, rescaled
from dslam.tracking import unused
from dslam.tracking.job import Findings, as_drawn, check_seed
from dslam.tracking.tables import joined, track_table


class Tracker:
    """Tracks a recording piece by piece. However it is cut, `result()` is that of `dslam.track` on the whole.

    A wrong start or clock is the exception: it is given up from when it shows, where `track` starts again without it.

    `params`, `method`, `seed`, `site`, `plan`, `settings` and `options` are as for `track`.

    - `late`: seconds by which a row may lag behind the newest and still be used.
    - `history`: whether to keep the tracks. Without them, memory stays bounded.
    - `idle`: seconds of silence after which a user is no longer reported, and may lose their slot to a newcomer.
    - `users`: how many are expected at once. Room for them is made at the start, which saves compiling later.
    - `public`: whether to [keep senders from hurting each other](server.md#senders-who-do-not-trust-each-other), and
      guess the steps that sensing has yet to decide on, as the server does.

    A tracker is for one thread at a time.
    """

    def __init__(
        self,
        params: Params | str | PathLike[str] | None = None,
        method: str | None = None,
        seed: int = 0,
        *,
        site: GivenSite = None,
        plan: GivenPlan = None,
        late: float = 2.0,
        history: bool = True,
        idle: float = 300.0,
        users: int = 0,
        public: bool = False,
        settings: Settings | None = None,
        **options: Any,
    ) -> None:
        ground = in_site(Recording(), site, plan)
        online = estimators.choose(method, ground.site)
        settings = with_options(settings, options)
        online.check_live(settings)
        chosen: Any = None if params is None else resolve_params(params, Recording())
        limits = checked("users", users, 0, 2048, Integral), checked("idle", idle, 1, math.inf)
        setup = Setup(cast(Filter, online), chosen, check_seed(seed), settings, *limits, ground.site, bool(public))
        intake = Intake(checked("late", late, 0, 3600), anchors=ground.anchors, origin=ground.origin)
        self._pipeline = Pipeline(setup, bool(history), intake)
        self._broken = False

    def update(self, recording: Recording, *, now: float | None = None) -> pl.DataFrame:
        """Take the next piece, as `recording.between(start, end)` gives it, and return `positions()`.

        The clock is the latest time of any row, unless `now` gives it. Labels are ignored.
        """
        if not isinstance(recording, Recording):
            raise InputError(f"update takes a Recording, as `between` gives it, not {type(recording).__name__}")
        pipeline = self._whole()
        recording = in_frame(recording, pipeline.intake.origin)  # the site's, if it has one
        recording = rescaled(recording, pipeline.asked.site.scale) if pipeline.asked.site else recording
        if pipeline.asked.public and recording.anchors.height:
            room = pipeline.asked.settings.max_anchors - pipeline.intake.anchors.height
            recording = recording.replace(anchors=recording.anchors.head(max(room, 0)))
        pipeline.intake.check(recording)
        now = None if now is None else checked("now", now, -1e11, 1e11)
        self._broken = True  # the filter works in place, so an interrupted update cannot be undone
        present = pipeline.take(recording, now)
        self._broken = False
        return self._as_drawn(present or pipeline.present())

    def positions(self) -> pl.DataFrame:
        """A row with the columns of `Result.tracks` for each user who is not idle, as of their latest step."""
        return self._as_drawn(self._whole().present())

    def _as_drawn(self, present: Present) -> pl.DataFrame:
        table, site = self._pipeline.regions.unfolded(track_table(*present)), self._pipeline.asked.site
        return site.as_drawn(table) if site else table

    def advice(self, duty: float = 0.5) -> pl.DataFrame:
        """For each user of `positions()`, which radios to have on and how fast to sample until the next advice.

        Ask every two seconds. Over time, Bluetooth is then on for at most `duty` of the time that users walk.
        """
        duty, pipeline = checked("duty", duty, 0, 1), self._whole()
        pipeline.land()
        now, engine, setup = pipeline.present(), pipeline.engine, pipeline.settled()
        slot = pad(engine.slot if engine else now.rows.user[:0], len(now.walks.names), -1)[now.rows.user]
        cross = engine.filter.between(setup, slot) if engine else np.zeros((len(slot), 2, len(slot), 2))
        anchors = engine.filter.anchors(setup, engine.known) if engine else AnchorMap.none()
        clock = pipeline.intake.clock
        clock = clock if math.isfinite(clock) else now.rows.t.max(initial=clock)
        return advise(setup, now, cross, anchors, pipeline.budget, float(clock), duty)

    def result(self) -> Result:
        """The tracks and the map from all that was fed so far. It does not disturb the tracking.

        Without the history, the tracks hold only `positions()`.
        """
        end = self._whole().finished()
        engine, intake, setup = end.engine, end.intake, end.settled()
        tables = _tables(end)
        if not (engine and end.keeps_history):
            present = end.present()
            tables["tracks"] = end.regions.unfolded(track_table(*present))
        tables["tracks"] = mark_unplaced(tables["tracks"], framed=bool(engine and engine.framed))
        findings = engine.review.findings(engine.filter.evicted) if engine else Findings([])
        Findings([], evicted=findings.evicted).warn()  # each review has warned of the rest
        unused.warn(unused.lacking_floors(setup.site, tables["tracks"]["floor"].unique()))
        skipped = intake.skipped_before + intake.skipped + (engine.skipped if engine else Counter())
        run = replace(setup, settings=end.asked.settings).describe(
            findings, dict(engine.used if engine else {}), skipped, engine and engine.filter.log_evidence
        )
        return as_drawn(Result(**tables, run=run, origin=intake.origin), setup.site)

    def drain(self) -> Result:
        """The tracks and encounters of the ticks since the last call, which leave the history, and the map so far.

        Memory then stays bounded, as without a history. A start that comes late may bring its ticks a second time.
        """
        (pipeline := self._whole()).land()
        engine, intake, tables = pipeline.engine, pipeline.intake, _tables(pipeline)
        pipeline.history = []
        pipeline.savepoint = pipeline.savepoint and pipeline.savepoint._replace(chapters=0)
        if not engine:
            return Result(**tables, origin=intake.origin)
        engine.forget_the_absent(pipeline.settled())  # only now, as it numbers the users anew
        if intake.sensors:
            intake.sensors.forget(set(engine.walks.names), intake.clock - 3600)
        return as_drawn(Result(**tables, run={"framed": engine.framed}, origin=intake.origin), pipeline.asked.site)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a checkpoint, whole or not at all. It replaces an earlier checkpoint; other files need `overwrite`."""
        checkpoint.save(self._whole(), path, overwrite=overwrite)

    @classmethod
    def load(cls, path: str | PathLike[str], *, public: bool = False) -> "Tracker":
        """The tracker that was saved, ready for the next piece. It can be made `public` from there on."""
        tracker = cls()
        tracker._pipeline = pipeline = checkpoint.load(path)
        pipeline.asked = replace(pipeline.asked, public=public or pipeline.asked.public)
        return tracker

    def _whole(self) -> Pipeline:
        if self._broken:
            raise InputError("an update of this tracker was cut short, so its state is lost: load the last checkpoint")
        return self._pipeline

    def __repr__(self) -> str:
        engine = self._pipeline.engine
        return f"Tracker({self._pipeline.asked.method.name}: {len(engine.slot) if engine else 0} users)"


def _tables(pipeline: Pipeline) -> dict[str, Any]:
    """Those of a result, from the history."""
    engine = pipeline.engine
    setup = pipeline.settled()
    whole = joined(pipeline.history).in_order()
    if not engine:
        return setup.tables(whole, AnchorMap.none(), no_walks(0j), [], pipeline.regions)
    anchors = engine.filter.anchors(setup, engine.known)
    whole = engine.review.revised(whole, engine.walks.names)
    return setup.tables(whole, anchors, engine.walks, engine.kinds, pipeline.regions)
