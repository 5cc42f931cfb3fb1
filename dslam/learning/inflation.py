"""How wide a method's ellipses must be to hold 95% of the labels, and 90% in every recording. It moves no track."""

from collections.abc import Collection
from dataclasses import replace

import jax
import numpy as np
from scipy.special import exprel

from dslam.estimators.method import Smoother
from dslam.evaluation.scoring import CHI2_95
from dslam.events.arrays import Floats, Ints
from dslam.learning.examples import Example
from dslam.learning.objective import misses
from dslam.learning.pieces import targets_of
from dslam.learning.space import values_of
from dslam.tracking.job import Job

_INFLATIONS = np.geomspace(0.3, 30, 80, dtype="f4")
_NOISES = np.geomspace(0.01, 5, 36, dtype="f4")
_LEAST = 0.9
_PRIOR_USERS = 10
_misses = jax.jit(misses)


def _standardised(part: Floats, inflation: Floats, noise: float) -> tuple[Floats, Floats]:
    """The squared Mahalanobis distances and log determinants [inflations, labels], from each ellipse's own axes."""
    square, variance = part
    claimed = inflation[:, None, None] * variance + noise**2
    return (square / claimed).sum(-1), np.log(claimed).sum(-1)


def _label_noise(parts: list[Floats], users: Ints) -> float:
    """Each survey has a noise of its own, beside one inflation for all. This is their mean, by users."""

    def loss(part: Floats, noise: float) -> Floats:  # of a Student-t, so that a lost user does not decide
        distance, size = _standardised(part, _INFLATIONS[_INFLATIONS >= 1][::2], noise)
        return (6 * np.log1p(distance / 10) + size / 2).mean(1)

    losses = np.array([[loss(part, noise) for noise in _NOISES.tolist()] for part in parts])
    return float(np.average(_NOISES[losses[..., losses.min(1).sum(0).argmin()].argmin(1)], weights=users))


def _errors(job: Job, example: Example, inflation: float) -> Floats:
    """The squared error and the variance, for an inflation of 1, along each ellipse's axes: [2, labels, 2]."""
    job = replace(job, params=job.params.replace({f"{job.method.name}.inflation": inflation, "labels.noise": 0.0}))
    run = job.estimate(example.scene_for(job.method, job.settings))[1]
    missed = _misses(job.params, run.position, run.cov / inflation, targets_of(example.labels, example.held))
    error, cov = (np.asarray(part, float) for part in missed)
    variance, axes = np.linalg.eigh(cov)
    return np.stack([(error[:, None] @ axes)[:, 0] ** 2, variance])


def _needed(parts: list[Floats], users: Ints, noise: float) -> float:
    """The inflation that these errors call for."""
    covered = np.array([(_standardised(part, _INFLATIONS, noise)[0] < CHI2_95).mean(1) for part in parts])
    usual, least = (np.log(_INFLATIONS.take((covered < share).sum(1), mode="clip")) for share in (0.95, _LEAST))
    # A small recording's own need is mostly chance, so it counts by its users against that of all.
    usual = np.average(usual, weights=users)
    found = np.exp(usual + (users / (users + _PRIOR_USERS) * (least - usual)).max(initial=0))
    # A few walks agree better than later ones will: this is the quantile of Hotelling's T² over that of χ².
    return max(float(found * exprel(CHI2_95 / (users.sum() + 2))), 1.0)  # approximations never add caution


def fit_ellipses(job: Job, examples: list[Example], frozen: Collection[str], start_stands: bool) -> dict[str, float]:
    """The method's inflation, and the labels' noise: the part of the errors that does not grow with the ellipses."""
    start, name = values_of(job.params), f"{job.method.name}.inflation"
    users = np.array([len(set(e.labels.user)) for e in examples])
    inflation = float(start[name])
    # In a site, a smoother's covariances grow more slowly than its inflation, so one step falls short.
    for _ in range(3 if isinstance(job.method, Smoother) and any(e.recording.site for e in examples) else 1):
        parts = [_errors(job, example, inflation) for example in examples]
        noise = float(start["labels.noise"]) if "labels.noise" in frozen else _label_noise(parts, users)
        inflation = _needed(parts, users, noise)
    values = {name: inflation, "labels.noise": noise}
    # Where the start's model fitted, its wider ellipses hold what a few easy walks do not show.
    own = users.sum() / (users.sum() + _PRIOR_USERS * start_stands)
    return {n: max(v, float(own * v + (1 - own) * start[n])) for n, v in values.items() if n not in frozen}
