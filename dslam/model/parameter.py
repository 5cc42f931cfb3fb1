"""How a learned number is declared."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Domain = Literal["real", "positive", "probability", "rows sum to 1"]


def parameter(default: Any, unit: str, domain: Domain = "positive", scale: float = 1.0) -> Any:
    """A field that `dslam.fit` can learn: its starting value, its unit, and the set that it must stay in.

    It is learned as a shift of its log, its log odds or, if it is "real", its value. `scale` is a large such shift: one
    that matters as much as a factor e does in a noise. It sets the prior's width and the size of a gradient step.
    """
    return eqx.field(
        default_factory=lambda: default,
        converter=lambda value: jnp.asarray(value, dtype=float),
        metadata={"unit": unit, "domain": domain, "scale": scale},
    )
