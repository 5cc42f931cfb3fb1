"""`Job`: a method with its parameters, from a recording to a result."""

import logging
from collections import Counter
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from dslam.compilation import use_disk_cache
from dslam.errors import checked
from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.estimators.method import Function, Method
from dslam.events.regions import Regions
from dslam.events.scene import Scene
from dslam.events.walks import Walks, build_walks, frame_centre
from dslam.files.bounds import measured
from dslam.files.params import describe
from dslam.files.tracks import checked_tracks
from dslam.model.params import Params
from dslam.plans import load_plan
from dslam.recording import Recording
from dslam.result import Result, mark_unplaced
from dslam.schema import MAP, RAW_SENSORS, TRACKS
from dslam.settings import Settings
from dslam.sites.site import Site, in_site, rescaled
from dslam.sites.standing import place_scans, walkers
from dslam.tracking import consistency, tables, unused
from dslam.tracking.consistency import Contradiction
from dslam.tracking.plan_check import Agreement, Openings, check_plan, find_drawing
from dslam.tracking.provenance import environment, fingerprint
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
            advice = "Check its floor, scale, bearing and origin"
            log.warning("The plan does not fit the walks: %s. %s", self.plan.problem, advice)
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

    def scene(self, recording: Recording) -> Scene:
        site = recording.site and recording.site.under(self.params)
        return self.method.scene(recording.replace(site=site) if site else recording, self.settings)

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
            result = self._call(self.method, recording, given)
        elif (moving := walkers(recording)) is recording:
            result = self.in_metres(recording, scene, first)
        else:
            result = self._with_scans(recording, self.in_metres(moving, scene, first) if moving.steps.height else None)
        unused.warn(unused.strangers(recording))
        run = result.run | {"input": fingerprint(given.without_labels())}
        return as_drawn(replace(result, run=run, recording=given), recording.site)

    def in_metres(
        self, recording: Recording, scene: Scene | None = None, first: Estimate | None = None, *, quiet: bool = False
    ) -> Result:
        """Of the walks. A `quiet` one has not looked for anything amiss."""
        scene, estimate, contradictions = self.estimate(scene or self.scene(recording), first)
        whole = tables.chapter_of(scene, estimate)
        found = self.tables(whole, estimate.anchors, scene.walks, scene.kinds, scene.regions)
        found["tracks"] = mark_unplaced(found["tracks"], framed=frame_centre(recording) is not None)
        if quiet:
            return Result(**found)
        findings = Findings(contradictions, plan_agreement(recording.site, scene.walks), int(estimate.evicted))
        findings.warn()
        unused.warn(unused.causes(recording, scene, found["tracks"]["floor"].unique()))
        run = self.describe(findings, tables.rows_used(scene), scene.skipped, estimate.log_evidence)
        run |= {"solver": estimate.solver} if estimate.solver else {}
        return Result(**found, run=run, origin=recording.origin)

    def _with_scans(self, recording: Recording, walked: Result | None) -> Result:
        scans = place_scans(recording, recording.site.under(self.params), self.params.site)
        run = walked.run if walked else self.describe(Findings([]), {}, recording.skipped)
        run["used"]["standing scans"] = scans.height
        run["standing"] = sorted(scans["user"].unique())
        walked = walked or Result(tracks=TRACKS.empty(), anchors=MAP.empty(), run=run, origin=recording.origin)
        tracks = pl.concat([walked.tracks.join(scans, "user", how="anti"), scans], how="diagonal")
        tracks = tracks.with_columns(pl.col("placed").fill_null(1))
        return replace(walked, tracks=tracks.drop("placed") if tracks["placed"].min() else tracks)

    def tables(
        self, whole: Chapter, anchors: AnchorMap, walks: Walks, kinds: list[str], regions: Regions
    ) -> dict[str, Any]:
        """Those of a `Result`, by name."""
        anchors = tables.drop_one_offs(anchors, whole.rows) if self.method.prunes(self.settings) else anchors
        return {
            "tracks": regions.unfolded(tables.track_table(whole.rows, walks)),
            "anchors": regions.unfolded(tables.map_table(anchors, kinds, walks.centre)),
            "encounters": tables.encounter_table(whole.encounters, walks.names),
        }

    def describe(
        self, findings: Findings, used: dict[str, int], skipped: dict[str, int], log_evidence: Any = None
    ) -> dict[str, Any]:
        """A result's `run`."""
        how = {"method": self.method.name, "seed": self.seed, "settings": asdict(self.settings)} | environment()
        skipped = {reason: int(count) for reason, count in sorted(skipped.items()) if count}
        counts: dict[str, Any] = {"used": used, "skipped": skipped}
        if log_evidence is not None and np.isfinite(log_evidence):
            counts["log_evidence"] = float(log_evidence)
        return how | {"parameters": describe(self.params)} | findings.describe() | counts

    def _call(self, method: Function, recording: Recording, given: Recording) -> Result:
        """A user's function gets the raw sensors beside what was found in them."""
        raw = {name: getattr(given, name) for name in RAW_SENSORS}
        table = method.function(recording.replace(**raw), self.params, self.seed)
        tracks = checked_tracks(table, f"the method {method.name}").with_columns(pl.col("floor").fill_null(0))
        findings = Findings([], plan_agreement(recording.site, build_walks(recording, Counter(), warn=False)))
        findings.warn()
        run = self.describe(findings, {"users": tracks["user"].n_unique()}, recording.skipped)
        return Result(tracks=tracks, anchors=MAP.empty(), run=run, origin=recording.origin)


def as_drawn(result: Result, site: Site | None) -> Result:
    """From metres to the units of the site's plan."""
    if site is None or site.scale == 1:
        return result
    given = result.recording
    if given and given.site:
        given = rescaled(given, 1 / given.site.scale).replace(site=Site(plan=given.site.plan.in_units(1)))
    tracks, anchors = (site.as_drawn(table) for table in (result.tracks, result.anchors))
    return replace(result, tracks=tracks, anchors=anchors, recording=given)


def plan_agreement(site: Site | None, walks: Walks) -> Agreement | None:
    return check_plan(site.plan, Openings.none().extended(walks)) if site and site.plan else None


def with_steps(recording: Recording, params: Params | str | PathLike[str] | None = None) -> Recording:
    """`dslam.convert`, and the plan turned and scaled as those steps show it to be drawn, unless that is known."""
    recording.check()
    skipped = Counter(recording.skipped)
    heard = {name: measured(table, skipped) for name, table in recording.tables().items()}
    if skipped != Counter(recording.skipped):  # tables that were made in Python may hold such levels
        recording = recording.replace(**heard, skipped=dict(skipped))
    if any(getattr(recording, name).height for name in RAW_SENSORS):
        from dslam.sensing import convert  # slow to import

        recording = convert(recording, params=params)
    site = recording.site
    if not (site and site.plan and site.plan.bearing is None and site.scale == 1 and site.mapped.is_empty()):
        return recording
    drawn = find_drawing(site.plan, Openings.none().extended(build_walks(recording, Counter(), warn=False)))
    if not (drawn and drawn.is_clear and not (site.plan.origin or recording.origin)):
        return recording
    log.warning("The plan %s. It is taken so; give those flags, or others, to say how it is drawn", drawn.advice)
    return in_site(recording, None, load_plan(site.plan, bearing=drawn.bearing, scale=drawn.scale))


def check_seed(seed: int) -> int:
    return checked("the seed", seed, 0, 2**32 - 1, Integral)
