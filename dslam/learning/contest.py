"""The held-out labels decide which parameters a fit returns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from dslam import estimators
from dslam.compilation import jit
from dslam.evaluation.scoring import CHI2_95
from dslam.events.arrays import Floats, Ints
from dslam.learning.examples import Example, on_phones
from dslam.learning.objective import misses
from dslam.learning.pieces import Targets, targets_of
from dslam.learning.scores import label_score
from dslam.learning.space import STRIDE_MODEL, halfway, values_of
from dslam.model import plane
from dslam.model.params import Params
from dslam.settings import Settings

START, DIRECT, END_TO_END = "start", "direct fits", "end to end"
_FEWEST_USERS = 3
_WIDE_ENOUGH = 0.9  # share of the labels in their 95% ellipses


class Verdict(NamedTuple):
    """How a method did at each held-out label. A run that failed has infinite scores and errors."""

    scores: Floats
    errors: Floats
    covered: Floats
    user: Ints

    @property
    def score(self) -> float:
        return float(self.scores.mean())

    @property
    def median(self) -> float:
        return float(np.median(self.errors))

    def figures(self) -> dict[str, float | None]:
        found = {"median": self.median, "mean": self.errors.mean(), "coverage95": self.covered.mean()}
        return {name: rounded(value) for name, value in (found | {"score": self.score}).items()}

    def clearly_beats(self, other: "Verdict") -> bool:
        return _clearly_lower(self.scores, other.scores, self.user)

    def is_clearly_closer(self, other: "Verdict") -> bool:
        return _clearly_lower(np.log1p(self.errors), np.log1p(other.errors), self.user)


def _clearly_lower(values: Floats, others: Floats, user: Ints) -> bool:
    """By more than a standard error. One user's labels err together, so they count as one."""
    if not np.isfinite([values, others]).all():
        return bool(values.mean() < others.mean())
    gain = others - values
    return bool(gain.sum() > np.sqrt((np.bincount(user, gain - gain.mean()) ** 2).sum()))


def rounded(value: Any) -> float | None:
    """For JSON, which has no infinity."""
    return round(float(value), 4) if np.isfinite(value) else None


@jit
def _at_labels(position: Array, cov: Array, targets: Targets) -> tuple[Array, Array, Array]:
    error, cov = misses(position, cov, targets)
    inside = plane.dot(error, plane.apply(plane.inverse(cov), error)) < CHI2_95
    return label_score(error, cov), plane.norm(error), inside


class Judge:
    """Tracks the whole of each recording that has held-out labels, as `dslam.track` would."""

    def __init__(self, examples: list[Example], method: str, key: PRNGKeyArray, settings: Settings) -> None:
        self._estimate, self._key, self._settings = estimators.get(method).estimate, key, settings
        examples = [example for example in examples if example.held.any()]
        self._scenes = [example.scene_for(method, settings) for example in examples]
        self.on_phones = on_phones(examples)
        self._targets = [targets_of(e.labels.take(e.held), np.zeros(e.held.sum(), bool)) for e in examples]
        users = np.concatenate([e.labels.user[e.held] + 1j * i for i, e in enumerate(examples)])
        self._user = np.unique(users, return_inverse=True)[1]
        if len(np.unique(self._user)) < _FEWEST_USERS:  # too few for a standard error, so stretches stand in for users
            self._user = np.arange(len(users)) * _FEWEST_USERS // max(len(users), 1)

    def __call__(self, params: Params) -> Verdict:
        runs = (self._estimate(scene, params, self._key, self._settings) for scene in self._scenes)
        parts = [_at_labels(run.position, run.cov, targets) for run, targets in zip(runs, self._targets, strict=True)]
        scores, errors, covered = (np.concatenate(column).astype(float) for column in zip(*parts, strict=True))
        return Verdict(*(np.where(np.isfinite(a), a, np.inf) for a in (scores, errors)), covered, self._user)  # type: ignore[call-arg]


class Contest:
    """The candidate with the best score leads, among those that are no worse than the start in score and median.

    On phones, gradient steps must also bring the tracks closer: ellipses made narrower on one floor fail on the next.
    """

    def __init__(self, start: Params, judge: Judge) -> None:
        self._judge, self._start = judge, start
        self.verdicts = {START: judge(start)}
        """The best under each name."""
        self.name, self.params = START, start
        self._unstepped = self.verdicts[START]  # the leader among those that took no gradient step

    def enter(self, name: str, params: Params) -> Verdict:
        verdict, leader = self._judge(params), self.verdicts[self.name]
        wins = verdict.score < leader.score and verdict.median <= self.verdicts[START].median
        if name == END_TO_END and self.name not in (START, END_TO_END):
            wins &= verdict.clearly_beats(leader)  # or else the best of many steps would win by luck
        if name == END_TO_END and self._judge.on_phones and self._unstepped.covered.mean() >= _WIDE_ENOUGH:
            wins &= verdict.is_clearly_closer(self._unstepped)
        if wins or name not in self.verdicts or (name != self.name and verdict.score < self.verdicts[name].score):
            self.verdicts[name] = verdict
        if wins:
            self.name, self.params = name, params
            self._unstepped = self._unstepped if name == END_TO_END else verdict
        return verdict

    def enter_in_parts(self, name: str, params: Params) -> None:
        """A start that was tuned end to end may lack only the stride model, or be better only in that.

        And a fit to few walks is too sure of itself where a general start is too vague, so halfway may beat both.
        """

        def mixed(rest: Params, stride: Params) -> Params:
            return rest.replace({key: values_of(stride)[key] for key in STRIDE_MODEL})

        self.enter(f"{name}, stride model only", mixed(self._start, params))
        self.enter(f"{name}, noises halfway", mixed(halfway(self._start, params), params))
        if self.verdicts[name].median > self.verdicts[START].median:
            self.enter(f"{name}, all but the stride model", mixed(params, self._start))
