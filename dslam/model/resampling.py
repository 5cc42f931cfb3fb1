"""Log weights, and resampling whose gradient is sound (Ścibior and Wood, 2021)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Weights = Float[Array, "particles"]
Ancestors = Int[Array, "particles"]


def reweigh(log_weights: Weights, log_likelihood: Weights) -> tuple[Weights, Float[Array, ""]]:
    """The normalised log weights after a measurement, and the measurement's log evidence."""
    product = log_weights + log_likelihood
    evidence = jax.nn.logsumexp(product)
    return product - evidence, evidence


def _cumulative(log_weights: Weights) -> Weights:
    total = jnp.cumsum(jnp.exp(jax.lax.stop_gradient(log_weights)))
    return total / total[-1]


def systematic(log_weights: Weights, uniform: Float[Array, ""]) -> Ancestors:
    """Ancestors at evenly spaced quantiles, shifted by one uniform number. The cost is linear in the particles."""
    count = len(log_weights)
    ends = jnp.ceil(_cumulative(log_weights)[:-1] * count - uniform).astype(int)
    return jnp.cumsum(jnp.zeros(count, int).at[ends].add(1, mode="drop"))


def multinomial(log_weights: Weights, uniforms: Weights) -> Ancestors:
    """Independent draws with replacement, as in Algorithm 2."""
    return jnp.minimum(jnp.searchsorted(_cumulative(log_weights), uniforms), len(log_weights) - 1)


def score_term(log_probability: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Zero, with the gradient of the log probability of a discrete draw. It is added to the draw's log weight."""
    return log_probability - jax.lax.stop_gradient(log_probability)


def reset_weights(log_weights: Weights, ancestors: Ancestors) -> Weights:
    """Equal log weights for the resampled particles, which keep the gradient of having been drawn."""
    return score_term(log_weights[ancestors]) - jnp.log(len(ancestors))
