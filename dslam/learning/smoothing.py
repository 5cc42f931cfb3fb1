"""A smoother as a JAX function. It solves on the host, and the implicit function theorem gives its gradient."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dslam.estimators.method import Smoother, Solved
from dslam.events.scene import Scene
from dslam.learning.space import Shifts, shifted
from dslam.tracking.job import Job

Rows = tuple[Float[Array, "rows 2"], Float[Array, "rows 2 2"]]
_NUDGE = 0.02
_shifted = jax.jit(shifted)


def _on_host(function: Callable, shapes: Any, *arguments: Any) -> Any:
    """It waits for the answer: the function runs JAX too, and would never get its turn behind what had been queued."""
    return jax.block_until_ready(jax.pure_callback(function, shapes, *arguments, vmap_method="sequential"))


class Solution:
    """Every row's position and covariance in one scene."""

    def __init__(self, job: Job, scene: Scene) -> None:
        self._base, self._smoother, self._scene = job.bare, cast(Smoother, job.method), scene
        self._last: tuple[bytes, Solved] | None = None  # which the gradient needs again

    def __call__(self, free: Shifts, key: PRNGKeyArray) -> Rows:
        rows = len(self._scene.walks.t)
        shapes = tuple(jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((rows, 2), (rows, 2, 2)))

        def solve(free: Shifts, seed: Array) -> Rows:
            return _on_host(self.rows, shapes, free, seed)

        def backward(given: tuple, cotangent: Rows) -> tuple:
            return _on_host(self.gradient, given[0], *given, cotangent), None

        function = jax.custom_vjp(solve)
        function.defvjp(lambda *given: (solve(*given), given), backward)
        return function({name: jnp.asarray(shift, float) for name, shift in free.items()}, jax.random.key_data(key))

    def _solved(self, free: Shifts, seed: Array) -> Solved:
        asked = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves((free, seed))) + str([*free]).encode()
        if not (self._last and self._last[0] == asked):
            self._last = asked, self._smoother.solve(self._scene, _shifted(self._base, free), np.asarray(seed))
        return self._last[1]

    def rows(self, free: Shifts, seed: Array) -> Any:
        """On the host."""
        return tuple(np.asarray(column, jnp.result_type(float)) for column in self._solved(free, seed).estimate[:2])

    def gradient(self, free: Shifts, seed: Array, cotangent: Rows) -> dict[str, np.ndarray]:
        """On the host, by a difference in each number that the scene speaks of."""
        pulled = self._solved(free, seed).pull_back(*(np.asarray(column, float) for column in cotangent))
        free = {name: np.asarray(shift) for name, shift in free.items()}
        here = pulled(_shifted(self._base, free))
        gradient = {name: np.zeros_like(shift) for name, shift in free.items()}
        for name in (name for name in free if self._smoother.reads_parameter(self._scene, name)):
            for i in np.ndindex(gradient[name].shape):
                nudged = np.array(free[name])
                nudged[i] += _NUDGE
                gradient[name][i] = (pulled(_shifted(self._base, {**free, name: nudged})) - here) / _NUDGE
        return gradient
