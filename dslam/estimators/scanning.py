"""A scan over ticks whose gradient needs bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

_TAPE = 100_000_000  # numbers that a gradient may keep, before ticks are checkpointed in two levels


def checkpointed_scan(step: Callable, state: Any, inputs: Any, used: Bool[Array, "ticks"]) -> tuple[Any, Any]:
    """`lax.scan` whose gradient keeps a state for each tick or, where those are many and large, about √ticks.

    A tick that is not `used` is skipped, and its output is zeros.
    """
    # Checkpointed inside the branch too, or a gradient would copy every intermediate out of it.
    work = jax.checkpoint(step, prevent_cse=False)

    @partial(jax.checkpoint, prevent_cse=False)
    def body(state: Any, tick: tuple) -> tuple[Any, Any]:
        nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(work, state, tick[1])[1])
        return jax.lax.cond(tick[0], work, lambda state, _: (state, nothing), state, tick[1])

    inputs, ticks = (used, inputs), len(used)
    if ticks * sum(leaf.size for leaf in jax.tree.leaves(state)) <= _TAPE:
        return jax.lax.scan(body, state, inputs)
    chunks = max(n for n in range(1, math.isqrt(ticks) + 1) if ticks % n == 0)
    chunked = jax.tree.map(lambda a: a.reshape(chunks, ticks // chunks, *a.shape[1:]), inputs)
    state, outputs = jax.lax.scan(jax.checkpoint(partial(jax.lax.scan, body), prevent_cse=False), state, chunked)
    return state, jax.tree.map(lambda a: a.reshape(ticks, *a.shape[2:]), outputs)
