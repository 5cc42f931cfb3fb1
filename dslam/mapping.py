"""`build_site`: from a crowd's walks to a site."""

import logging
from collections import Counter
from dataclasses import replace
from os import PathLike
from typing import Any

import polars as pl

from dslam.errors import InputError
from dslam.events.walks import build_walks
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.schema import TABLES
from dslam.settings import Settings, with_options
from dslam.sites.site import GivenPlan, GivenSite, Site, in_site
from dslam.sites.survey import WORST_PLACED, add_walks
from dslam.tracking import track
from dslam.tracking.job import with_steps

log = logging.getLogger(__name__)

LABEL_SIGMA = 0.3
"""Metres by which a surveyed point that states no sigma is taken to be off."""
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
    """Map a building from walks in it, which `smooth` tracks. With `site`, the result is that site and these walks.

    Labels count, as position fixes, only with `use_labels`. The other arguments are as for `track`.
    """
    if not isinstance(recording, Recording):
        raise InputError(f"build_site takes a Recording, as dslam.load gives it, not {type(recording).__name__}")
    settings = with_options(settings, options)
    recording = in_site(recording, site, plan)
    if use_labels:
        surveyed = TABLES["fixes"].conform(recording.truth.with_columns(pl.col("sigma").fill_null(LABEL_SIGMA)))
        recording = recording.replace(fixes=recording.fixes.vstack(surveyed))
    walks = with_steps(recording.without_labels(), params)
    found, left = _extended(walks, params, seed, settings)
    if left and len(left) < walks.steps["user"].n_unique():  # the others' map may place them
        found, left = _extended(
            in_site(walks.of_users(left).replace(anchors=walks.anchors.clear()), found, None), params, seed, settings
        )
    if found.traffic.is_empty():
        cause = "no walk could be placed, so there is nothing to map: some need a start, a fix or a known anchor"
        raise InputError(cause, recording.name or None)
    if left:
        log.warning("%d walk(s) could not be placed, and are left out of the site", len(left))
    return found


def _extended(recording: Recording, params: Any, seed: int, settings: Settings) -> tuple[Site, list[str]]:
    """The recording's site with its walks, and the users who were nowhere placed well enough to add."""
    result = track(recording, params, "smooth", seed, settings=settings)
    tracks, placed = result.tracks, _VARIANCE < WORST_PLACED**2
    walks = build_walks(recording, Counter(), warn=False)
    columns = (
        tracks["x", "y"].to_numpy() @ [1, 1j],
        tracks.select(_VARIANCE).to_numpy()[:, 0],
        tracks["floor"].to_numpy().astype(int),
    )
    site = add_walks(recording.site or Site(), recording, walks, *columns)
    site = replace(site, anchors=TABLES["anchors"].conform(result.anchors.filter(placed)), origin=result.origin)
    return site, sorted(set(walks.names) - set(tracks.filter(placed)["user"]))
