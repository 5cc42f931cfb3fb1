"""The checks of a whole run, made every so often on what a stream has shown so far.

A live run cannot go back. A user who is contradicted begins anew, as uncertain as the harm may have made them: from
where their encounters put them or, if their clock is off, with no encounters from then on.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dslam.events.arrays import take
from dslam.events.scene import Scene
from dslam.events.walks import Walks
from dslam.live.stepper import Setup
from dslam.tracking import consistency
from dslam.tracking.consistency import Contradiction
from dslam.tracking.job import Findings
from dslam.tracking.plan_check import Agreement, Openings, check_plan
from dslam.tracking.tables import Chapter, joined

EVERY = 32.0
"""Seconds between reviews. They fall on a grid of the clock, so how a stream is cut does not move them."""

WINDOW = 4 * EVERY
"""Seconds of tracks and encounters that a review looks at."""


@dataclass
class Review:
    recent: Chapter = field(default_factory=lambda: joined([]))
    found: list[list] = field(default_factory=list)  # the time of each contradiction, and its fields
    borne_out: list[str] = field(default_factory=list)  # users whose earliest encounters passed every review
    openings: Openings = field(default_factory=Openings.none)
    plan: list[Any] = field(default_factory=list)  # the fields of its latest `Agreement`
    tested_steps: int = 0
    due: float = -math.inf

    @property
    def contradictions(self) -> list[Contradiction]:
        return [Contradiction(*fields) for _, *fields in self.found]

    def findings(self, evicted: int) -> Findings:
        return Findings(self.contradictions, Agreement(*self.plan) if self.plan else None, evicted)

    def heeded(self, scene: Scene) -> Scene:
        """The scene without the encounters of those whose clock is off."""
        for found in self.contradictions:
            scene = consistency.without(scene, found) if found.delay else scene
        return scene

    def note(self, setup: Setup, walks: Walks, chapter: Chapter) -> None:
        if setup.method.checks_consistency:
            self.recent = joined([self.recent, chapter])
        if setup.site and setup.site.plan:
            self.openings = self.openings.extended(walks)

    def make(self, setup: Setup, walks: Walks, time: float, whole: Chapter | None = None) -> Contradiction | None:
        """Check, and warn of what is new. The last review has the time infinity, and may be given the `whole` run."""
        news = Findings([])
        steps = int(self.openings.steps.sum())
        warned = self.plan and Agreement(*self.plan).problem
        if setup.site and setup.site.plan and (time == math.inf or (steps >= 2 * self.tested_steps + 1 and not warned)):
            agreement = check_plan(setup.site.plan, self.openings)
            self.plan, self.tested_steps = list(agreement), steps
            news = news if warned else news._replace(plan=agreement)
        looked_at = whole if whole and len(whole.rows.t) > len(self.recent.rows.t) else self.recent
        doubted = [each.user for each in self.contradictions]
        checks = setup.method.checks_consistency
        if found := consistency.find(looked_at.in_order(), walks, setup.bare, doubted) if checks else None:
            found = found._replace(astray=not found.delay and (found.astray or found.user in self.borne_out))
            self.found = [*self.found, [time, *found]]
            news.contradictions.append(found)
        news.warn()
        old = take(self.recent.encounters, self.recent.encounters.t < time + EVERY - WINDOW)
        self.borne_out = sorted({*self.borne_out, *(walks.names[user] for user in np.union1d(old.user, old.peer))})
        self.recent = Chapter._make(take(table, table.t >= time + EVERY - WINDOW) for table in self.recent)
        self.due = time // EVERY * EVERY + EVERY
        return found

    def revised(self, chapter: Chapter, names: list[str]) -> Chapter:
        """A user's rows from before they were contradicted become as uncertain, and move with a start that was wrong.

        Rows that earlier reviews bore out stay as they are.
        """
        rows, met = chapter
        for (time, *_), found in zip(self.found, self.contradictions, strict=True):
            user = names.index(found.user) if found.user in names else -1
            if found.delay:
                met = take(met, (met.user != user) & (met.peer != user))

            since = min(time, rows.t.max(initial=-np.inf)) - WINDOW if found.astray else -np.inf
            before = ((rows.user == user) & (rows.t >= since) & (rows.t < time))[:, None]
            position = rows.position + before * [found.east, found.north] * (not found.astray)
            rows = rows._replace(position=position, cov=rows.cov + before[..., None] * found.harm**2 * np.eye(2))
        return Chapter(rows, met)
