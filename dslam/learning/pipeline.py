"""`fit`: from labelled recordings to parameters that track better on walks that the fit never saw."""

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
from dslam.compilation import use_disk_cache
from dslam.errors import InputError
from dslam.estimators.method import Smoother
from dslam.files.params import resolve_params
from dslam.learning.bayes import posterior
from dslam.learning.descent import Descent
from dslam.learning.direct import fit_directly
from dslam.learning.examples import Example, build_examples, hold_out
from dslam.learning.inflation import fit_ellipses
from dslam.learning.pieces import cut
from dslam.learning.smoothing import tune_smoother
from dslam.learning.space import STRIDE_MODEL, matching, values_of
from dslam.learning.validation import DIRECT, END_TO_END, START, HeldOut, Selection, Validation, rounded
from dslam.model.params import Params
from dslam.progress import progress
from dslam.recording import Recording
from dslam.settings import Settings, with_options
from dslam.sites.site import GivenPlan, GivenSite, in_site, resolve_site
from dslam.tracking.job import Findings, Job, check_seed, plan_agreement

log = logging.getLogger(__name__)

Listener = Callable[[Params], None]
STEPS = 12
_MOST_STEPS = 100_000
_JUDGED_EVERY, _JUDGEMENTS = 3, 6  # steps at least; and how often a long descent is judged
_PATIENCE = 3  # judgements without a better score, after which the descent stops


def _data(examples: list[Example]) -> list[dict[str, Any]]:
    return [
        {
            "name": e.recording.name,
            "users": len(e.scene.walks.names),
            "labels": len(e.held),
            "held_out": int(e.held.sum()),
        }
        for e in examples
    ]


class _Fit:
    """A fit under way. `best` can be asked at any time, so an interruption loses nothing."""

    def __init__(self, start: Params, frozen: frozenset[str], story: dict[str, Any], on_best: Listener | None) -> None:
        self.start, self.odometry = start.bare(), start.odometry
        self.frozen, self.story, self.on_best = frozen, story, on_best
        self.direct: Params | None = None
        self.selection: Selection | None = None
        self.base = self.start  # where the descent begins
        self.final: dict[str, Any] = {}  # values that were learned after the selection
        self.curve: dict[str, list] = {"training": [], "held_out_steps": [], "held_out": []}

    def best(self, **more: Any) -> Params:
        selection, story = self.selection, dict(self.story)
        leader = (selection.params if selection else self.direct or self.start).replace(self.final)
        story["kept"] = selection.name if selection else f"{DIRECT}, not yet judged"
        if selection:
            figures = {name: outcome.figures() for name, outcome in selection.outcomes.items()}
            story["held_out"] = story["held_out"] | {"before": figures[START], "after": figures[selection.name]}
            story["held_out"]["candidates"] = {name: each for name, each in figures.items() if name != START}
        before, after = values_of(self.start), values_of(leader)
        unchanged = [name for name in before if name not in self.frozen and np.array_equal(before[name], after[name])]
        story |= {"loss_curve": deepcopy(self.curve), "frozen": sorted(self.frozen), "left_at_default": unchanged}
        return replace(leader, provenance=story | more, odometry=self.odometry)

    def report(self) -> None:
        if self.on_best:
            self.on_best(self.best(interrupted=True))  # which is what it will have been, if nothing follows

    def _note(self, step: int, outcome: HeldOut) -> None:
        log.info("Held out after %d steps: median error %.2f m, score %.3f", step, outcome.median, outcome.score)
        self.curve["held_out_steps"].append(step)
        self.curve["held_out"].append(rounded(outcome.score))
        self.report()

    def begin(self, direct: Params, validate: Validation) -> None:
        self.direct = direct
        self.report()
        selection = Selection(self.start, validate)
        outcome = selection.outcomes[START] if direct is self.start else selection.enter(DIRECT, direct)
        self.selection = selection
        if selection.name == START and direct is not self.start:  # a start that was tuned end to end may lack no more
            strides = {name: value for name, value in values_of(direct).items() if name in STRIDE_MODEL}
            selection.enter(f"{DIRECT}, stride model only", self.start.replace(strides))
        self.base, outcome = min(
            (direct, outcome), (selection.params, selection.outcomes[selection.name]), key=lambda each: each[1].score
        )
        self._note(0, outcome)

    def descend(self, descent: Descent, steps: int) -> None:
        assert self.selection
        log.info("Taking up to %d gradient steps; a new size of input compiles first", steps)
        for step, (loss, params) in enumerate(
            progress(descent.steps(self.base, steps, self.frozen), "End to end", steps), 1
        ):
            self.curve["training"].append(rounded(loss))
            if step % max(_JUDGED_EVERY, steps // _JUDGEMENTS) == 0 or step == steps:
                self._note(step, self.selection.enter(END_TO_END, params))
                scores = [np.inf if score is None else score for score in self.curve["held_out"]]
                if len(scores) - 1 - np.argmin(scores) >= _PATIENCE:
                    break
        if None in self.curve["training"]:
            log.warning("In %d of the steps the gradient was not finite", self.curve["training"].count(None))

    def finish(self, examples: list[Example], job: Job, *, tune: bool) -> None:
        """Learn what only a smoother uses, if its held-out tracks gain, and then the width of the ellipses."""
        companion = [estimators.get(job.method.companion)] if job.method.companion else []
        frozen = self.frozen
        for method in (*companion, job.method):  # the closest tracks come first, and tell the labels' noise
            job = replace(job, method=method, params=self.best().bare())
            if tune and isinstance(method, Smoother) and (rounds := list(tune_smoother(job, examples, self.frozen))):
                before, after = map(Validation(examples, job), (job.params, rounds[-1]))
                kept = END_TO_END if after.is_clearly_closer(before) else START  # the ellipses are not yet fitted
                self.final |= values_of(rounds[-1]) if kept == END_TO_END else {}
                self.story[method.name] = {"kept": kept, START: before.figures(), END_TO_END: after.figures()}
            if f"{method.name}.inflation" in values_of(self.start):
                best = self.best()
                self.final |= fit_ellipses(
                    replace(job, params=best.bare()), examples, frozen, best.provenance["kept"] == START
                )
                frozen |= {"labels.noise"}


def fit(
    recordings: Recording | Sequence[Recording],
    method: str | None = None,
    *,
    site: GivenSite = None,
    plan: GivenPlan = None,
    params: Params | str | PathLike[str] | None = None,
    freeze: str | Iterable[str] = (),
    steps: int = STEPS,
    direct: bool = True,
    bayes: bool = False,
    seed: int = 0,
    on_best: Listener | None = None,
    settings: Settings | None = None,
    **options: Any,
) -> Params:
    """Learn the parameters from labelled recordings. The result's `provenance` tells how that went.

    It starts from `params`, by default the shipped set that `track` would take, and leaves what `freeze` names as it
    is: parameters (`anchors.p0`), groups (`motion`) or patterns (`*.noise`). Each component is first fitted
    directly, unless `direct` is off; then come at most `steps` gradient steps through `method`. A quarter of the
    labels is held out, and the start stays unless something does better there. Last, the ellipses are made to hold
    95% of the labels. Raw sensors of carried phones first adapt the `odometry`. `bayes` adds posterior intervals.

    `on_best` is called with the best parameters so far. On Ctrl-C those are returned, marked `interrupted`.
    `site`, `plan` and `options` are as for `track`. A recording may carry a site of its own, as `Recording.site`.
    """
    given: list = list(recordings) if isinstance(recordings, list | tuple) else [recordings]
    ground = resolve_site(site, plan)
    recordings = [in_site(r, ground or r.site, None) if isinstance(r, Recording) else r for r in given]
    ground = next((r.site for r in recordings if getattr(r, "site", None)), None)
    chosen = estimators.choose(method, ground)
    through: Any = estimators.get(chosen.trained_through(ground))
    settings = with_options(settings, options)
    seed = check_seed(seed)
    frozen = matching(freeze)
    if not (isinstance(steps, Integral) and 0 <= steps <= _MOST_STEPS):
        raise InputError(f"steps must be a whole number from 0 to {_MOST_STEPS}, not {steps!r}")
    if params is not None:
        params = resolve_params(params, Recording())  # a wrong name is refused before the work
    use_disk_cache()
    examples, held = hold_out(build_examples(recordings, settings, params))
    start = resolve_params(params, examples[0].recording)
    adapted = dict[str, Any]()
    if direct and "odometry" not in frozen and any(example.is_carried for example in examples):
        from dslam.learning.odometry import adapt_odometry  # sensing is slow to import

        start, adapted["odometry"] = adapt_odometry([r for r in recordings if r.truth.height], examples, start, seed)
        if adapted["odometry"]["kept"]:
            examples, held = hold_out(build_examples(recordings, settings, start))
    log.info("Fitting on %d labels; held out are %s", sum((~e.held).sum() for e in examples), held)

    for example in examples:
        Findings([], plan_agreement(example.recording.site, example.scene.walks)).warn()
    job = Job(chosen, start, seed, settings)
    parts = cut(examples, through, settings) if steps else []
    descent = Descent(job.bare, parts, through, job.key, settings) if parts else None
    story: dict[str, Any] = {"dslam_version": __version__, "data": _data(examples), "method": chosen.name, "seed": seed}
    story["settings"] = {name: value for name, value in asdict(settings).items() if value != getattr(Settings, name)}
    work = _Fit(start, frozen, story | adapted | {"held_out": {"labels": held}}, on_best)
    more = dict[str, Any]()
    try:
        fitted = fit_directly(work.start, examples, settings, frozen) if direct else work.start
        work.begin(fitted, Validation(examples, job))
        if descent:
            work.descend(descent, int(steps))
        work.finish(examples, job, tune=bool(steps))
        if bayes:
            more["posterior"] = posterior(work.start, fitted, examples, job.key, frozen)
    except KeyboardInterrupt:
        if work.direct is None:
            raise
        log.warning("The fit was interrupted, and keeps the best parameters so far")
        more["interrupted"] = True
    finally:
        if descent:
            descent.close()
    if work.selection and work.selection.name == START and not adapted.get("odometry", {}).get("kept"):
        log.warning("Nothing did clearly better than the starting parameters on the held-out labels, so those are kept")
    return work.best(**more)
