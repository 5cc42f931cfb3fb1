"""One user's particles. The filter maps these functions over its users.

Steps are applied lazily: between observations a particle is a Gaussian over the walker's state (`motion.SIZE`), and
only an observation draws its position. The covariance since that draw, the paper's P, is the same for all particles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dslam.estimators.paper import noise
from dslam.estimators.trees import stored
from dslam.events.walks import PLACED_WITHIN
from dslam.model import motion, plane, resampling
from dslam.model.motion import OdometryFactor
from dslam.model.updates import Belief

LOST = 2 * PLACED_WITHIN**2
"""A user whose expected squared error is larger, in m², is as good as anywhere."""
SHRINKAGE = 0.75
"""Resampled particles keep this share of their distance from the mean. The rest of their spread goes into P."""
FLOOR = 1e-6  # m² that stay in P, which keeps it invertible


class Cloud(NamedTuple):
    particles: Float[Array, "*slots 5 particles"]
    log_weights: Float[Array, "*slots particles"]  # normalised
    pending: Float[Array, "*slots 5 5"]  # P
    # The moments of the whole mixture, as others see the user.
    mean: Float[Array, "*slots 5"]
    cov: Float[Array, "*slots 5 5"]

    @property
    def beliefs(self) -> Belief:
        """Each particle's position."""
        entries = (self.pending[..., i, j, None] for i, j in ((0, 0), (0, 1), (1, 1)))
        return Belief(self.particles[..., 0, :], self.particles[..., 1, :], *entries)

    @property
    def whole(self) -> Belief:
        return Belief.of(self.mean, self.cov)

    @property
    def is_lost(self) -> Bool[Array, "*slots"]:
        return plane.trace(self.pending) > LOST


def started(params: OdometryFactor, position: Float[Array, "2"], sigma: Float[Array, ""], count: int) -> Cloud:
    """A user at their start, with `count` equal particles."""
    mean, cov = motion.lone_start(params, position, sigma)
    return Cloud(jnp.tile(mean[:, None], count), jnp.full(count, -jnp.log(count), float), cov, mean, cov)


def advance(params: OdometryFactor, cloud: Cloud, move: motion.Move) -> Cloud:
    mean, jacobian, fresh = stored(motion.transition(params, cloud.mean, cloud.cov, move))
    particles = mean[:, None] + plane.times(jacobian, cloud.particles - cloud.mean[:, None])
    pending, cov = plane.sandwich(jacobian, jnp.stack([cloud.pending, cloud.cov])) + fresh
    return stored(Cloud(particles, cloud.log_weights, pending, mean, cov))


def place(cloud: Cloud, x: Float[Array, "particles"], y: Float[Array, "particles"], left: Float[Array, "2 2"]) -> Cloud:
    """Put the particles at these positions, with the covariance `left`. The rest of their state follows."""
    before = cloud.pending[:2, :2] + FLOOR * jnp.eye(2)
    slope = stored(jnp.concatenate([jnp.eye(2), plane.times(cloud.pending[2:, :2], plane.inverse(before))]))
    particles = cloud.particles + slope[:, :1] * (x - cloud.particles[0]) + slope[:, 1:] * (y - cloud.particles[1])
    # Only the block of the slow errors is a difference: that of the position would cancel badly in float32.
    rest = cloud.pending[2:, 2:] - plane.times(slope[2:], cloud.pending[:2, 2:])
    pending = jnp.pad((rest + rest.T) / 2, (2, 0)) + plane.sandwich(slope, left + FLOOR * jnp.eye(2))
    return cloud._replace(particles=particles, pending=pending)


def summarise(cloud: Cloud) -> Cloud:
    """Bring the moments up to date."""
    weights = jnp.exp(cloud.log_weights)
    mean = cloud.mean + ((cloud.particles - cloud.mean[:, None]) * weights).sum(1)
    centred = cloud.particles - mean[:, None]
    return cloud._replace(mean=mean, cov=cloud.pending + ((weights * centred)[:, None] * centred).sum(2))


def position(cloud: Cloud, estimate: str) -> Belief:
    """The weighted mean or the best particle, with the spread of the whole cloud about it."""
    if estimate == "mean":
        return cloud.whole
    best = cloud.particles[:2, cloud.log_weights.argmax()]
    return Belief.of(best, cloud.cov[:2, :2] + plane.outer(best - cloud.mean[:2], best - cloud.mean[:2]))


def is_degenerate(cloud: Cloud) -> Bool[Array, ""]:
    """Whether the effective sample size has fallen below half."""
    return 1 / jnp.exp(2 * cloud.log_weights).sum() < len(cloud.log_weights) / 2


def resample(cloud: Cloud, stream: noise.Stream) -> Cloud:
    """Resample a summarised cloud, with the kernel of Liu and West: copies drift apart, and the moments are kept."""
    ancestors = stored(
        resampling.systematic(cloud.log_weights, stored(noise.uniform(noise.fork(stream, noise.ANCESTOR))))
    )
    return cloud._replace(
        particles=SHRINKAGE * cloud.particles[:, ancestors] + (1 - SHRINKAGE) * cloud.mean[:, None],
        log_weights=resampling.reset_weights(cloud.log_weights, ancestors),
        pending=SHRINKAGE**2 * cloud.pending + (1 - SHRINKAGE**2) * cloud.cov,
    )
