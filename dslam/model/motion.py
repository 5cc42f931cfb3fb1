"""The odometry factor. It touches a user's position and gain before and after a move, and their gyroscope's bias.

A user's true step is the measured one, corrected by the stride model and heading offset, times a *gain*, plus noise.
The gain is the complex number `stride scale * exp(i * heading bias)`. Position is linear in it, so a Gaussian over
(position, gain) needs no linearisation however far the heading has drifted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dslam.model import plane
from dslam.model.factor import AbstractFactor
from dslam.model.parameter import Scalar, parameter
from dslam.model.plane import Matrix, Number, Vector

TYPICAL_LENGTH = 0.7
TYPICAL_PERIOD = 0.55
PERIOD_RANGE = (0.3, 1.0)  # outside it a period is a pause or an odometer's rate, not a cadence

SIZE = 5
"""A walker's state is (x, y, gain's real part, gain's imaginary part, gyroscope bias)."""
POSITION, GAIN, RATE = slice(0, 2), slice(2, 4), 4


class Steps(NamedTuple):
    """Measured steps. A row of zeros is no step, and serves as padding."""

    length: Number
    heading: Number
    period: Number  # seconds since the step before
    turn: Number  # size of the change of heading since the step before
    # This step's own errors, beyond the parameters' noise
    sigma_along: Number | None = None
    sigma_across: Number | None = None
    sigma_turn: Number | None = None  # of the heading, for this step and all later ones


class Move(NamedTuple):
    """One corrected step. The fields add up, so a sum of moves is a move."""

    shift: Vector
    noise: Matrix
    distance: Number
    duration: Number
    drift: Number  # variance that the heading bias gains


class Pose(NamedTuple):
    """What a step changes, and the gyroscope's bias."""

    position: Vector
    log_stride: Number
    heading_bias: Number
    gyro_bias: Number


class OdometryFactor(AbstractFactor):
    """How measured steps relate to true ones. Noise is per metre walked, so the step rate does not matter."""

    group = "motion"

    # The stride model and the heading offset: corrections common to everybody.
    stride_scale: Scalar = parameter(1.0, "ratio", scale=0.03)
    stride_exponent: Scalar = parameter(1.0, "power of the measured length", "real", 0.1)
    cadence_exponent: Scalar = parameter(0.0, "power of the step period", "real", 0.05)
    heading_offset: Scalar = parameter(0.0, "rad", "real", 0.03)
    # Fresh noise at each step.
    length_noise: Scalar = parameter(0.07, "m/√m")
    heading_noise: Scalar = parameter(0.08, "rad·√m")
    # Standard deviations of each user's slow errors at their start, and of the part that a recording's users share.
    start_noise: Scalar = parameter(0.1, "m")
    heading_bias: Scalar = parameter(0.08, "rad")
    stride_bias: Scalar = parameter(0.07, "ratio")
    gyro_bias: Scalar = parameter(1e-4, "rad/s")
    shared_heading_bias: Scalar = parameter(0.01, "rad")
    shared_stride_bias: Scalar = parameter(0.01, "ratio")
    # How the slow errors wander. A compass pulls the heading error back to zero; a gyroscope does not.
    heading_drift: Scalar = parameter(0.006, "rad/√m")
    time_drift: Scalar = parameter(0.001, "rad/√s")
    turn_drift: Scalar = parameter(0.003, "rad/√rad")
    stride_drift: Scalar = parameter(0.001, "ratio/√m")
    heading_reversion: Scalar = parameter(1e-4, "1/m")

    def log_likelihood(self, rows: Steps, variable: tuple[Pose, Pose]) -> Number:
        """Of a step between two poses: the gain wanders, and then carries the step."""
        before, after = variable
        step = move(self, rows)
        wander = drift(self, step.distance, step.drift)
        undo = jnp.exp(-after.log_stride)[..., None] * plane.direction(-after.heading_bias)
        turned = after.heading_bias - wander.kept * before.heading_bias - before.gyro_bias * step.duration
        return (
            plane.log_normal(plane.multiply(undo, after.position - before.position) - step.shift, step.noise)
            + plane.log_normal_1d(after.log_stride - before.log_stride, wander.stride_variance)
            + plane.log_normal_1d(turned, wander.heading_variance)
        )


def stride(params: OdometryFactor, length: Number, period: Number) -> Number:
    """The stride model: a power law in the measured length and the step period."""
    relative = jnp.maximum(jnp.abs(length), 1e-6) / TYPICAL_LENGTH
    cadence = jnp.clip(period, *PERIOD_RANGE) / TYPICAL_PERIOD
    return params.stride_scale * length * relative ** (params.stride_exponent - 1) * cadence**params.cadence_exponent


def move(params: OdometryFactor, steps: Steps) -> Move:
    """Correct measured steps, and map the noise of (length, heading) into (x, y)."""
    length = stride(params, steps.length, steps.period)
    unit = plane.direction(steps.heading + params.heading_offset)
    distance = jnp.abs(length)
    own = steps.sigma_along, steps.sigma_across, steps.sigma_turn
    along, across, turn = (0.0 if sigma is None else sigma**2 for sigma in own)
    along = along + params.length_noise**2 * distance
    across = across + params.heading_noise**2 * distance
    turn += params.heading_drift**2 * distance + params.time_drift**2 * steps.period + params.turn_drift**2 * steps.turn
    return Move(length[..., None] * unit, plane.along_across(unit, along, across), distance, steps.period, turn)


class Drift(NamedTuple):
    """Over a move, the log stride scale gains Gaussian noise. So does the heading bias, once it has been multiplied by
    `kept`, and it also turns at the rate of the gyroscope's bias."""

    stride_variance: Number
    heading_variance: Number
    kept: Number


def drift(params: OdometryFactor, distance: Number, heading_variance: Number) -> Drift:
    """How the gain wanders over a move with this `distance` and `drift`."""
    return Drift(params.stride_drift**2 * distance, heading_variance, jnp.exp(-params.heading_reversion * distance))


def start(params: OdometryFactor, position: Float[Array, "2"], sigma: Float[Array, ""]) -> tuple[Array, Array]:
    """Mean [5] and covariance [5, 5] of a walker at their start, without the errors that all users share."""
    # The exact moments of a gain whose angle and length are independent Gaussians
    angle, length = params.heading_bias**2, params.stride_bias**2
    lost = -jnp.expm1(-angle)
    along = length * (1 - lost) + (1 + length) * lost**2 / 2
    across = -(1 + length) * jnp.expm1(-2 * angle) / 2
    variance = sigma**2 + params.start_noise**2
    variances = jnp.stack([variance, variance, along, across, params.gyro_bias**2])
    return jnp.append(position, jnp.array([jnp.exp(-angle / 2), 0.0, 0.0])), jnp.diag(variances)


def shared_variance(params: OdometryFactor) -> Float[Array, "2"]:
    """Variance of the part of the gain that all users of a recording share."""
    return jnp.stack([params.shared_stride_bias**2, params.shared_heading_bias**2])


def lone_start(params: OdometryFactor, position: Float[Array, "2"], sigma: Float[Array, ""]) -> tuple[Array, Array]:
    """`start` for estimators that keep users apart, and so count the shared errors as each user's own."""
    mean, cov = start(params, position, sigma)
    return mean, cov.at[GAIN, GAIN].add(jnp.diag(shared_variance(params)))


class Transition(NamedTuple):
    """The next state has this mean; its error is `jacobian` times the last error, plus noise."""

    mean: Float[Array, "5"]
    jacobian: Float[Array, "5 5"]
    noise: Float[Array, "5 5"]


def transition(params: OdometryFactor, mean: Float[Array, "5"], cov: Float[Array, "5 5"], step: Move) -> Transition:
    """One walker makes one move: the gain wanders, then carries the step."""
    gain, rate = mean[GAIN], mean[RATE]
    second = cov[GAIN, GAIN] + plane.outer(gain, gain)
    turned = plane.matrix(second[1, 1], -second[0, 1], -second[0, 1], second[0, 0])

    # A random turn shortens the mean gain and spreads it; these are the exact moments.
    stride_variance, heading_variance, kept = drift(params, step.distance, step.drift)
    lost = -jnp.expm1(-heading_variance)
    wander = -jnp.expm1(-2 * heading_variance) / 2 * turned + (lost**2 / 2 + stride_variance) * second
    spin = jnp.exp(-heading_variance / 2) * plane.rotation(plane.direction(rate * step.duration))
    by_gain = spin * jnp.stack([1.0, kept])[:, None]
    new_gain = plane.apply(by_gain, gain)
    by_rate = step.duration * jnp.stack([-new_gain[1], new_gain[0]])
    new_gain = new_gain.at[0].add((1 - kept**2) * second[1, 1] / 2)  # reversion turns the gain towards zero

    # Spin and reversion are linearised, which over hours would stretch the gain without end. No turn changes its power.
    slow = jnp.concatenate([by_gain, by_rate[:, None]], 1)
    power = plane.trace(second) + 1e-12
    stretched = (plane.times(slow, cov[2:, 2:]) * slow).sum() + plane.dot(new_gain, new_gain) + 1e-12
    shrink = jnp.sqrt((1 - lost) * power / stretched + 1e-12)
    new_gain = shrink * new_gain
    from_state = jnp.pad(shrink * slow, ((0, 0), (2, 0)))

    # [shift; identity] takes the new gain to (change of position, gain).
    carry = jnp.concatenate([plane.rotation(step.shift), jnp.eye(2), jnp.zeros((1, 2))])
    unchanged = jnp.array([1.0, 1.0, 0.0, 0.0, 1.0])
    fresh = plane.sandwich(plane.rotation(gain), step.noise)
    fresh += plane.isotropic(plane.trace(cov[GAIN, GAIN]) * plane.trace(step.noise) / 2)
    return Transition(
        unchanged * mean + plane.apply(carry, new_gain),
        jnp.diag(unchanged) + plane.times(carry, from_state),
        plane.sandwich(carry, wander) + jnp.pad(fresh, (0, 3)),
    )


def predict(
    params: OdometryFactor, mean: Float[Array, "5"], cov: Float[Array, "5 5"], step: Move
) -> tuple[Array, Array]:
    """Mean [5] and covariance [5, 5] of one walker after one move."""
    mean, jacobian, noise = transition(params, mean, cov, step)
    return mean, plane.sandwich(jacobian, cov) + noise


class Walker(NamedTuple):
    """Somebody under dead reckoning."""

    position: Float[Array, "*users 2"]  # the plain sum of the steps
    mean: Float[Array, "*users 5"]
    cov: Float[Array, "*users 5 5"]

    @property
    def spread(self) -> Float[Array, "*users 2 2"]:
        """An uncertain heading pulls the model's mean inside the plain sum, so the spread is taken about the sum."""
        inside = self.position - self.mean[..., :2]
        return self.cov[..., :2, :2] + plane.outer(inside, inside)


def set_off(params: OdometryFactor, position: Float[Array, "2"], sigma: Float[Array, ""]) -> Walker:
    return Walker(position, *lone_start(params, position, sigma))


def reckon(params: OdometryFactor, walker: Walker, step: Move) -> Walker:
    return Walker(walker.position + step.shift, *predict(params, walker.mean, walker.cov, step))
