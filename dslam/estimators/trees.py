"""Indexing and selecting in trees of arrays."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

T = TypeVar("T")


def choose(condition: Array, first: T, second: T) -> T:
    """`jnp.where` over trees whose leading axes are those of the condition."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(condition.shape + (1,) * (jnp.ndim(a) - condition.ndim)), a, b)

    return jax.tree.map(pick, first, second)


def take(tree: T, index: ArrayLike | tuple) -> T:
    return jax.tree.map(lambda a: a[index], tree)


def put(tree: T, index: Array | tuple, values: T) -> T:
    """An index past the end writes nothing."""
    return jax.tree.map(lambda a, new: a.at[index].set(new, mode="drop"), tree, values)


def overlay(tree: T, index: Array, values: T) -> T:
    """`put` for a short first axis, as a selection: on a CPU, each scatter is a loop of its own."""
    hit = jnp.arange(len(jax.tree.leaves(tree)[0]))[:, None] == index
    values, changed, source = stored((values, hit.any(1), hit.argmax(1)))
    return choose(changed, take(values, source), tree)


def stored(tree: T) -> T:
    """The same values, computed once. XLA would else repeat a user's arithmetic in each kernel over particles."""
    return jax.lax.optimization_barrier(tree)


def repeated(tree: T, *shape: int) -> T:
    """Copies of each leaf, along new leading axes."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape), tree)


def resized(tree: T, size: int) -> T:
    """Each leaf cut or padded with zeros to that length."""
    return jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype).at[: len(a)].set(a[:size]), tree)
