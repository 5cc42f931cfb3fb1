"""Adam on an objective and its prior, a few pieces at a time."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from dslam.learning.problem import LEAST_NATS
from dslam.learning.space import PRIOR_WIDTH, Shifts, penalty
from dslam.model.parameter import Scalar

_BATCH = 2  # pieces in a step, each on a thread of its own
_RATE = 0.25
_LEAST_WIDTH = 0.1  # of the prior, as a direct fit takes its model for true and its labels for independent
Gradient = Callable[[int, Shifts, PRNGKeyArray], tuple[Scalar, Shifts]]
"""The loss of the piece of that number, and its gradient."""


def descend(
    of_piece: Gradient, pieces: int, zeros: Shifts, count: int, widths: Mapping[str, np.ndarray], seed: int
) -> Iterator[tuple[float, Shifts]]:
    """After each step, the change of the pieces' loss since each was first seen (NaN if none gave one), and the shifts.

    `widths` are the prior's, where a direct fit has narrowed it. What no piece's gradient speaks of stays put.
    """
    point, unravel = ravel_pytree(zeros)
    given = ravel_pytree({name: np.add(zero, widths.get(name, PRIOR_WIDTH)) for name, zero in zeros.items()})[0]
    width = np.maximum(given, _LEAST_WIDTH)
    rate = _RATE * min(np.sqrt(60 / count), 1)  # or a long fit would wander further where the loss is flat
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, count, 0.05), b1=0.7, b2=0.9, eps=LEAST_NATS)
    state = optimiser.init(point)

    @jax.jit
    def update(point: jax.Array, gradient: np.ndarray, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        change, state = optimiser.update(gradient + jax.grad(penalty)(point, width), state)
        return point + change * np.minimum(2.5 * width, 1), state

    if not pieces:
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
            runs = pool.map(of_piece, own := turns[step * size :][:size], [free] * size, keys)
            rows = np.stack([np.append(loss, ravel_pytree(gradient)[0]) for loss, gradient in runs])
            latest[own] = rows[:, 0]
            first = np.where(np.isfinite(first), first, latest)
            rows = rows[np.isfinite(rows).all(1)]
            spoken |= (np.abs(rows[:, 1:]) * np.sqrt(pieces) > LEAST_NATS).any(0)
            total = rows.sum(0) * pieces / max(len(rows), 1)
            point, state = update(point, spoken * total[1:], state)
            yield float(np.nansum(latest - first)) if len(rows) else np.nan, unravel(point)
