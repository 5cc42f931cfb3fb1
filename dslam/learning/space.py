"""Parameters as unconstrained shifts from a base, their prior, and which of them may move.

A shift is of a log, a log odds or a plain value, as the domain needs, and in units of the parameter's `scale`.
"""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from dslam.errors import InputError
from dslam.model.parameter import Domain
from dslam.model.params import Params

Shifts = Mapping[str, ArrayLike]
"""By the parameter's name. One that is left out stays as it is."""

STRIDE_MODEL = ("motion.stride_scale", "motion.stride_exponent", "motion.cadence_exponent", "motion.heading_offset")
"""The parameters that move a dead-reckoned track. The others only change its uncertainty."""
PRIOR_WIDTH = 0.6
_PRIOR_FREEDOM = 4
_PROBABILITY_MARGIN = 1e-6  # keeps a probability off 0 and 1 in float32
_CONSTRAINTS = {
    "real": constraints.real,
    "positive": constraints.positive,
    "probability": constraints.unit_interval,
    "rows sum to 1": constraints.simplex,
}


@partial(jax.jit, static_argnums=0)  # traced once for each domain and shape, not for each parameter
def _shift(domain: Domain, value: Array, scale: float, by: ArrayLike) -> Float[Array, "*shape"]:
    transform = biject_to(_CONSTRAINTS[domain])
    free = transform.inv(value)
    by = jnp.broadcast_to(by, value.shape)[tuple(map(slice, jnp.shape(free)))]  # a simplex has one free number fewer
    moved = jnp.asarray(transform(free + scale * by))
    if domain == "probability":
        moved = jnp.clip(moved, jnp.minimum(value, _PROBABILITY_MARGIN), 1 - _PROBABILITY_MARGIN)
    # The way there and back rounds, so what is not shifted keeps its value and takes only the gradient.
    is_still = jnp.all(by == 0, range(-transform.domain.event_dim, 0), keepdims=True)
    return jnp.where(is_still, value + (moved - jax.lax.stop_gradient(moved)), moved)


def shifted(base: Params, shifts: Shifts) -> Params:
    """A shift of zero changes no digit."""
    moved = {e.name: _shift(e.domain, e.value, e.scale, shifts[e.name]) for e in base.entries() if e.name in shifts}
    return base.replace({**shifts, **moved})  # which refuses a name that is no parameter's


def shifts_to(base: Params, values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """The reverse of `shifted`."""
    entries = [(entry, biject_to(_CONSTRAINTS[entry.domain]).inv) for entry in base.entries() if entry.name in values]
    return {e.name: np.asarray((free(jnp.asarray(values[e.name])) - free(e.value)) / e.scale) for e, free in entries}


def penalty(shift: ArrayLike, width: ArrayLike = PRIOR_WIDTH) -> Float[Array, ""]:
    """The prior's negative log density, less that of no shift.

    It is Student's t: little data moves a parameter little, and clear evidence overrules a start however wrong.
    """
    return (_PRIOR_FREEDOM + 1) / 2 * jnp.log1p(jnp.divide(shift, width) ** 2 / _PRIOR_FREEDOM).sum()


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
