"""How the tracks of `dslam.track` do at the labels: the held-out figures, and the width of the ellipses."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from dslam.compilation import jit
from dslam.evaluation.scoring import CHI2_95
from dslam.learning.examples import Example
from dslam.learning.scores import Targets, label_score, misses, surprise, targets_of, total_score
from dslam.learning.space import penalty, shifted, values_of
from dslam.model import plane
from dslam.model.params import Params
from dslam.tracking import unused
from dslam.tracking.job import Findings, Job
from dslam.tracking.tables import chapter_of

Figures = dict[str, float | None]
_SHIFTS = np.linspace(-4, 4, 161, dtype="f4")  # of the log of an inflation


def rounded(value: Any) -> float | None:
    """For JSON, which has no infinity."""
    return round(float(value), 4) if np.isfinite(value) else None


@jit
def _at_labels(params: Params, position: Array, cov: Array, targets: Targets) -> tuple[Array, ...]:
    error, cov = misses(params, position, cov, targets)
    return label_score(error, cov), plane.norm(error), plane.mahalanobis(error, cov), surprise(error, cov)


def label_surprise(job: Job, example: Example, targets: Targets) -> float:
    """The labels' tempered negative log likelihood."""
    estimate = job.estimate(example.scene_for(job))[1]
    return float(targets.exponent @ np.asarray(_at_labels(job.bare, estimate.position, estimate.cov, targets)[3]))


def held_out(job: Job, examples: list[Example], *, warn: bool = False) -> Figures:
    """On the whole of each recording that has held-out labels. With `warn`, it says what `track` would."""
    parts = []
    for example in (example for example in examples if example.held.any()):
        scene, estimate, contradictions = job.estimate(example.scene_for(job))
        targets = targets_of(example.labels.take(example.held))
        parts.append(_at_labels(job.bare, estimate.position, estimate.cov, targets))
        if warn:
            Findings(contradictions, evicted=int(estimate.evicted)).warn()
            floors = np.unique(chapter_of(scene, estimate).rows.floor).tolist()
            unused.warn(unused.causes(example.recording, scene, floors), unused.strangers(example.recording))
    scores, errors, squares, _ = (np.concatenate(column).astype(float) for column in zip(*parts, strict=True))
    found = {"median": np.median(errors), "mean": errors.mean(), "coverage95": np.mean(squares < CHI2_95)}
    return {name: rounded(value) for name, value in (found | {"score": scores.mean()}).items()}


@jit
def _scores(params: Params, position: Array, cov: Array, targets: Targets) -> Float[Array, "shifts"]:
    return jax.lax.map(lambda ratio: total_score(params, position, ratio * cov, targets), np.exp(_SHIFTS))


def fit_inflation(job: Job, examples: list[Example], start: Params) -> dict[str, float]:
    """The method's inflation, where the loss and the prior around `start` are least. It moves no track.

    A gradient step sees pieces, in which an approximation has less evidence to count twice than in a whole recording.
    """
    name = f"{job.method.name}.inflation"
    job = replace(job, params=job.params.replace({name: values_of(start)[name]}))
    loss = np.array(jax.vmap(penalty)(_SHIFTS))
    for example in (example for example in examples if not example.held.all()):
        estimate = job.estimate(example.scene_for(job))[1]
        loss += _scores(job.bare, estimate.position, estimate.cov, targets_of(example.training))
    if not np.isfinite(loss).all():
        return {}
    found = values_of(shifted(job.bare, {name: _SHIFTS[loss.argmin()]}))[name]
    return {name: max(float(found), 1.0)}  # an approximation never adds caution
