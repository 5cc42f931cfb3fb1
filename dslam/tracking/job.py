"""`Job`: a method with its parameters, from a recording to a result."""

import logging
from collections import Counter
from dataclasses import asdict, dataclass
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import Any, NamedTuple

import jax
import numpy as np

from dslam.compilation import use_disk_cache
from dslam.errors import checked
from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.estimators.method import Function, Method
from dslam.events.scene import Scene
from dslam.events.walks import Walks, build_walks, frame_centre
from dslam.files.params import describe
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.result import Result, mark_unplaced
from dslam.schema import MAP, RAW_SENSORS
from dslam.settings import Settings
from dslam.sites.site import Site
from dslam.tracking import consistency, tables
from dslam.tracking.consistency import Contradiction
from dslam.tracking.plan_check import Agreement, Openings, check_plan
from dslam.tracking.tables import Chapter

log = logging.getLogger(__name__)


class Findings(NamedTuple):
    """What a run has found amiss with its input."""

    contradictions: list[Contradiction]
    plan: Agreement | None = None
    evicted: int = 0

    def warn(self) -> None:
        for found in self.contradictions:
            log.warning("The encounters of %s contradict their track: %s", found.user, found.cause)
        if self.plan and self.plan.problem:
            log.warning("The plan does not fit the walks: %s. Check its floor, scale and origin", self.plan.problem)
        if self.evicted:
            log.warning("The map was full, so %d seldom seen anchors made way: raise max_anchors", self.evicted)

    def describe(self) -> dict[str, Any]:
        """For a result's `run`."""
        found = [{"user": c.user, "doubted": c.doubted, "cause": c.cause} for c in self.contradictions]
        return ({"contradictions": found} if found else {}) | ({"plan": self.plan._asdict()} if self.plan else {})


@dataclass(frozen=True)
class Job:
    method: Method
    params: Params
    seed: int
    settings: Settings

    def __post_init__(self) -> None:
        use_disk_cache()

    @cached_property
    def bare(self) -> Params:
        """The parameters as methods get them, so that no other provenance compiles anew."""
        return self.params.bare()

    @property
    def key(self) -> jax.Array:
        return jax.random.key(np.uint32(self.seed))

    def estimate(self, scene: Scene, first: Estimate | None = None) -> tuple[Scene, Estimate, list[Contradiction]]:
        """Run, and while somebody's encounters contradict their start or clock, run again without that.

        A batch has made the `first` run already.
        """
        estimate = first or self.method.estimate(scene, self.bare, self.key, self.settings)
        contradictions: list[Contradiction] = []
        while self.method.checks_consistency and len(contradictions) < consistency.MOST:
            astray = [each.user for each in contradictions if each.astray]
            if not (found := consistency.find(tables.chapter_of(scene, estimate), scene.walks, self.bare, astray)):
                break
            contradictions.append(found)
            if not found.astray:
                scene = consistency.without(scene, found)
                estimate = self.method.estimate(scene, self.bare, self.key, self.settings)
        return scene, consistency.widened(estimate, scene.walks, contradictions), contradictions

    def result(
        self, recording: Recording, given: Recording, scene: Scene | None = None, first: Estimate | None = None
    ) -> Result:
        """Of a recording with steps and no labels, which was made of the one that the caller has `given`."""
        if isinstance(self.method, Function):
            return self._call(self.method, recording, given)
        scene, estimate, contradictions = self.estimate(scene or self.method.scene(recording, self.settings), first)
        found = self.tables(tables.chapter_of(scene, estimate), estimate.anchors, scene.walks, scene.kinds)
        found["tracks"] = mark_unplaced(found["tracks"], framed=frame_centre(recording) is not None)
        findings = Findings(contradictions, plan_agreement(recording.site, scene.walks), int(estimate.evicted))
        findings.warn()
        run = self.describe(findings, tables.rows_used(scene), scene.skipped, estimate.log_evidence)
        run |= {"solver": estimate.solver} if estimate.solver else {}
        return Result(**found, run=run, origin=recording.origin, recording=given)

    def tables(self, whole: Chapter, anchors: AnchorMap, walks: Walks, kinds: list[str]) -> dict[str, Any]:
        """Those of a `Result`, by name."""
        anchors = tables.drop_one_offs(anchors, whole.rows) if self.method.prunes(self.settings) else anchors
        return {
            "tracks": tables.track_table(whole.rows, walks),
            "anchors": tables.map_table(anchors, kinds, walks.centre),
            "encounters": tables.encounter_table(whole.encounters, walks.names),
        }

    def describe(
        self, findings: Findings, used: dict[str, int], skipped: dict[str, int], log_evidence: Any = None
    ) -> dict[str, Any]:
        """A result's `run`."""
        how = {"method": self.method.name, "seed": self.seed, "settings": asdict(self.settings)}
        counts: dict[str, Any] = {
            "used": used,
            "skipped": {reason: int(count) for reason, count in sorted(skipped.items()) if count},
        }
        if log_evidence is not None and np.isfinite(log_evidence):
            counts["log_evidence"] = float(log_evidence)
        return how | {"parameters": describe(self.params)} | findings.describe() | counts

    def _call(self, method: Function, recording: Recording, given: Recording) -> Result:
        """A user's function gets the raw sensors beside what was found in them."""
        raw = {name: getattr(given, name) for name in RAW_SENSORS}
        tracks = tables.given_tracks(method.function(recording.replace(**raw), self.params, self.seed), method.name)
        findings = Findings([], plan_agreement(recording.site, build_walks(recording, Counter(), warn=False)))
        findings.warn()
        run = self.describe(findings, {"users": tracks["user"].n_unique()}, recording.skipped)
        return Result(tracks=tracks, anchors=MAP.empty(), run=run, origin=recording.origin, recording=given)


def plan_agreement(site: Site | None, walks: Walks) -> Agreement | None:
    """How well the site's plan fits these walks, if it has one."""
    return check_plan(site.plan, Openings.none().extended(walks)) if site and site.plan else None


def with_steps(recording: Recording, params: Params | str | PathLike[str] | None = None) -> Recording:
    """`dslam.convert`, whose signal processing is slow to import and so is loaded only for raw sensors."""
    recording.check()
    if not any(getattr(recording, name).height for name in RAW_SENSORS):
        return recording
    from dslam.sensing import convert

    return convert(recording, params=params)


def check_seed(seed: int) -> int:
    return checked("the seed", seed, 0, 2**32 - 1, Integral)
