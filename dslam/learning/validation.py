"""The held-out labels decide which parameters a fit returns."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array
from scipy.special import stdtrit

from dslam.compilation import jit
from dslam.evaluation.scoring import CHI2_95
from dslam.events.arrays import Floats, Ints
from dslam.learning.examples import Example
from dslam.learning.objective import misses
from dslam.learning.pieces import Targets, targets_of
from dslam.learning.scores import label_score
from dslam.learning.space import STRIDE_MODEL, values_of
from dslam.model import plane
from dslam.model.params import Params
from dslam.tracking.job import Findings, Job

START, DIRECT, END_TO_END = "start", "direct fits", "end to end"
_STRETCHES = 3  # that stand in for users where one alone is held out
_CONFIDENCE = 0.85
_TOO_SURE = 0.8  # share of the labels in their 95% ellipses


class HeldOut(NamedTuple):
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

    def is_clearly_closer(self, other: "HeldOut") -> bool:
        """By Student's t-test. One user's labels err together, so they count as one."""
        closer = np.log1p(other.errors) - np.log1p(self.errors)
        users = self.user.max() + 1
        if not np.isfinite(closer).all():
            return bool(self.errors.mean() < other.errors.mean())
        variance = (np.bincount(self.user, closer - closer.mean()) ** 2).sum() * users / max(users - 1, 1)
        return bool(closer.sum() > stdtrit(max(users - 1, 1), _CONFIDENCE) * np.sqrt(variance))

    def is_no_worse(self, other: "HeldOut") -> bool:
        """Tracks whose ellipses are confidently wrong must not be kept for a lead that is mere chance."""
        return self.median <= other.median or (other.covered.mean() < _TOO_SURE and not other.is_clearly_closer(self))

    def may_replace(self, other: "HeldOut") -> bool:
        """Narrower ellipses on a few walks fail on the next, so tracks may move only if they clearly come closer."""
        unmoved = np.allclose(self.errors, other.errors, atol=1e-4)
        return unmoved or other.covered.mean() < _TOO_SURE or self.is_clearly_closer(other)


def rounded(value: Any) -> float | None:
    """For JSON, which has no infinity."""
    return round(float(value), 4) if np.isfinite(value) else None


@jit
def _at_labels(params: Params, position: Array, cov: Array, targets: Targets) -> tuple[Array, Array, Array]:
    error, cov = misses(params, position, cov, targets)
    inside = plane.dot(error, plane.apply(plane.inverse(cov), error)) < CHI2_95
    return label_score(error, cov), plane.norm(error), inside


class Validation:
    """Tracks the whole of each recording that has held-out labels, as `dslam.track` does."""

    def __init__(self, examples: list[Example], job: Job) -> None:
        self.job, self._warned = job, False
        examples = [example for example in examples if example.held.any()]
        self._scenes = [example.scene_for(job.method, job.settings) for example in examples]
        self._targets = [targets_of(e.labels.take(e.held), np.zeros(e.held.sum(), bool)) for e in examples]
        users = np.concatenate([e.labels.user[e.held] + 1j * i for i, e in enumerate(examples)])
        self._user = np.unique(users, return_inverse=True)[1]
        if not self._user.any():
            self._user = np.arange(len(users)) * _STRETCHES // len(users)

    def __call__(self, params: Params) -> HeldOut:
        job, parts = replace(self.job, params=params), []
        for scene, targets in zip(self._scenes, self._targets, strict=True):
            _, estimate, contradictions = job.estimate(scene)
            parts.append(_at_labels(job.bare, estimate.position, estimate.cov, targets))
            if not self._warned:  # of what `track` would find with the starting parameters
                Findings(contradictions, evicted=int(estimate.evicted)).warn()
        self._warned = True
        scores, errors, covered = (np.concatenate(column).astype(float) for column in zip(*parts, strict=True))
        return HeldOut._make([*(np.where(np.isfinite(a), a, np.inf) for a in (scores, errors)), covered, self._user])


class Selection:
    """The best score leads, among candidates that are no worse than the start and may replace it."""

    def __init__(self, start: Params, validate: Validation) -> None:
        self._validate, self.name, self.params = validate, START, start
        self.outcomes = {START: validate(start)}
        """The best under each name."""

    def enter(self, name: str, params: Params) -> HeldOut:
        outcome, leader = self._validate(params), self.outcomes[self.name]
        wins = outcome.score < leader.score and outcome.is_no_worse(self.outcomes[START])
        if wins and not outcome.may_replace(self.outcomes[START]):
            wins = False
            if not self._validate.job.method.uses:  # with no evidence, noises move no track, and may stand alone
                strides = {n: v for n, v in values_of(self.params).items() if n in STRIDE_MODEL}
                outcome = self._validate(params := params.replace(strides))
                wins = outcome.score < leader.score
        if wins or name not in self.outcomes or (name != self.name and outcome.score < self.outcomes[name].score):
            self.outcomes[name] = outcome
        if wins:
            self.name, self.params = name, params
        return outcome
