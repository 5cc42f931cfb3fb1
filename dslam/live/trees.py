"""Nested state as arrays with names, and one JSON text for the rest. Nothing in a file can name code to run."""

import dataclasses
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax.tree_util import keystr

Arrays = dict[str, np.ndarray]


def text_array(content: Any) -> np.ndarray:
    """JSON as an array of bytes."""
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def array_text(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def _is_state(tree: Any) -> bool:
    """Whether it is a filter's, which may be any pytree."""
    return not isinstance(tree, jax.Array) and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def _children(tree: Any) -> dict[str, Any] | None:
    if _is_state(tree):
        return {keystr(path, simple=True, separator="."): a for path, a in jax.tree.leaves_with_path(tree)}
    if dataclasses.is_dataclass(tree):
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    if isinstance(tree, tuple):
        return dict(zip(getattr(tree, "_fields", map(str, range(len(tree)))), tree, strict=True))
    return None


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _storable(leaf: Any) -> np.ndarray:
    """In a type that NumPy itself has."""
    array = np.array(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def flatten(tree: Any, name: str) -> Arrays:
    """Dataclasses and tuples of arrays, tables, numbers and JSON values."""
    if (children := _children(tree)) is not None:
        return {key: a for child, value in children.items() for key, a in flatten(value, f"{name}.{child}").items()}
    if isinstance(tree, pl.DataFrame):
        return {f"{name}.{c.name}": text_array(c.to_list()) if c.dtype == pl.String else c.to_numpy() for c in tree}
    if tree is None:
        return {}
    return {name: text_array(tree) if isinstance(tree, list | dict) else _storable(tree)}


def rebuild(like: Any, name: str, arrays: Mapping[str, np.ndarray]) -> Any:
    """The reverse of `flatten`. `like` has the same structure and types, and arrays of any lengths."""
    if (children := _children(like)) is not None:
        values = {child: rebuild(value, f"{name}.{child}", arrays) for child, value in children.items()}
        if _is_state(like):
            return jax.tree.unflatten(jax.tree.structure(like), values.values())
        return tuple(values.values()) if type(like) is tuple else type(like)(**values)
    if isinstance(like, pl.DataFrame):
        return pl.DataFrame([_column(column, arrays[f"{name}.{column.name}"]) for column in like])
    if like is None:
        return None
    saved = arrays[name]
    if isinstance(like, list | dict):
        if not isinstance(content := array_text(saved), list if isinstance(like, list) else dict):
            raise ValueError(f"{name} is a {type(content).__name__}")
        return Counter(content) if isinstance(like, Counter) else content
    if (saved.ndim, saved.dtype.kind) != ((usual := _storable(like)).ndim, usual.dtype.kind):
        raise ValueError(f"{name} has the shape {saved.shape} and the type {saved.dtype}")
    if isinstance(like, jax.Array):
        return jax.random.wrap_key_data(jnp.array(saved)) if _is_key(like) else jnp.array(saved.astype(like.dtype))
    return saved if isinstance(like, np.ndarray) else saved.item()


def _column(like: pl.Series, saved: np.ndarray) -> pl.Series:
    if like.dtype == pl.String:
        return pl.Series(like.name, array_text(saved), pl.String)
    return pl.Series(like.name, saved.astype(float), nan_to_null=True).cast(like.dtype)
