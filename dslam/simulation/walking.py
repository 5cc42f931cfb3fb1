"""True walks, and the steps that phones measure of them.

The motion model says: true step = gain * (corrected measured step + noise). So measured lengths are drawn first and
decide how far a user gets, while the route decides the direction and so the measured heading.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from dslam.events.arrays import Floats, Ints, Points
from dslam.events.blocks import in_blocks
from dslam.model import motion
from dslam.model.motion import OdometryFactor
from dslam.simulation.building import Building, Route, draw_route
from dslam.simulation.scenario import Scenario

_MEAN_PAUSE = 15.0  # seconds


@dataclass(frozen=True)
class Crowd:
    """Arrays of [users, steps], or of [users, steps + 1] where the start comes first."""

    t: Floats  # with the start
    position: Points  # with the start
    length: Floats
    heading: Floats
    set_off: Floats  # when each step began
    travelled: Floats  # along the route, with the start
    routes: list[Route]

    def present(self, t: Floats) -> np.ndarray:
        """[users, times]: whether each user is in the building."""
        return (self.t[:, :1] <= t) & (t <= self.t[:, -1:])

    def at(self, user: Ints | int, t: Floats) -> Points:
        """True positions, for times at which the users are present."""
        span, times, places = self._timeline
        return np.interp(user * span + t, times, places)

    def sighting_times(self, user: int) -> Floats:
        """When the user reaches the sightings of their route, as far as they get."""
        travelled = self.travelled[user]
        where = self.routes[user].sighted_at
        where = where[where < travelled[-1]]
        step = np.searchsorted(travelled, where, side="right") - 1
        share = (where - travelled[step]) / (travelled[step + 1] - travelled[step])
        return self.set_off[user, step] + share * (self.t[user, step + 1] - self.set_off[user, step])

    @cached_property
    def _timeline(self) -> tuple[float, Floats, Points]:
        """Everybody's walks one after the other on one axis of time, with both ends of each step."""
        span = self.t.max() + 1
        times = self.t.repeat(2, 1)[:, :-1]
        times[:, 1::2] = self.set_off
        times += span * np.arange(len(times))[:, None]
        return span, times.ravel(), self.position.repeat(2, 1)[:, :-1].ravel()


@in_blocks(8192, jax.jit)
def _moves(params: OdometryFactor, length: Array, period: Array, turn: Array) -> tuple[Float[Array, "rows"], ...]:
    """The corrected length, the standard deviations along and across the step, and its `Drift`, likewise."""
    move = motion.move(params, motion.Steps(length, jnp.full_like(length, -params.heading_offset), period, turn))
    *variances, kept = motion.drift(params, move.distance, move.drift)
    return move.distance, *map(jnp.sqrt, [move.noise[:, 0, 0], move.noise[:, 1, 1], *variances]), kept


def _move_scales(params: OdometryFactor, length: Floats, period: Floats, turn: Floats) -> Floats:
    return np.reshape(_moves(params, length.ravel(), period.ravel(), turn.ravel()), (6, *length.shape))


def _timing(scenario: Scenario, rng: Generator) -> tuple[Floats, Floats]:
    """The times of the start and of each step's end, in whole milliseconds, and when each step began."""
    shape = scenario.users, scenario.steps_each
    moving = scenario.step_period * np.exp(rng.normal(0, 0.06, (shape[0], 1)) + rng.normal(0, 0.03, shape))
    waiting = scenario.step_period * scenario.still / (1 - scenario.still)  # seconds a step, on average
    chance = min(waiting / _MEAN_PAUSE, 1.0)
    pause = (rng.random(shape) < chance) * rng.exponential(max(waiting, _MEAN_PAUSE), shape)
    t = np.hstack([rng.uniform(0, scenario.join_window, (shape[0], 1)), moving + pause]).cumsum(1).round(3)
    return t, t[:, :-1] + pause


def _stride_scale(params: OdometryFactor, drift: Floats, rng: Generator) -> Floats:
    """The length of the gain."""
    own = rng.normal(0, float(params.stride_bias), (len(drift), 1))
    first = np.maximum(1 + own + rng.normal(0, float(params.shared_stride_bias)), 0.1)
    return first * np.exp(rng.normal(0, drift).cumsum(1))


def _heading_bias(params: OdometryFactor, period: Floats, drift: Floats, kept: Floats, rng: Generator) -> Floats:
    """The angle of the gain."""
    users = len(drift)
    bias = rng.normal(0, float(params.heading_bias), users) + rng.normal(0, float(params.shared_heading_bias))
    change = rng.normal(0, drift) + rng.normal(0, float(params.gyro_bias), (users, 1)) * period
    biases = np.empty_like(drift)
    for step in range(drift.shape[1]):
        biases[:, step] = bias = kept[:, step] * bias + change[:, step]
    return biases


def walk(scenario: Scenario, params: OdometryFactor, building: Building, rng: Generator) -> Crowd:
    t, set_off = _timing(scenario, rng)
    period = np.diff(t)
    spread = rng.normal(0, 0.03, (scenario.users, 1)) + rng.normal(0, 0.05, period.shape)
    length = scenario.step_length * np.exp(spread)
    distance, along, across, stretch, *_ = _move_scales(params, length, period, 0 * length)
    noisy = rng.normal(distance, along) + 1j * rng.normal(0, across)
    advance = _stride_scale(params, stretch, rng) * np.abs(noisy)
    travelled = np.pad(advance, ((0, 0), (1, 0))).cumsum(1)

    streams = rng.spawn(scenario.users)
    routes = [draw_route(building, s[-1], scenario, own) for s, own in zip(travelled, streams, strict=True)]
    position = np.array([np.interp(s, way.distance, way.points) for way, s in zip(routes, travelled, strict=True)])
    step = np.diff(position)
    # A step round a corner is shorter than the route, and is measured as such.
    exponent = float(params.stride_exponent)
    length *= np.clip(np.abs(step) / advance, 1e-3, 1) ** (1 / max(exponent, 0.2))

    unbiased = step / noisy
    turn = np.pad(np.abs(np.angle(unbiased[:, 1:] * unbiased[:, :-1].conj())), ((0, 0), (1, 0)))
    drift, kept = _move_scales(params, length, period, turn)[4:]
    bias = _heading_bias(params, period, drift, kept, rng)
    heading = np.angle(unbiased * np.exp(-1j * (bias + float(params.heading_offset))))
    return Crowd(t, position, length, heading, set_off, travelled, routes)
