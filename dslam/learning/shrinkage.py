"""What a fit on few users, or on little ground, must hold back."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from dslam import estimators
from dslam.learning.examples import Example
from dslam.learning.labels import Labels
from dslam.learning.scores import targets_of
from dslam.learning.space import STRIDE_MODEL, matching, penalty, shifted, shifts_to, values_of
from dslam.learning.validation import label_surprise
from dslam.model.params import Params, table_factors
from dslam.tracking.job import Job

_ANYWHERE = ("bluetooth", "wifi", "ranges", "anchors.confusion", "labels", "odometry")
"""What is learned of these holds on any route."""
_SQUARE = 5.0  # metres
_SHARES = (0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02)


def for_new_users(start: Params, fitted: Params, examples: list[Example], frozen: Collection[str]) -> dict[str, Any]:
    """The spreads of the users' biases, widened for having been learned, with their centres, from so few users.

    The next user's bias is Student's t. These Gaussians have about its 95% interval.
    """
    users = sum(len(np.unique(example.training.user)) for example in examples)
    before, after = values_of(start), values_of(fitted)
    learned = (name for name in ("motion.heading_bias", "motion.stride_bias") if before[name] != after[name])
    return {name: after[name] * (1 + 2.5 / (users + 1)) for name in learned if name not in frozen}


def different_ground(labels: Labels, params: Params) -> float:
    """The share of the labelled walking that is over ground of its own."""
    walks = labels.walks
    position, variance = labels.locate(params.motion, walks.user, walks.t)
    known = np.isfinite(variance)
    squares = np.stack([np.round(position / _SQUARE), walks.floor(walks.user, walks.t)], 1)[known]
    walked = np.diff(walks.walked, prepend=0)[known & ~walks.is_head].sum()
    return min(_SQUARE * len(np.unique(squares, axis=0)) / walked, 1.0) if walked else 1.0


def _parts(frozen: Collection[str]) -> dict[str, frozenset[str]]:
    """What depends on the route. The noises go apart, as a fit may well know more of them than of the rest."""
    names = matching("*") - matching([*_ANYWHERE, *table_factors().keys() - {"fixes"}]) - {*frozen}
    noises = names & matching(["motion", "gyroscope", "*.inflation"]) - {*STRIDE_MODEL}
    return {"rest": names - noises, "noises": noises}


def shares_to_keep(job: Job, fitted: Params, examples: list[Example], frozen: Collection[str]) -> dict[str, float]:
    """For each part of the parameters, the posterior's mode on the way from the job's values to the fitted ones.

    The loss weighs accuracy far above its worth as evidence, and real phones err alike on one route, however many walk
    it. Here the labels count by their density alone, and each piece of ground once. Simulated steps have no routes.
    """
    examples = [example for example in examples if not example.held.all()]
    if not all(example.recording.from_phones for example in examples):
        return {}
    targets = [targets_of(e.training, worth=different_ground(e.training, job.bare)) for e in examples]
    unread = {name for name in values_of(fitted) if name.partition(".")[0] in {*estimators.names()} - {job.method.name}}

    def cost(shares: dict[str, float]) -> float:
        values = shrunk(job.bare, fitted, shares, frozen)
        tried = replace(job, params=fitted.replace(values))
        surprise = sum(label_surprise(tried, *each) for each in zip(examples, targets, strict=True))
        prior = sum(penalty(by) for name, by in shifts_to(job.bare, values).items() if name not in unread)
        return float(np.nan_to_num(surprise + prior, nan=np.inf))

    least = cost(kept := dict.fromkeys(_parts(frozen), 1.0))
    for part in list(kept):
        for share in _SHARES:
            if (found := cost(kept | {part: share})) >= least and np.isfinite(least):
                break
            kept[part], least = share, found
    return {part: share for part, share in kept.items() if share < 1}


def shrunk(start: Params, fitted: Params, shares: dict[str, float], frozen: Collection[str]) -> dict[str, Any]:
    """The parts that have a share, with that share of their change."""
    share = {name: shares[part] for part, names in _parts(frozen).items() if part in shares for name in names}
    values = {name: value for name, value in values_of(fitted).items() if name in share}
    moved = values_of(shifted(start, {name: share[name] * by for name, by in shifts_to(start, values).items()}))
    return {name: moved[name] if share[name] < 1 else value for name, value in values.items()}
