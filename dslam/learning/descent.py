"""End-to-end learning: Adam on the score of whole runs, stopped early by the held-out labels."""

import logging
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from dslam.events.arrays import Floats
from dslam.learning.objective import loss_and_gradient, standard_error
from dslam.learning.pieces import Piece
from dslam.learning.space import shifted, values_of
from dslam.model.params import Params
from dslam.progress import progress
from dslam.settings import Settings

log = logging.getLogger(__name__)

BATCH = 8
"""Pieces that are trained on in a step, and pieces that are watched for their held-out labels."""
PATIENCE = 8
"""Steps without a better held-out score, after which the descent stops."""
_RATE = 0.15
_PULL = 0.01  # nats a label, per squared unit of distance from where the descent began
_FAINT = 1e-3  # nats a label, per unit: a parameter whose slope is never steeper stays as it is
_WORKERS = 2
# A unit is the shift that matters about as much as a factor e in a noise.
_UNITS = {"stride_scale": 0.03, "stride_exponent": 0.1, "cadence_exponent": 0.1, "heading_offset": 0.03}
_UNITS |= {"level": 2.0, "slope": 0.05, "near": 0.3, "scale": 0.02, "bias": 0.1, "p0": 3.0, "odds": 2.0}
_UNITS |= {"linear": 0.5, "quadratic": 0.5, "logarithmic": 0.1, "noise_slope": 0.3, "confusion": 0.0}


class Descent:
    """`best` and `curve` are valid at any time, so an interruption loses nothing."""

    def __init__(self, start: Params, pieces: list[Piece], method: str, key: PRNGKeyArray, settings: Settings) -> None:
        """Begin to compile the gradient, on a core of its own."""
        self.best: Params | None = None
        """The parameters with the best held-out score, once that is clearly better than the first."""
        self.curve: dict[str, list[float]] = {"training": [], "held_out": []}
        self._pieces, self._method, self._key, self._settings = pieces, method, key, settings
        self._device = jax.device_put(pieces)
        self._pool = ThreadPoolExecutor(_WORKERS)
        self._zero = {name: np.zeros_like(value) for name, value in values_of(start).items()}
        self._compiled = self._pool.submit(self._evaluate, self._zero, start, 0)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _evaluate(self, shifts: dict[str, Any], base: Params, index: int, step: int = 0) -> Any:
        # The watched pieces keep their random numbers, so that their scores compare; the others get fresh ones.
        key = jax.random.fold_in(self._key, 0 if self._pieces[index].targets.held.any() else step)
        return jax.device_get(loss_and_gradient(shifts, base, self._device[index], key, self._method, self._settings))

    def _batch(self, step: int) -> tuple[list[int], list[int]]:
        """The pieces to train on, in turn, and those to watch, which stay the same."""
        training = [i for i, piece in enumerate(self._pieces) if piece.targets.trains.any()]
        watched = [i for i, piece in enumerate(self._pieces) if piece.targets.held.any()]
        if len(training) > BATCH:
            training = np.roll(training, -step * BATCH)[:BATCH].tolist()
        return training, watched[:: -(-len(watched) // BATCH) or 1]

    def _measure(self, shifts: dict[str, Any], base: Params, step: int) -> tuple[float, dict[str, Any], Floats]:
        """The training score and its gradient, and the score of each watched label."""
        training, watched = self._batch(step)
        every = sorted({*training, *watched})
        runs = dict(zip(every, self._pool.map(lambda i: self._evaluate(shifts, base, i, step), every), strict=True))
        count = sum(self._pieces[i].targets.trains.sum() for i in training)
        # One run whose gradient is not finite must not spoil the others'.
        slopes = [jax.tree.map(lambda g: np.nan_to_num(g, posinf=0, neginf=0) / count, runs[i][1]) for i in training]
        held = np.concatenate([runs[i][0][1][self._pieces[i].targets.held] for i in watched])
        return sum(runs[i][0][0] for i in training) / count, jax.tree.map(lambda *g: sum(g), *slopes), held

    def run(self, base: Params, steps: int, frozen: Collection[str]) -> None:
        if not all(self._batch(0)):
            log.warning("The recordings are too large to train on and to hold out at once: only the direct fits count")
            return
        if not self._compiled.done():
            log.info("Compiling the gradient of %s", self._method)
        self._compiled.result()
        user = np.concatenate([(p := self._pieces[i].targets).user[p.held] + 1j * i for i in self._batch(0)[1]])
        unit = {name: (name not in frozen) * _UNITS.get(name.partition(".")[2], 1.0) for name in self._zero}
        point, unravel = ravel_pytree(self._zero)
        units = np.asarray(ravel_pytree({name: np.full_like(self._zero[name], unit[name]) for name in unit})[0])
        rate = optax.cosine_decay_schedule(_RATE, steps, 0.2)
        optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b1=0.6, b2=0.95, eps=5e-3))
        state, update = optimiser.init(point), jax.jit(optimiser.update)
        live, best_step = np.zeros(len(point), bool), 0
        for step in progress(range(steps + 1), "End to end"):
            shifts = jax.device_get(unravel(point * units))
            loss, gradient, held = self._measure(shifts, base, step)
            if not np.isfinite([loss, held.mean()]).all():
                log.warning("The score is no longer finite after %d steps, so the descent stops there", step)
                return
            self.curve["training"].append(round(float(loss), 4))
            self.curve["held_out"].append(round(float(held.mean()), 4))
            if not step:
                first = held
            elif np.argmin(self.curve["held_out"]) == step:
                best_step = step
                # A gain within the held-out users' own scatter is no reason to leave the direct fits.
                if (first - held).mean() > standard_error(first - held, user):
                    self.best = shifted(base, shifts)
            if step - best_step >= PATIENCE:
                return
            slope = np.asarray(ravel_pytree(gradient)[0]) * units
            live |= np.abs(slope) > _FAINT
            change, state = update(live * (slope + _PULL * point), state)
            point += change
