"""`build_site`: from a crowd's walks, and from surveys, to a site."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import polars as pl

from dslam import estimators
from dslam.errors import InputError, listing
from dslam.events.arrays import distinct
from dslam.events.screening import SCANS
from dslam.events.ticks import TICK
from dslam.events.walks import build_walks, frame_centre
from dslam.files.merging import scaled
from dslam.files.params import resolve_params
from dslam.model.motion import TYPICAL_LENGTH
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.result import Result
from dslam.schema import TABLES, TRACKS
from dslam.settings import Settings, with_options
from dslam.sites.digests import digests, without_mapped
from dslam.sites.site import GivenPlan, GivenSite, Site, in_site
from dslam.sites.standing import standing_users, without_users
from dslam.sites.survey import WORST_PLACED, add_survey, add_walks
from dslam.tracking.job import Job, check_seed, with_steps

log = logging.getLogger(__name__)

LABEL_SIGMA = 0.3
"""Metres by which a surveyed point that states no sigma is taken to be off."""
_FARTHEST = 3000.0  # metres from the middle of a site
_PARTS = (3, 3)  # into which each round divides the walks that have no start
_FIX_EVERY = 12  # steps
_VARIANCE = (pl.col("var_x") + pl.col("var_y")) / 2


def build_site(
    recording: Recording,
    params: Params | str | PathLike[str] | None = None,
    *,
    plan: GivenPlan = None,
    site: GivenSite = None,
    use_labels: bool = False,
    seed: int = 0,
    settings: Settings | None = None,
    **options: Any,
) -> Site:
    """Map a building from walks in it, which `smooth` tracks, and from surveys. With `site`, they are added to that.

    A survey is the scans of users who have no steps, at their fixes or, if they have none, their labels. Walkers'
    labels count, as position fixes, only with `use_labels`. The other arguments are as for `track`.
    """
    if not isinstance(recording, Recording):
        raise InputError(f"build_site takes a Recording, as dslam.load gives it, not {type(recording).__name__}")
    params = resolve_params(params, recording)
    job = Job(estimators.get("smooth"), params, check_seed(seed), with_options(settings, options))
    recording = in_site(recording, site, plan)
    labels = TABLES["fixes"].conform(recording.truth.with_columns(pl.col("sigma").fill_null(LABEL_SIGMA)))
    given = recording.replace(fixes=recording.fixes.vstack(labels.filter(use_labels))).without_labels()
    recording = without_mapped(with_steps(given, params))
    hashes = digests(recording)
    surveyors = standing_users(recording)
    if given.site:  # whose scale the steps may have shown
        labels = scaled(labels, TABLES["fixes"].points, recording.site.scale / given.site.scale)
    recording = _without_far(_at_labels(recording, labels.filter(pl.col("user").is_in(surveyors))))
    found = add_survey(replace(recording.site or Site(), origin=recording.origin), recording)
    mapped = distinct(recording.fixes["user"]) & {*surveyors}
    if recording.steps.height:
        found, walkers = _with_walks(found, without_users(recording, surveyors), job)
        mapped |= walkers
    if found.mapped.is_empty():
        cause = "nothing could be placed, so there is nothing to map: some need a start, a fix or a known anchor"
        raise InputError(cause, recording.name or None)
    return replace(found, walks=found.walks | {hashes[user] for user in mapped & hashes.keys()})


def _at_labels(recording: Recording, labels: pl.DataFrame) -> Recording:
    """With these labels as the fixes of those who have none. They may have walked on, so other scans are left out."""
    if (labels := labels.join(recording.fixes, "user", how="anti")).is_empty():
        return recording
    near = labels.select("user", "t", is_near=True).sort("t")
    for name in SCANS:
        rows = getattr(recording, name).sort("t", maintain_order=True)
        rows = rows.join_asof(near, on="t", by="user", strategy="nearest", tolerance=TICK, check_sortedness=False)
        kept = rows.filter(pl.col("is_near").is_not_null() | ~pl.col("user").is_in(labels["user"].unique().to_list()))
        if left := rows.height - kept.height:
            cause = "are far in time from their labels, and left out: are steps missing?"
            log.warning("%d %s rows of users with no steps %s", left, name, cause)
        recording = recording.replace(**{name: kept.drop("is_near")})
    return recording.replace(fixes=recording.fixes.vstack(labels))


def _without_far(recording: Recording) -> Recording:
    """One start in another frame would make the site as large as a country."""
    points = pl.concat(table["user", "x", "y"] for table in (recording.starts, recording.fixes))
    if points.is_empty():
        return recording
    position = points["x", "y"].to_numpy() @ [1, 1j]
    middle = recording.site and recording.site.centre
    middle = complex(*np.quantile([position.real, position.imag], 0.5, 1, method="lower")) if middle is None else middle
    far = pl.Series(np.abs(position - middle) > _FARTHEST)
    if not far.any():
        return recording
    cause = "Over %.0f km from the rest of the site, and left out: starts or fixes of %s. Are they in its frame?"
    log.warning(cause, _FARTHEST / 1000, listing(sorted(set(points.filter(far)["user"]))))
    astray = recording.starts.filter(far[: recording.starts.height])["user"].to_list()
    dropped = recording.fixes.filter(far[recording.starts.height :])
    tables = {
        name: getattr(recording, name).join(dropped, ["user", "t"], how="anti", maintain_order="left")
        for name in ("fixes", *SCANS)
    }
    return without_users(recording.replace(**tables), astray)


def _with_walks(site: Site, recording: Recording, job: Job) -> tuple[Site, set[str]]:
    """The site, and the users who could be mapped. Walks and map improve each other in turn.

    A walk with no start is placed in the map of the others. All are then smoothed together, and mapped again.
    """
    recording = recording.replace(site=site if site.plan or site.mapped.height or site.anchors.height else None)
    result = job.in_metres(recording)
    found = _extended(site, recording, result)
    tied = distinct(recording.starts["user"]) | distinct(recording.fixes["user"])
    loose = sorted(distinct(recording.steps["user"]) - tied)
    for count in _PARTS if loose and frame_centre(recording) is not None and found.mapped.height else ():
        located = [
            job.in_metres(recording.of_users(part).replace(site=_extended(site, recording, result, part)), quiet=True)
            for part in filter(None, (loose[first::count] for first in range(count)))
        ]
        placed = _placed(recording, pl.concat(each.tracks.select(TRACKS.required) for each in located), job.params)
        result = job.in_metres(placed, quiet=True)
        found = _extended(site, placed, result)
    mapped = set(result.tracks.filter(_VARIANCE < WORST_PLACED**2)["user"])
    if left := set(result.tracks["user"]) - mapped:
        log.warning("%d walk(s) could not be placed, and are left out of the site", len(left))
    return found, mapped


def _placed(recording: Recording, tracks: pl.DataFrame, params: Params) -> Recording:
    """With the tracks as fixes, which along the `smoothed_span` add up to what is known of one point."""
    rows = tracks.filter(pl.int_range(pl.len()).over("user") % _FIX_EVERY == 1, _VARIANCE < WORST_PLACED**2)
    repeats = float(params.locate.smoothed_span) / (_FIX_EVERY * TYPICAL_LENGTH)
    fixes = TABLES["fixes"].conform(rows.with_columns(sigma=(repeats * _VARIANCE).sqrt()))
    # A vague start keeps the smoother from voting on where they are.
    heads = tracks.filter(pl.col("user").is_first_distinct(), _VARIANCE < WORST_PLACED**2)
    starts = TABLES["starts"].conform(heads.with_columns(sigma=WORST_PLACED))
    return recording.replace(fixes=recording.fixes.vstack(fixes), starts=recording.starts.vstack(starts))


def _extended(site: Site, recording: Recording, result: Result, but: Sequence[str] = ()) -> Site:
    """With the result's walks, `but` for those of these users."""
    tracks = result.tracks
    variance = tracks.select(pl.when(pl.col("user").is_in(but)).then(np.inf).otherwise(_VARIANCE)).to_numpy()[:, 0]
    columns = tracks["x", "y"].to_numpy() @ [1, 1j], variance, tracks["floor"].to_numpy().astype(int)
    site = add_walks(site, recording, build_walks(recording, Counter(), warn=False), *columns)
    anchors = site.anchors if but else result.anchors.filter(_VARIANCE < WORST_PLACED**2)
    return replace(site, anchors=TABLES["anchors"].conform(anchors))
