"""Adam on an objective and its prior, a few pieces at a time."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from dslam.learning.problem import LEAST_NATS
from dslam.learning.space import PRIOR_WIDTH, penalty
from dslam.model.params import Params

_BATCH = 2  # pieces in a step, each on a thread of its own
_RATE = 0.25
_LEAST_WIDTH = 0.1  # of the prior, as a direct fit takes its model for true and its labels for independent


class Step(NamedTuple):
    loss: float  # by how much the pieces' has changed since each was first seen; not a number if none gave one
    params: Params  # after it


def descend(problem: Any, count: int, widths: Mapping[str, np.ndarray], seed: int) -> Iterator[Step]:
    """Of an `Objective`, or the like. `widths` are the prior's, where a direct fit has narrowed it.

    What no piece's gradient speaks of stays put.
    """
    zeros = jax.device_get(problem.initial)
    point, unravel = ravel_pytree(zeros)
    given = ravel_pytree({name: zero + widths.get(name, PRIOR_WIDTH) for name, zero in zeros.items()})[0]
    width = np.maximum(given, _LEAST_WIDTH)
    rate = _RATE * min(np.sqrt(60 / count), 1)  # or a long fit would wander further where the loss is flat
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, count, 0.05), b1=0.7, b2=0.9, eps=LEAST_NATS)
    state = optimiser.init(point)

    @jax.jit
    def update(point: jax.Array, gradient: np.ndarray, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        change, state = optimiser.update(gradient + jax.grad(penalty)(point, width), state)
        return point + change * np.minimum(2.5 * width, 1), state

    if not (pieces := problem.pieces):
        return
    size = min(_BATCH, pieces)
    random = np.random.default_rng(seed)
    turns = np.concatenate([random.permutation(pieces) for _ in range(-(-count * size // pieces))])
    spoken = np.zeros(len(point), bool)
    first, latest = np.full((2, pieces), np.nan)
    with ThreadPoolExecutor(size) as pool:
        for step in range(count):
            free = jax.device_get(unravel(point))
            keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), step), size)
            runs = pool.map(problem.of_piece, own := turns[step * size :][:size], [free] * size, keys)
            rows = np.stack([np.append(loss, ravel_pytree(gradient)[0]) for loss, gradient in runs])
            latest[own] = rows[:, 0]
            first = np.where(np.isfinite(first), first, latest)
            rows = rows[np.isfinite(rows).all(1)]
            spoken |= (np.abs(rows[:, 1:]) * np.sqrt(pieces) > LEAST_NATS).any(0)
            total = rows.sum(0) * pieces / max(len(rows), 1)
            point, state = update(point, spoken * total[1:], state)
            yield Step(float(np.nansum(latest - first)) if len(rows) else np.nan, problem.params(unravel(point)).bare())
