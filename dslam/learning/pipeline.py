"""`fit`: the direct fits, and then the objective with an optimiser."""

import logging
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np

from dslam import estimators
from dslam._version import __version__
from dslam.errors import InputError, checked, listing
from dslam.estimators.method import Smoother
from dslam.files.draws import save_draws
from dslam.files.params import check_target, resolve_params
from dslam.learning.bayes import posterior
from dslam.learning.descent import descend
from dslam.learning.direct import fit_directly
from dslam.learning.examples import Example, build_examples, hold_out, in_sites
from dslam.learning.objective import UNEXPLAINED, Objective
from dslam.learning.provenance import sources
from dslam.learning.shrinkage import for_new_users, shares_to_keep, shrunk
from dslam.learning.space import matching, values_of
from dslam.learning.validation import fit_inflation, held_out, rounded
from dslam.model.params import Params
from dslam.progress import progress
from dslam.recording import Recording
from dslam.settings import Settings, with_options
from dslam.sites.site import GivenPlan, GivenSite
from dslam.tracking.job import Findings, Job, check_seed, plan_agreement

log = logging.getLogger(__name__)

Listener = Callable[[Params], None]
STEPS = 30
_MOST_STEPS = 100_000
_WORSE = 1.05  # ratio of held-out errors that is warned of
_TOO_SURE = 0.8  # share of the held-out labels in their 95% ellipses


class _Fit:
    """A fit under way. `result` can be asked at any time, so an interruption loses nothing."""

    def __init__(self, job: Job, examples: list[Example], frozen: frozenset[str], listener: Listener | None) -> None:
        self.job, self.examples, self.frozen, self.listener = job, examples, frozen, listener
        self.labels = any(len(example.held) for example in examples)
        self.params = job.bare
        self.sampled = frozenset[str]()
        self.widths: dict[str, np.ndarray] = {}
        self.shrink = True
        changed = {name: value for name, value in asdict(job.settings).items() if value != getattr(Settings, name)}
        self.story: dict[str, Any] = {"dslam_version": __version__, "data": [e.describe() for e in examples]}
        self.story |= {"method": job.method.name, "labels": self.labels, "seed": job.seed, "settings": changed}
        self.story |= {"kept": "start", "loss_curve": {}, "frozen": sorted(frozen)}

    def guarded(self) -> Params:
        """The parameters so far, less what too little data has taught. A posterior's medians stay as they are."""
        if not self.labels:
            return self.params
        start, kept = self.job.bare, self.frozen | self.sampled
        params = self.params.replace(for_new_users(start, self.params, self.examples, kept))
        return params.replace(shrunk(start, params, self.story.get("shares_kept", {}), kept))

    def weigh(self) -> None:
        """Find how much of the change the labels bear out."""
        if self.labels and self.shrink:
            self.story["shares_kept"] = shares_to_keep(self.job, self.params, self.examples, self.frozen | self.sampled)

    def result(self, **more: Any) -> Params:
        start, params = self.job.params, self.guarded()
        before, after = values_of(start), values_of(params)
        same = [name for name in before if name not in self.frozen and np.array_equal(before[name], after[name])]
        seen = [e.recording.name for e in self.examples if not (self.labels and e.held.all())]
        how = f"fitted{' without labels' * (not self.labels)} on {listing(seen, 8)}"
        story = deepcopy(self.story) | {"left_at_default": same, "sources": sources(start, params, how)}
        return replace(params, provenance=story | more, odometry=start.odometry)

    def reach(self, stage: str, params: Params) -> None:
        self.params, self.story["kept"] = params, stage
        if self.listener:
            self.listener(self.result(interrupted=True))  # which is what it will have been, if nothing follows

    def judge(self, stage: str) -> None:
        """Note the held-out figures or, without labels, the log evidence."""
        job = replace(self.job, params=self.guarded() if stage == "after" else self.params)
        if self.labels:
            found: Any = held_out(job, self.examples, warn=stage == "before")
        else:
            scenes = (example.scene_for(job) for example in self.examples)
            found = sum(job.method.estimate(s, job.bare, job.key, job.settings).log_evidence or 0.0 for s in scenes)
            if not found:
                cause = "it takes encounters, anchors, fixes or trails, and a filter that gives its log evidence"
                raise InputError(f"{job.method.name} has nothing to learn from without labels: {cause}")
            found = rounded(found)
        log.info("%s: %s", stage.capitalize(), found)
        self.story.setdefault("held_out" if self.labels else "log_evidence", {})[stage] = found

    def descend(self, job: Job, frozen: frozenset[str], steps: int) -> None:
        """Gradient steps through the job's method, and then its ellipses."""
        job, name = replace(job, params=self.params), job.method.name
        if steps and matching("*") - frozen - matching(UNEXPLAINED):
            log.info("Taking %d gradient steps through %s; a new size of input compiles first", steps, name)
            problem = Objective(dict(enumerate(self.examples)), job, frozen, labels=self.labels)
            curve = self.story["loss_curve"][name if isinstance(job.method, Smoother) else "training"] = []
            descent = descend(problem.of_piece, problem.pieces, problem.initial, steps, self.widths, job.seed)
            for loss, free in progress(descent, name, steps):
                curve.append(rounded(loss))
                self.reach("end to end", problem.params(free).bare())
            if None in curve:
                log.warning("In %d of the steps the gradient was not finite", curve.count(None))
        if self.labels and f"{name}.inflation" in matching("*") - frozen:
            found = fit_inflation(replace(job, params=self.params), self.examples, self.job.bare)
            self.params = self.params.replace(found)


def _warn(before: dict[str, Any], after: dict[str, Any]) -> None:
    if after["mean"] is None or after["mean"] > _WORSE * (before["mean"] or np.inf):
        advice = "keep the start, or fit on more walks"
        log.warning("The held-out mean error rose from %s to %s m: %s", before["mean"], after["mean"], advice)
    if after["coverage95"] < min(_TOO_SURE, before["coverage95"]):
        log.warning("Only %.0f%% of the held-out labels are in their 95%% ellipses", 100 * after["coverage95"])


def fit(
    recordings: Recording | Sequence[Recording],
    method: str | None = None,
    *,
    site: GivenSite = None,
    plan: GivenPlan = None,
    params: Params | str | PathLike[str] | None = None,
    labels: bool = True,
    freeze: str | Iterable[str] = (),
    steps: int = STEPS,
    direct: bool = True,
    shrink: bool = True,
    bayes: bool = False,
    draws: str | PathLike[str] | None = None,
    overwrite: bool = False,
    seed: int = 0,
    on_best: Listener | None = None,
    settings: Settings | None = None,
    **options: Any,
) -> Params:
    """Learn the parameters from recordings. The result's `provenance` tells how that went.

    It starts from `params`, by default the shipped set that `track` would take, and a prior draws it back to them. It
    leaves what `freeze` names as it is: parameters (`anchors.p0`), groups (`motion`) or patterns (`*.noise`). Each
    factor is first fitted directly, unless `direct` is off; then come `steps` gradient steps on `objective`. A quarter
    of the labels is held out, and the error there is reported. Of what real phones teach, only as much is kept as
    their different ground bears out, unless `shrink` is off. Raw sensors of carried phones first adapt the `odometry`.
    With `labels=False` no label is read, and the steps raise the log evidence.

    `bayes` samples posteriors, returns their medians and writes the draws to the file `draws`, if that is given.
    It replaces an earlier one only with `overwrite`.
    `on_best` is called with the parameters so far. On Ctrl-C those are returned, marked `interrupted`.
    `site`, `plan` and `options` are as for `track`. A recording may carry a site of its own, as `Recording.site`.
    """
    recordings, ground = in_sites(recordings, site, plan)
    chosen = estimators.choose(method, ground)
    through = estimators.get(chosen.trained_through(ground))
    start = resolve_params(params, recordings[0])
    job = Job(chosen if labels else through, start, check_seed(seed), with_options(settings, options))
    frozen = matching(freeze)
    steps = checked("steps", steps, 0 if labels else 1, _MOST_STEPS, Integral)
    if (bayes and not labels) or (draws and not bayes):
        raise InputError("bayes needs labels; without any, sample dslam.objective" if bayes else "draws need bayes")
    if draws:
        check_target(draws, overwrite=overwrite)

    examples = build_examples(recordings, job.settings, job.params, labels=labels)
    examples, held = hold_out(examples) if labels else (examples, None)
    story: dict[str, Any] = {"held_out": {"labels": held}} if labels else {}
    if labels and direct and "odometry" not in frozen and any(example.is_carried for example in examples):
        from dslam.learning.odometry import adapt_odometry  # sensing is slow to import

        start, story["odometry"] = adapt_odometry([r for r in recordings if r.truth.height], examples, job.params, seed)
        job = replace(job, params=start)
        if story["odometry"]["kept"]:
            examples = hold_out(build_examples(recordings, job.settings, start))[0]
    for example in examples:
        Findings([], plan_agreement(example.recording.site, example.scene.walks)).warn()

    work = _Fit(job, examples, frozen, on_best)
    work.story |= story
    work.shrink = shrink
    try:
        work.judge("before")
        if labels and (direct or bayes):
            values, work.widths = fit_directly(job.bare, examples, job.settings, frozen)
            work.params = job.bare.replace(values if direct else {})
            work.weigh()
            work.reach("direct fits", work.params)
            work.judge("direct fits")
        if bayes:
            sampled = posterior(job.bare, job.bare.replace(values), examples, job.key, frozen)
            work.story["posterior"] = sampled.summary
            if draws:
                save_draws(sampled.draws, sampled.diverging, draws)
            if work.story.get("shares_kept"):
                log.warning("These walks cover little ground, so the posterior may describe their route alone")
            work.sampled = frozenset(sampled.medians)
            work.reach("posterior medians", work.params.replace(sampled.medians))
            frozen |= sampled.medians.keys()
        smoother = estimators.get(chosen.companion or chosen.name)
        work.descend(replace(job, method=through), frozen | matching(getattr(smoother, "groups", ())), steps)
        if labels and isinstance(smoother, Smoother) and not ground:
            scenes = [example.scene_for(replace(job, method=smoother)) for example in examples]
            own = {name for name in matching(smoother.groups) if any(smoother.reads_parameter(s, name) for s in scenes)}
            work.descend(replace(job, method=smoother), frozen | (matching("*") - own), steps)
        work.weigh()
        work.judge("after")
    except KeyboardInterrupt:
        if work.story["kept"] == "start":
            raise
        log.warning("The fit was interrupted, and keeps the parameters so far")
        work.weigh()
        return work.result(interrupted=True)
    if labels:
        _warn(*(work.story["held_out"][stage] for stage in ("before", "after")))
    elif (found := work.story["log_evidence"])["after"] is None or found["after"] < (found["before"] or -np.inf):
        log.warning("The log evidence fell from %s to %s: keep the start", found["before"], found["after"])
    return work.result()
