"""End-to-end learning: Adam on the score of whole runs."""

from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from dslam.estimators.filter import Filter
from dslam.learning.objective import loss_and_gradient
from dslam.learning.pieces import Cutting, build_pieces
from dslam.learning.space import shifted, values_of
from dslam.model.params import Params
from dslam.settings import Settings

BATCH = 2
"""Pieces in a step, each on a thread of its own. A filter that uses no evidence is cheap, and takes all."""
_RATE = 0.2
_PULL = 0.02  # of the score, per squared unit of distance from where the descent began
_FAINT = 4e-3  # of the score, per unit: a parameter whose gradient is never steeper stays as it is
UNITS = {"stride_scale": 0.02, "stride_exponent": 0.1, "cadence_exponent": 0.05, "heading_offset": 0.02}
"""The shift that matters about as much as a factor e in a noise, where that is not 1."""
UNITS |= {"level": 1.0, "slope": 0.03, "near": 0.3, "scale": 0.02, "bias": 0.1, "outliers": 0.3, "p0": 3.0}
UNITS |= {"linear": 0.5, "quadratic": 0.5, "logarithmic": 0.1, "confusion": 0.0}
UNITS |= {"noise_slope": 0.3, "score_weights": 0.3}


class Descent:
    def __init__(
        self, start: Params, parts: list[Cutting], method: Filter, key: PRNGKeyArray, settings: Settings
    ) -> None:
        """Begin to compile the gradient, on a core of its own."""
        self._parts = parts
        self._method = method
        self._key = key
        self._settings = settings
        self._labels = [part.targets.trains.sum() for part in parts]
        self._pool = ThreadPoolExecutor(BATCH)
        self._zero = {name: np.zeros_like(value) for name, value in values_of(start).items()}
        self._make_room(0)
        self._compiled = self._pool.submit(self._run, self._zero, start, 0)

    def _make_room(self, anchors: int) -> None:
        self._pieces = jax.device_put(build_pieces(self._parts, self._method, self._settings, anchors))
        self._room = anchors

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _turn(self, draw: int) -> int:
        """Every piece once in each pass, in an order that mixes the recordings."""
        passes, place = divmod(draw, len(self._parts))
        return int(np.random.default_rng(passes).permutation(len(self._parts))[place])

    def _run(self, shifts: dict[str, Any], base: Params, draw: int) -> tuple[Any, Any]:
        """The pieces take turns, each time with fresh random numbers."""
        piece = self._pieces[self._turn(draw)]
        key = jax.random.fold_in(self._key, draw)
        return jax.device_get(
            loss_and_gradient(shifts, base, piece, key, self._method.run, self._method.static(self._settings))
        )

    def _measure(self, shifts: dict[str, Any], base: Params, step: int) -> tuple[float, np.ndarray]:
        """The mean score of this step's pieces, and its gradient. A piece that gives no number is passed over."""
        size = min(BATCH, len(self._pieces)) if self._method.uses else len(self._pieces)
        draws = range(step * size, (step + 1) * size)
        while True:  # as `track` does, or a filter that loses anchors would be trained in its place
            runs = list(self._pool.map(lambda draw: self._run(shifts, base, draw), draws))
            evicted, room = (max(int(run[0][1][i]) for run in runs) for i in range(2))
            if not evicted or max(room, self._room) >= self._settings.max_anchors:
                break
            self._make_room(room + max(evicted, room // 2))
        rows = np.stack([np.append(loss, ravel_pytree(gradient)[0]) for (loss, _), gradient in runs])
        finite = np.isfinite(rows).all(1)
        total = rows[finite].sum(0) / max(np.take(self._labels, list(map(self._turn, draws)))[finite].sum(), 1)
        return float(total[0]) if finite.any() else np.nan, total[1:].astype(rows.dtype)

    def steps(self, base: Params, count: int, frozen: Collection[str]) -> Iterator[tuple[float, Params]]:
        """For each step, the training score before it and the parameters after it."""
        self._compiled.result()
        point, unravel = ravel_pytree(self._zero)
        unit = {name: (name not in frozen) * UNITS.get(name.partition(".")[2], 1.0) for name in self._zero}
        units = np.asarray(ravel_pytree({name: np.full_like(self._zero[name], unit[name]) for name in unit})[0])
        rate = optax.cosine_decay_schedule(_RATE, count, 0.1)
        optimiser = optax.chain(optax.clip_by_global_norm(2.0), optax.adam(rate, b1=0.6, b2=0.95, eps=0.015))
        state = optimiser.init(point)
        update = jax.jit(optimiser.update)
        live = np.zeros(len(point), bool)
        for step in range(count):
            loss, gradient = self._measure(jax.device_get(unravel(point * units)), base, step)
            live |= np.abs(gradient * units) > _FAINT
            change, state = update(live * (gradient * units + _PULL * point), state)
            point += change
            yield loss, shifted(base, unravel(point * units))
