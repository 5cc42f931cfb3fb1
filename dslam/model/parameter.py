"""How a learned number is declared."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Domain = Literal["real", "positive", "probability", "rows sum to 1"]


def as_floats(value: Any) -> Array:
    """`jnp.asarray` would compile a conversion for each shape, at the start of every command."""
    if value is not None and all(isinstance(leaf, float | int | np.ndarray) for leaf in jax.tree.leaves(value)):
        return jax.device_put(np.asarray(value, float))
    return jnp.asarray(value, dtype=float)


def parameter(default: Any, unit: str, domain: Domain = "positive", scale: float = 1.0) -> Any:
    """A field that `dslam.fit` can learn: its starting value, its unit, and the set that it must stay in.

    It is learned as a shift of its log, its log odds or, if it is "real", its value. `scale` is a large such shift: one
    that matters as much as a factor e does in a noise. It sets the prior's width and the size of a gradient step.
    """
    return eqx.field(
        default_factory=lambda: default,
        converter=as_floats,
        metadata={"unit": unit, "domain": domain, "scale": scale},
    )
