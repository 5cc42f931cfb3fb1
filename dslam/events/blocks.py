"""The model's JAX functions, called from NumPy in blocks of one size: each compiles once, whatever the recording."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np

from dslam.compilation import jit
from dslam.events.arrays import pad

ByRow = Callable[..., tuple]
"""`function(params, *columns)`, which treats each row alone and gives a tuple of columns."""


_KEPT = partial(jit, keep=True)


def in_blocks(size: int, compiler: Callable[[ByRow], ByRow] = _KEPT) -> Callable[[ByRow], ByRow]:
    """A decorator after which the function takes any number of rows, and gives NumPy's float64."""

    def wrap(function: ByRow) -> ByRow:
        compiled = compiler(function)

        @wraps(function)
        def call(params: Any, *columns: np.ndarray) -> tuple:
            rows = len(columns[0])
            blocks = [
                compiled(params, *(pad(c[i : i + size], size) for c in columns)) for i in range(0, rows or 1, size)
            ]
            return tuple(np.concatenate(parts, dtype=float)[:rows] for parts in zip(*blocks, strict=True))

        return call

    return wrap
