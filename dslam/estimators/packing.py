"""A tick's many small arrays as one row of numbers, as each array that crosses to the device has a fixed cost."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float


class Form(NamedTuple):
    """What `unpack` needs to know. It is a static argument, so a new form means a compilation."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # shape, and kind of number


def pack(tree: Any, count: int) -> tuple[Float[np.ndarray, "count _"], Form]:
    """The first `count` ticks of arrays [ticks, ...]. Whole numbers must stay below 2²⁴."""
    leaves, structure = jax.tree.flatten(tree)
    columns = [leaf[:count].reshape(count, leaf[0].size) for leaf in leaves]
    rows = np.concatenate(columns, 1, dtype=jax.dtypes.canonicalize_dtype(float))
    return rows, Form(structure, tuple((leaf.shape[1:], leaf.dtype.kind) for leaf in leaves))


def unpack(form: Form, row: Float[Array, "_"]) -> Any:
    """The tree that `pack` put in one row."""
    leaves, first = [], 0
    for shape, kind in form.leaves:
        values = row[first : (first := first + math.prod(shape))].reshape(shape)
        leaves.append(values.astype({"b": bool, "i": int, "f": float}[kind]))
    return jax.tree.unflatten(form.structure, leaves)
