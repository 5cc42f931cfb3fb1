"""Padding the events of several scenes to few shapes, so that they stack and share a compiled program."""

import math
from typing import Any

import jax
import numpy as np

Shape = tuple[tuple[int, ...], ...]
"""The shape of each leaf of a method's events."""

_MOST_WASTE = 4  # times the scene's own size
_NEGLIGIBLE = 20_000  # numbers


def shape_of(events: Any) -> Shape:
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves(events))


def pad_events(events: Any, shape: Shape) -> Any:
    """The events in that shape and in the types that JAX computes in. Padding changes no estimate."""
    leaves, structure = jax.tree.flatten_with_path(events)
    padded = []
    for (path, leaf), sizes in zip(leaves, shape, strict=True):
        fill = -1 if jax.tree_util.keystr(path).endswith(".known.kind") else 0
        padded.append(np.full(sizes, fill, jax.dtypes.canonicalize_dtype(leaf.dtype)))
        padded[-1][tuple(map(slice, leaf.shape))] = leaf
    return jax.tree.unflatten(structure, padded)


def cover(a: Shape, b: Shape) -> Shape:
    """The smallest shape that holds both."""
    return tuple(tuple(map(max, x, y)) for x, y in zip(a, b, strict=True))


def _size(shape: Shape) -> int:
    return sum(map(math.prod, shape))


def _suits(shape: Shape, needed: Shape) -> bool:
    """Whether the padding is worth a saved compilation. An empty array stands for room in the filter's state."""
    rooms = [(max(given), max(own)) for given, own in zip(shape, needed, strict=True) if 0 in given]
    small = _size(shape) <= _MOST_WASTE * _size(needed) + _NEGLIGIBLE
    return small and all(given <= 2 * own + 16 for given, own in rooms)


def common_shapes(needed: list[Shape], compiled: list[Shape]) -> dict[Shape, Shape]:
    """For each needed shape, the one to pad to. It takes one of `compiled` where it can, and adds the new ones."""
    chosen: dict[Shape, Shape] = {}
    families: list[tuple[Shape, list[Shape]]] = [(shape, []) for shape in reversed(compiled)]
    for own in sorted(set(needed), key=lambda shape: (-_size(shape), shape)):
        if ready := [shape for shape in compiled if cover(shape, own) == shape and _suits(shape, own)]:
            chosen[own] = min(ready, key=_size)
            continue
        # An earlier shape grows, since one that only just fits would soon be outgrown in another length.
        for i, (shape, members) in enumerate(families):
            grown = cover(shape, own)
            if all(_suits(grown, member) for member in (own, *(members or [shape]))):
                families[i] = grown, [*members, own]
                break
        else:
            families.append((own, [own]))
    compiled += [shape for shape, members in families if members]
    return chosen | {member: shape for shape, members in families for member in members}
