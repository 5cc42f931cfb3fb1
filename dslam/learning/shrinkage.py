"""What a fit on few users, or on little ground, must hold back."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from dslam.learning.examples import Example
from dslam.learning.space import matching, shifted, shifts_to, values_of
from dslam.learning.validation import held_out
from dslam.model.params import Params, table_factors
from dslam.tracking.job import Job

_ANYWHERE = ("bluetooth", "wifi", "ranges", "anchors.confusion", "labels", "odometry")
"""What is learned of these holds on any route."""
_SQUARE = 5.0  # metres
_GROUND = 1000.0  # metres of different ground, which teach about as much as a start that fits them knows


def for_new_users(start: Params, fitted: Params, examples: list[Example], frozen: Collection[str]) -> dict[str, Any]:
    """The spreads of the users' biases, widened for having been learned, with their centres, from so few users.

    The next user's bias is Student's t. These Gaussians have about its 95% interval.
    """
    users = sum(len(np.unique(example.training.user)) for example in examples)
    before, after = values_of(start), values_of(fitted)
    learned = (name for name in ("motion.heading_bias", "motion.stride_bias") if before[name] != after[name])
    return {name: after[name] * (1 + 2.5 / (users + 1)) for name in learned if name not in frozen}


def share_to_keep(job: Job, examples: list[Example]) -> float:
    """Of the way from the job's parameters to the fitted ones, as under Zellner's prior.

    Real phones err alike on one route, however many walk it, and a fit would take those errors for the rule. So a start
    whose ellipses hold the labels, and are not many times too wide, gives way only to much different ground.
    """
    examples = [example for example in examples if not example.held.all()]
    if not all(example.recording.from_phones for example in examples):
        return 1.0
    ground = 0.0
    for labels in (example.training for example in examples):
        walks = labels.walks
        position, variance = labels.locate(job.bare.motion, walks.user, walks.t)
        squares = np.stack([np.round(position / _SQUARE), walks.floor(walks.user, walks.t)], 1)
        ground += _SQUARE * len(np.unique(squares[np.isfinite(variance)], axis=0))
    if (held_back := np.exp(-((ground / _GROUND) ** 2))) < 0.01:
        return 1.0
    found = held_out(job, [replace(example, held=~example.held) for example in examples])
    holds = np.interp(found["coverage95"] or 0, [0.5, 0.9], [0, 1])
    is_sharp = np.interp(found["mahalanobis"] or 0, [0.02, 0.08], [0, 1])  # 8 to 4 times too wide
    return round(float(1 - held_back * holds * is_sharp), 3)


def shrunk(start: Params, fitted: Params, share: float, frozen: Collection[str]) -> dict[str, Any]:
    """What depends on the route, with that share of its change."""
    if share == 1:
        return {}
    names = matching("*") - matching([*_ANYWHERE, *table_factors().keys() - {"fixes"}]) - {*frozen}
    shifts = shifts_to(start, {name: value for name, value in values_of(fitted).items() if name in names})
    values = values_of(shifted(start, {name: share * shift for name, shift in shifts.items()}))
    return {name: values[name] for name in names}
