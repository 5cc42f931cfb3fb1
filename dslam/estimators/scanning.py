"""A scan over ticks whose gradient needs bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

_TAPE = 100_000_000  # numbers that a gradient may keep, before ticks are checkpointed in two levels


def checkpointed_scan(body: Callable, state: Any, inputs: Any) -> tuple[Any, Any]:
    """`lax.scan` whose gradient keeps a state for each tick or, where those are many and large, about √ticks."""
    body, ticks = jax.checkpoint(body, prevent_cse=False), len(jax.tree.leaves(inputs)[0])
    if ticks * sum(leaf.size for leaf in jax.tree.leaves(state)) <= _TAPE:
        return jax.lax.scan(body, state, inputs)
    chunks = max(n for n in range(1, math.isqrt(ticks) + 1) if ticks % n == 0)
    chunked = jax.tree.map(lambda a: a.reshape(chunks, ticks // chunks, *a.shape[1:]), inputs)
    state, outputs = jax.lax.scan(jax.checkpoint(partial(jax.lax.scan, body), prevent_cse=False), state, chunked)
    return state, jax.tree.map(lambda a: a.reshape(ticks, *a.shape[2:]), outputs)
