"""The stride model and heading offset again, for the typical error of a whole walk.

The likelihood weighs each stretch between labels alike and takes the users' biases for Gaussian. Real walks have a
few large biases that pull it away from the many small ones, and it is the many that make a median.
"""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.events.arrays import stack, xy
from dslam.learning.labels import KNOWN_START_SIGMA, Labels, places
from dslam.learning.motion import moves_between
from dslam.learning.problem import Problem, find_mode, padded
from dslam.learning.space import STRIDE_MODEL
from dslam.model import motion, plane
from dslam.model.params import Params

_WIDTHS = dict(zip(STRIDE_MODEL, (0.1, 0.3, 0.2, 0.2), strict=True))
_NATS_PER_USER = 4.0  # for a factor e in their errors: a walk is worth about two independent positions
_LEAST_ERROR = 0.5  # metres, below which errors are all alike
_SIGNIFICANT_NATS = 5.0  # chance gains two, with four parameters


def _loss(params: Params, extra: Array, data: tuple) -> Float[Array, ""]:
    steps, head, place, true_shift, weight = data
    moves = motion.move(params.motion, steps)
    error = plane.norm(moves_between(moves, head, place).shift - true_shift)
    # Shorter steps would lessen the error of every wrong heading. Measured midway between the scales, they do not.
    scale = moves.distance.sum() / jnp.abs(steps.length).sum()
    return (weight * jnp.log(error / jnp.sqrt(scale) + _LEAST_ERROR)).sum()


def refine_stride(params: Params, labelled: list[Labels], frozen: Collection[str]) -> dict[str, np.ndarray]:
    """Nothing, unless it beats `params` by more than chance: where the model holds, its likelihood is sharper."""
    steps = [labels.walks.steps() for labels in labelled]
    spans = []
    for labels, offset in zip(labelled, np.cumsum([0] + [len(each.length) for each in steps]), strict=False):
        walks = labels.walks
        labels = labels.take(walks.sigma[labels.user] <= KNOWN_START_SIGMA)
        ends = np.flatnonzero(walks.is_head)[labels.user], places(walks, labels.user, labels.t)
        spans.append((*(offset + np.stack(ends)), xy(labels.position - walks.start[labels.user])))
    head, place, true_shift = map(np.concatenate, zip(*spans, strict=True))
    weight = np.full(len(head), _NATS_PER_USER * len(np.unique(head)) / max(len(head), 1))
    data = motion.Steps(*padded(*stack(*steps), least=4096)), *padded(head, place, true_shift, weight, least=4096)
    mode = find_mode(Problem(_loss, data, _WIDTHS), params, frozen)
    return mode.values if mode.improvement > _SIGNIFICANT_NATS else {}
