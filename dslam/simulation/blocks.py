"""Evaluating the model's JAX functions on NumPy arrays of any length, with one small compilation each."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dslam.events.arrays import Floats, pad

_BLOCK = 8192


def in_blocks(function: Callable[..., jax.Array]) -> Callable[..., Floats]:
    """`function(parameters, *columns)`, which works row by row and has its rows on the last axis of its result."""
    compiled = jax.jit(function)

    def evaluate(parameters: Any, *columns: Floats) -> Floats:
        rows = len(columns[0])
        blocks = rows // _BLOCK + 1
        cut = [pad(column, blocks * _BLOCK).reshape(blocks, _BLOCK) for column in columns]
        parts = [compiled(parameters, *block) for block in zip(*cut, strict=True)]
        return np.concatenate(jax.device_get(parts), -1)[..., :rows].astype(float)

    return evaluate
