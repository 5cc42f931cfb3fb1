"""Straight walking as an anchor for the heading: most corridors run along two axes at right angles.

The axes are the running mean direction of everybody's legs by the compass, modulo a right angle. Corrected legs would
only confirm the axes that corrected them. How well the legs agree tells what share of them follow the axes, so a
building without any is left alone.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float

from dslam.estimators.joint import gaussian
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.joint.kalman import TERMS, Measurements, log_marginal
from dslam.estimators.standard import TickLegs
from dslam.model import motion, plane, trails
from dslam.model.params import Params

Axes = Float[Array, "3"]
"""Over all legs: the sums of length times the cosine and the sine of four times the direction, and of length."""


def from_legs(
    state: Gaussian, index: Index, params: Params, legs: TickLegs, axes: Axes, exponent: Array | float = 1.0
) -> tuple[Measurements, Axes]:
    at = index.user(legs.user, motion.GAIN)
    gain = state.mean[at] + jnp.array([1e-6, 0.0])
    turning = jnp.stack([-gain[:, 1], gain[:, 0]], 1) / (plane.dot(gain, gain) + 1e-6)[:, None]
    unsure = plane.dot(turning, plane.apply(gaussian.block(state.cov, at, at), turning))
    angle = legs.heading + params.motion.heading_offset
    axes += jnp.append((legs.length[:, None] * plane.direction(4 * angle)).sum(0), legs.length.sum())

    # The heading bias that all users share is in the axes too, so a leg speaks only of the rest.
    shared = index.shared[1]
    agreement = plane.norm(axes[:2]) / (axes[2] + params.joint.axis_prior)
    angle += jnp.arctan2(gain[:, 1], gain[:, 0]) - state.mean[shared] - jnp.arctan2(axes[1], axes[0] + 1e-6) / 4
    axis_variance = params.joint.axis_scatter / (axes[2] * agreement**2 + 0.1)
    whole = params.joint.leg_length
    off, variance, log_odds = trails.leg_likelihood(
        trails.CorridorFactor.of(params), angle, whole, axis_variance + unsure
    )
    fewer = jnp.minimum(logit(jnp.clip(1.2 * agreement, 1e-3, 0.999)) - logit(params.trails.corridor_share), 0)
    exponent = exponent * legs.length / params.joint.leg_persistence
    weight = jax.nn.sigmoid(log_odds + fewer) * exponent
    root = jnp.sqrt(weight / jnp.maximum(variance - unsure, 1e-4) + 1e-12)
    jacobian = jnp.pad(turning, ((0, 0), (0, TERMS - 2))).at[:, 2].set(-1.0)
    at = jnp.pad(at, ((0, 0), (0, TERMS - 2)), constant_values=shared)
    log_evidence = jax.nn.softplus(log_odds + fewer) - jax.nn.softplus(logit(params.trails.corridor_share) + fewer)
    excess = legs.used * (exponent * log_evidence - log_marginal(root * off, root**2 * unsure))
    return Measurements(legs.used, at, root[:, None] * jacobian, -root * off, excess), axes
