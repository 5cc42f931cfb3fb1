"""The one driver. Every entry point makes a `Job`, which chooses, checks and reports in the same way for all."""

import logging
from os import PathLike
from typing import Any

from dslam import estimators
from dslam.errors import InputError
from dslam.files.params import resolve_params
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.result import Result
from dslam.settings import Settings, with_options
from dslam.sites.site import GivenPlan, GivenSite, in_site
from dslam.tracking.job import Job, check_seed, with_steps

log = logging.getLogger(__name__)


def track(
    recording: Recording,
    params: Params | str | PathLike[str] | None = None,
    method: str | None = None,
    seed: int = 0,
    *,
    site: GivenSite = None,
    plan: GivenPlan = None,
    settings: Settings | None = None,
    **options: Any,
) -> Result:
    """Estimate everybody's track and the anchor map, and return once that is done.

    `params` may also be a parameter file or the name of a shipped set. Without it, a simulated recording gets
    the set `testbed`, and any other `phones`. `options` are fields of `Settings`, as in `encounters="bluetooth"`.
    `site` and `plan` are objects or paths. The default `method` is the best online one, with them or without.
    """
    if not isinstance(recording, Recording):
        raise InputError(f"track takes a Recording, as dslam.load gives it, not {type(recording).__name__}")
    recording = in_site(recording, site, plan)
    chosen = estimators.choose(method, recording.site)
    job = Job(chosen, resolve_params(params, recording), check_seed(seed), with_options(settings, options))
    converted = with_steps(recording.without_labels(), job.params)
    if users := converted.steps["user"].n_unique():
        log.info("Tracking %d user(s) with %s; a new size of input compiles first", users, chosen.name)
    return job.result(converted, recording)
