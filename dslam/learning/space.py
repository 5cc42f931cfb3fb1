"""Parameters as unconstrained shifts from a base, and which of them may move."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from dslam.errors import InputError
from dslam.model.params import Domain, Params

STRIDE_MODEL = ("motion.stride_scale", "motion.stride_exponent", "motion.cadence_exponent", "motion.heading_offset")
"""The parameters that move a dead-reckoned track. The others only change its uncertainty."""
_PROBABILITY_MARGIN = 1e-6  # keeps a probability off 0 and 1 in float32
_CONSTRAINTS = {
    "real": constraints.real,
    "positive": constraints.positive,
    "probability": constraints.unit_interval,
    "rows sum to 1": constraints.simplex,
}


def _shift(value: Float[Array, "*shape"], by: Float[Array, "*shape"], domain: Domain) -> Float[Array, "*shape"]:
    transform = biject_to(_CONSTRAINTS[domain])
    free = transform.inv(value)
    by = jnp.asarray(by)[tuple(map(slice, jnp.shape(free)))]  # a simplex has one free number fewer
    moved = jnp.asarray(transform(free + by))
    if domain == "probability":
        moved = jnp.clip(moved, jnp.minimum(value, _PROBABILITY_MARGIN), 1 - _PROBABILITY_MARGIN)
    # The way there and back rounds, so what is not shifted keeps its value and takes only the gradient.
    is_still = jnp.all(by == 0, range(-transform.domain.event_dim, 0), keepdims=True)
    return jnp.where(is_still, value + (moved - jax.lax.stop_gradient(moved)), moved)


def shifted(base: Params, shifts: Mapping[str, Array]) -> Params:
    """Shift logs, log odds or plain values, as each domain needs. A shift of zero changes no digit."""
    return base.replace({e.name: _shift(e.value, shifts[e.name], e.domain) for e in base.entries() if e.name in shifts})


def values_of(params: Params) -> dict[str, np.ndarray]:
    return {entry.name: np.asarray(entry.value) for entry in params.entries()}


def in_precision(params: Params) -> Params:
    """The same values in the float type that JAX now defaults to."""
    return jax.tree.map(lambda value: jnp.asarray(np.asarray(value), dtype=float), params)


def matching(patterns: str | Iterable[str]) -> frozenset[str]:
    """The parameters meant by names (`anchors.p0`), groups (`motion`) or patterns (`*.noise`)."""
    names = [*values_of(Params()), "odometry"]
    found = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = {name for name in names if fnmatchcase(name, str(pattern)) or name.startswith(f"{pattern}.")}
        if not matches:
            raise InputError(f"{pattern!r} names no parameter; there are: {', '.join(names)}")
        found |= matches
    return frozenset(found)
