"""One user's belief: a Rao-Blackwellised particle filter, with one more hypothesis for being somewhere unknown.

A particle's positions are drawn. Given those, its gain and gyroscope bias are Gaussian, with a covariance that all
particles share. So a move takes two random numbers, and resampling does not wear the slow errors down.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dslam.estimators.trees import stored
from dslam.events.walks import UNKNOWN_START
from dslam.model import motion, plane, resampling
from dslam.model.motion import OdometryFactor, Walker
from dslam.model.site import NEVER

NEWBORN_EVERY = 8
"""One particle in so many is drawn afresh from the evidence, whenever there is any."""
_SOFTNESS = 0.7  # resampling follows this power of the weights, so that weak hypotheses keep some particles
_GUESSED = 0.01  # share of the belief in an unknown start that blind draws carry
_PROBES = 4  # particles whose floors are counted, beside the heaviest


class Summary(NamedTuple):
    """What is reported of a user, and all that their peers see."""

    position: Float[Array, "*users 2"]
    cov: Float[Array, "*users 2 2"]
    gain: Float[Array, "*users 2"]
    floor: Int[Array, "*users"]
    loudness: Float[Array, "*users 2 sources"] | None = None
    """By how much the user raises each source's readings, and the precision of that beyond its prior's."""


class Particles(NamedTuple):
    position: Float[Array, "*users 2 particles"]
    slow: Float[Array, "*users 3 particles"]  # the means of the gain and of the gyroscope's bias
    floor: Int[Array, "*users particles"]
    log_weight: Float[Array, "*users particles"]  # given that the user is not lost


class Shared(NamedTuple):
    """What is the same for all of a user's particles, and needs none of them."""

    cov: Float[Array, "*users 5 5"]  # of a particle's state
    reckoned: Walker  # dead reckoning, about which the motion is linear


class Kinematics(NamedTuple):
    """A particle's state x becomes `offset + jacobian x + spread n`, where n is two standard normal numbers."""

    offset: Float[Array, "5"]
    jacobian: Float[Array, "5 5"]
    spread: Float[Array, "5 2"]


def begin(params: OdometryFactor, start: Float[Array, "2"], sigma: Float[Array, ""]) -> tuple[Shared, Float[Array, ""]]:
    """A user at their start, whose spread is drawn with the first move; and the log odds that they are lost."""
    walker = motion.set_off(params, start, sigma)
    return Shared(walker.cov, walker), jnp.where(sigma >= UNKNOWN_START, -jnp.log(_GUESSED), NEVER)


def all_at(mean: Float[Array, "5"], floor: Int[Array, ""], count: int) -> Particles:
    state = jnp.broadcast_to(mean[:, None], (motion.SIZE, count))
    return Particles(state[:2], state[2:], jnp.full(count, floor), jnp.zeros(count))


def predict(params: OdometryFactor, shared: Shared, step: motion.Move) -> tuple[Shared, Kinematics]:
    """The Kalman prediction of a move, conditioned on the position that each particle will draw."""
    walker = shared.reckoned
    mean, jacobian, noise = stored(motion.transition(params, walker.mean, walker.cov, step))
    cov, reckoned = stored(plane.sandwich(jacobian, jnp.stack([shared.cov, walker.cov])) + noise)
    root = stored(plane.cholesky(cov[:2, :2] + plane.isotropic(1e-6)))
    slow = stored(plane.times(cov[2:, :2], plane.inverse(root).T))
    left = jnp.pad(cov[2:, 2:] - plane.times(slow, slow.T), (2, 0))
    moving = Kinematics(mean - plane.apply(jacobian, walker.mean), jacobian, jnp.concatenate([root, slow]))
    return stored((Shared(left, Walker(walker.position + step.shift, mean, reckoned)), moving))


def resample(particles: Particles, uniform: Float[Array, ""]) -> tuple[Particles, Int[Array, " particles"]]:
    """Systematic resampling, and the ancestors. It is done at every tick, and so needs no branch.

    It goes through the newborn in a row. Evenly spaced like its own points, they would all be drawn or all be missed.
    """
    drawn_by = jax.lax.stop_gradient(_SOFTNESS * particles.log_weight)
    place, block = jnp.divmod(
        resampling.systematic(drawn_by.reshape(-1, NEWBORN_EVERY).T.ravel(), uniform), len(drawn_by) // NEWBORN_EVERY
    )
    ancestors = stored(block * NEWBORN_EVERY + place)
    rest = particles._replace(log_weight=particles.log_weight - drawn_by)
    return stored(jax.tree.map(lambda a: a.at[..., ancestors].get(mode="promise_in_bounds"), rest)), ancestors


def move(particles: Particles, by: Kinematics, normal: Float[Array, "2 particles"]) -> Particles:
    """Gradients reach the noise by the draws' scores, not through the draws: a raster has no gradient to pass on."""
    mean = particles.position + by.offset[:2, None] + plane.times(by.jacobian[:2, 2:], particles.slow)
    root = by.spread[:2]
    position = stored(jax.lax.stop_gradient(mean + plane.times(root, normal)))
    change = resampling.score_term(-mean) - plane.times(resampling.score_term(root), normal)  # zero, as a value
    normal = stored(normal + plane.times(stored(plane.inverse(root)), change))
    slow = by.offset[2:, None] + plane.times(by.jacobian[2:, 2:], particles.slow) + plane.times(by.spread[2:], normal)
    score = resampling.score_term(-(normal[0] ** 2 + normal[1] ** 2) / 2 - stored(jnp.log(root[0, 0] * root[1, 1])))
    return stored(Particles(position, slow, particles.floor, particles.log_weight + score))


def summarise(particles: Particles, lost: Float[Array, ""], reckoned: Float[Array, "2"], map_error: Array) -> Summary:
    """The spatial median, which stays with the strongest hypothesis, and the spread of all of them about it."""
    weight, position = stored(jnp.exp(particles.log_weight)), particles.position
    centre = stored((weight * position).sum(1))
    for _ in range(3):  # Weiszfeld's iteration, softened by a metre
        pull = stored(weight * jax.lax.rsqrt((position[0] - centre[0]) ** 2 + (position[1] - centre[1]) ** 2 + 1))
        centre = stored((pull * position).sum(1) / pull.sum())
    off, lost = position - centre[:, None], jax.nn.sigmoid(lost)
    cov = (1 - lost) * (weight * off * off[:, None]).sum(2) + plane.isotropic(
        lost * UNKNOWN_START**2 + map_error**2 + 1e-4
    )
    probes = jnp.append(particles.floor[1 :: len(weight) // _PROBES], particles.floor[jnp.argmax(weight)])
    floor = probes[jnp.argmax(jnp.where(particles.floor == stored(probes)[:, None], weight, 0.0).sum(1))]
    return Summary(
        jnp.where(lost > 1 - 2 * _GUESSED, reckoned, centre), cov, (weight * particles.slow[:2]).sum(1), floor
    )
