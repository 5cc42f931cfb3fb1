"""The odometry network's weights as JSON, in which they ship and travel in a parameter file."""

import base64
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from dslam.errors import InputError
from dslam.files.text import format_version
from dslam.sensing.constants import fitted
from dslam.sensing.network import Network

VERSION = 2
"""It stands for the network's layout too."""


def describe(network: Network) -> dict[str, Any]:
    """The weights in the order of the pytree's leaves, as little-endian float16 in Base64."""
    numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(network)]).astype("<f2")
    return {
        "format_version": 1 if network.sees_axes else VERSION,
        "weights": base64.b64encode(numbers.tobytes()).decode(),
    }


def network_from(description: Mapping[str, Any]) -> Network:
    """The reverse of `describe`. An empty description stands for the shipped network."""
    description = description or fitted("odometry")
    try:
        return _decoded(description["weights"], format_version(description, VERSION))
    except (InputError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the parameters' odometry cannot be read: {error}") from None


@lru_cache(maxsize=4)
def _decoded(text: str, version: int) -> Network:
    numbers = np.frombuffer(base64.b64decode(text, validate=True), "<f2").astype(float)
    leaves, layout = jax.tree.flatten(replace(Network.untrained(), sees_axes=version == 1))
    ends = np.cumsum([leaf.size for leaf in leaves])
    if len(numbers) != ends[-1] or not np.isfinite(numbers).all():
        raise ValueError(f"its weights must be {ends[-1]} finite numbers")
    parts = np.split(numbers, ends[:-1])
    return jax.tree.unflatten(layout, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)])
