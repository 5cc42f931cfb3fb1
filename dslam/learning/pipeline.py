"""`fit`: from labelled recordings to parameters that track better on walks that the fit never saw."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np

from dslam import estimators
from dslam._version import __version__
from dslam.compilation import use_disk_cache
from dslam.errors import InputError
from dslam.files.params import resolve_params
from dslam.learning.descent import Descent
from dslam.learning.direct import fit_directly
from dslam.learning.examples import Example, build_examples, hold_out
from dslam.learning.objective import Verdict, judge
from dslam.learning.pieces import build_pieces
from dslam.learning.space import STRIDE_MODEL, matching, values_of
from dslam.model.params import Params, Provenance
from dslam.recording import Recording
from dslam.settings import Settings
from dslam.tracking import seed_key, with_options

log = logging.getLogger(__name__)

STEPS = 20
_MOST_STEPS = 100_000


class _Contest:
    """Candidates are judged at the held-out labels. The best so far leads, and it is never worse than the start."""

    def __init__(self, start: Params, verdict_of: Callable[[Params], Verdict]) -> None:
        self.verdict_of = verdict_of
        self.verdicts = {"start": verdict_of(start)}
        self.name, self.params = "start", start

    def enter(self, name: str, params: Params) -> bool:
        verdict = self.verdicts[name] = self.verdict_of(params)
        log.info("Held out, %s: median error %.2f m, score %.3f", name, verdict.median, verdict.score)
        wins = verdict.no_worse_than(self.verdicts["start"]) and verdict.score < self.verdicts[self.name].score
        if wins:
            self.name, self.params = name, params
        return wins

    def enter_in_part(self, name: str, params: Params, start: Params) -> None:
        """Where the whole lost, its stride model or the rest of it may still be a gain."""
        for label, rest, stride in (f"{name}, stride model only", start, params), (f"{name}, but for the stride model", params, start):
            self.enter(label, rest.replace({key: values_of(stride)[key] for key in STRIDE_MODEL}))


def _figures(verdict: Verdict) -> dict[str, float | None]:
    return {name: round(value, 4) if np.isfinite(value) else None for name, value in verdict._asdict().items()}


def _data(examples: list[Example]) -> list[dict[str, Any]]:
    return [
        {"name": e.recording.name, "users": len(e.scene.walks.names), "labels": len(e.held), "held_out": int(e.held.sum())}
        for e in examples
    ]


def fit(
    recordings: Recording | Sequence[Recording],
    method: str = "joint",
    *,
    params: Params | str | PathLike[str] | None = None,
    freeze: str | Iterable[str] = (),
    steps: int = STEPS,
    direct: bool = True,
    bayes: bool = False,
    seed: int = 0,
    on_best: Callable[[Params], None] | None = None,
    settings: Settings | None = None,
    **options: Any,
) -> Params:
    """Learn the parameters from labelled recordings. The result's `provenance` tells how that went.

    It starts from `params`, by default the shipped set that `track` would take, and leaves what `freeze` names as it
    is: parameters (`anchors.p0`), groups (`motion`) or patterns (`*.noise`). Each component is first fitted
    directly, unless `direct` is off; then come at most `steps` gradient steps through `method`. A quarter of the
    labels is held out, and the result is never worse there than the start. `bayes` adds posterior intervals.

    `on_best` is called with the best parameters so far. On Ctrl-C those are returned, marked `interrupted`.
    `options` are fields of `Settings`, as for `track`.
    """
    estimators.get(method)
    settings, key, frozen = with_options(settings, options), seed_key(seed), matching(freeze)
    if not (isinstance(steps, Integral) and 0 <= steps <= _MOST_STEPS):
        raise InputError(f"steps must be a whole number from 0 to {_MOST_STEPS}, not {steps!r}")
    if params is not None:
        params = resolve_params(params, Recording())  # a wrong name is refused before the work
    use_disk_cache()
    examples, held = hold_out(build_examples(recordings, settings))
    start = resolve_params(params, examples[0].recording)
    log.info("Fitting on %d labels; held out are %s", sum((~e.held).sum() for e in examples), held)

    through = "joint" if method == "smooth" else method  # the smoother's sparse solver has no gradient
    pieces = build_pieces(examples, through, settings) if steps else []
    descent = Descent(start, pieces, through, key, settings) if pieces else None
    story: dict[str, Any] = {"dslam_version": __version__, "data": _data(examples), "method": method, "seed": int(seed)}
    story["settings"] = {name: value for name, value in asdict(settings).items() if value != getattr(Settings, name)}
    contest, fitted = None, None

    def best(**more: Any) -> Params:
        leader = contest.params if contest else fitted or start
        before, after = values_of(start), values_of(leader)
        kept = [name for name in before if name not in frozen and np.array_equal(before[name], after[name])]
        outcome: dict[str, Any] = {"kept": contest.name if contest else "direct fits, not yet judged"}
        if contest:
            figures = {name: _figures(verdict) for name, verdict in contest.verdicts.items()}
            outcome["held_out"] = {"labels": held, "before": figures.pop("start")}
            outcome["held_out"] |= {"after": _figures(contest.verdicts[contest.name]), "candidates": figures}
        outcome["loss_curve"] = descent.curve if descent else {"training": [], "held_out": []}
        outcome |= {"frozen": sorted(frozen), "left_at_default": kept}
        return replace(leader, provenance=Provenance(story | outcome | more))

    def report() -> None:
        if on_best:
            on_best(best(interrupted=True))  # which is what it will have been, if nothing follows

    more: dict[str, Any] = {}
    try:
        fitted = fit_directly(start, examples, settings, frozen) if direct else start
        report()
        judged = _Contest(start, lambda params: judge(params, examples, method, key, settings))
        if direct and not judged.enter("direct fits", fitted):
            judged.enter_in_part("direct fits", fitted, start)
        contest = judged
        report()
        if descent:
            try:
                descent.run(fitted, int(steps), frozen)
            finally:
                if descent.best and contest.enter("end to end", descent.best):
                    report()
        if bayes:
            from dslam.learning.bayes import posterior  # numpyro is slow to import

            more["posterior"] = posterior(start, examples, key, frozen)
    except KeyboardInterrupt:
        if fitted is None:
            raise
        log.warning("The fit was interrupted, and keeps the best parameters so far")
        more["interrupted"] = True
    finally:
        if descent:
            descent.close()
    if contest and contest.name == "start":
        log.warning("Nothing did better than the starting parameters on the held-out labels, so those are kept")
    return best(**more)
