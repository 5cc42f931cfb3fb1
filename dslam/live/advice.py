"""Adaptive sensing: whose radios are worth their power in the next tick, and who may sample more slowly.

A reading needs both radios on. So each pair is valued by the variance that a reading would take from the whole crowd,
times the chance of hearing each other, and the users who add least to the others are switched off one by one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float

from dslam.compilation import jit
from dslam.estimators.estimate import AnchorMap
from dslam.events.arrays import Floats, Ints, climb, pad, xy
from dslam.events.encounters import bluetooth_limit
from dslam.events.ticks import TICK
from dslam.live.prediction import Present
from dslam.live.stepper import Setup
from dslam.model import plane, radio
from dslam.model.params import Params

REACH = 10.0
"""Metres within which anchors count towards a user's anchor density."""
DENSE = 0.01
"""Anchors a m², as on the paper's testbed, at which they halve what a user has to gain from an encounter."""
SURE = 1.5
"""Metres of uncertainty under which a user among dense anchors may sample more slowly."""
RATES = (25, 50)
"""Hertz, for the inertial sensors."""
_PRICE = 0.7  # the worth that a radio must add in a tick, while nothing is saved up
_SAVINGS, _MOST_SAVINGS = 3.0, 30.0  # seconds of on-time a user: that lower the price by a factor e; that are kept
_STILL = 5.0  # seconds without a step


@dataclass
class Budget:
    """On-time that was allowed and not used. It is spent when encounters are worth most."""

    saved: float = 0.0
    time: float = -math.inf  # of the last advice
    saving: float = 0.0  # a second, under that advice

    def advance(self, time: float, walkers: int) -> None:
        if math.isfinite(self.time):
            self.saved += self.saving * min(time - self.time, _MOST_SAVINGS)
        self.saved, self.time = min(self.saved, _MOST_SAVINGS * walkers), time


class Outlook(NamedTuple):
    position: Float[Array, "users 2"]  # in the middle of the next tick
    cov: Float[Array, "users 2 users 2"]
    stake: Float[Array, "users"]  # how much a m² less of their variance is worth
    floor: Float[Array, "users"]


@jit
def _pairs(params: Params, outlook: Outlook, limit: Float[Array, ""]) -> Float[Array, "2 users users"]:
    """For each pair, the chance of hearing each other, and the worth of a reading."""
    position, cov, stake, floor = outlook
    flat = cov.reshape(2 * len(stake), -1)

    def of_offsets(blocks: Array) -> Array:
        between = blocks.reshape(cov.shape).transpose(0, 2, 1, 3)
        own = jnp.diagonal(between).transpose(2, 0, 1)
        return own[:, None] + own - between - between.mT

    offset, spread = position[:, None] - position, of_offsets(flat)
    reach = jnp.sqrt(plane.dot(offset, offset) + jnp.maximum(plane.trace(spread), 0.0) + 1e-6)
    # The mean of u uᵀ over where the pair may be, for the unit vector u between them.
    aim = (plane.outer(offset, offset) + spread) / reach[..., None, None] ** 2
    radial = jnp.maximum(plane.trace(plane.times(aim, spread)), 0.0)
    removed = plane.trace(plane.times(aim, of_offsets((flat * jnp.repeat(stake, 2)) @ flat)))
    curve = params.bluetooth.curve
    steepness = radio.steepness(curve, reach)
    scatter = jnp.sqrt(curve.noise**2 + steepness**2 * radial)
    chance = radio.heard(curve._replace(noise=scatter), reach, limit)
    chance *= (floor[:, None] == floor) & ~jnp.eye(len(stake), dtype=bool)
    # The root, as readings overlap in what they say: several slight ones beat one that looks as large as their sum.
    return jnp.stack([chance, jnp.sqrt(jnp.maximum(removed, 0.0)) * jnp.abs(steepness) / scatter])


def anchor_density(anchors: AnchorMap, position: Floats, floor: Ints) -> Floats:
    """Of the anchors that were given or seen twice."""
    sound = np.asarray(anchors.used) & (np.asarray(anchors.sightings) != 1)
    near = ((position[:, None] - np.asarray(anchors.position)[sound]) ** 2).sum(-1) < REACH**2
    return (near & (floor[:, None] == np.asarray(anchors.floor)[sound])).sum(1) / (np.pi * REACH**2)


def choose(worth: Floats, price: float, most: float) -> np.ndarray:
    """At most `most` users, each of whom adds `price` or more to the worth of the pairs among them."""
    on, adds = np.ones(len(worth), bool), worth.sum(1)
    while on.any() and (adds[least := np.where(on, adds, np.inf).argmin()] < price or on.sum() > most):
        on[least], adds = False, adds - worth[least]
    return on


def advise(
    setup: Setup, now: Present, cross: Floats, anchors: AnchorMap, budget: Budget, clock: float, duty: float
) -> pl.DataFrame:
    """`cross` [users, 2, users, 2] is the covariance between the users, as far as the filter keeps it."""
    user, t, floor, position, cov = now.rows
    walks = now.walks
    count = len(now.rows.t)
    uncertainty = np.sqrt(np.trace(cov, axis1=1, axis2=2))
    density = anchor_density(anchors, position, floor)
    row = walks.row(user, np.full(count, np.finfo(float).max))
    moving = clock - t < _STILL
    velocity = walks.length[row] * np.exp(1j * walks.heading[row]) / np.maximum(walks.period[row], 0.3)
    ahead = xy(velocity * np.where(clock - t < TICK, clock - t + TICK / 2, 0.0))
    here = np.where(moving, 1.0, np.maximum(_STILL / np.maximum(clock - t, _STILL), 0.1) ** 2)  # or they may have left
    size = climb(count, *setup.method.live_users)
    full = np.zeros((size, 2, size, 2))
    full[:count, :, :count] = cross
    full[np.arange(count), :, np.arange(count)] = cov
    stake = here / (2 * np.maximum(uncertainty, 0.5) * (1 + density / DENSE))
    outlook = Outlook._make([pad(position + ahead, size), full, pad(stake, size), pad(floor.astype(float), size)])
    chance, worth = np.asarray(_pairs(setup.bare, outlook, bluetooth_limit(setup.settings.bluetooth_cutoff)))
    chance = chance[:count, :count] * here

    walkers = max(int(moving.sum()), 1)
    budget.advance(clock, walkers)
    price = _PRICE * math.exp(-max(budget.saved, 0.0) / (_SAVINGS * walkers))
    most = duty * walkers + budget.saved / TICK
    on = choose(chance * here[:, None] * worth[:count, :count], price, most) | (duty >= 1)
    budget.saving = duty * moving.sum().item() - on.sum().item()
    calm = (density >= DENSE) & (uncertainty < SURE)
    columns = {"user": pl.Series([walks.names[u] for u in user], dtype=pl.String), "bluetooth": on}
    # WiFi scans also find trail anchors, for which nobody else need be near.
    columns["wifi"] = on | (moving & ~calm & (setup.settings.trails in ("all", "wifi")))
    columns["inertial_rate"] = np.where(calm | ~moving, *RATES)
    reasons = {"uncertainty": uncertainty, "anchor_density": density, "encounter_chance": 1 - (1 - chance).prod(1)}
    return pl.DataFrame(columns | reasons)
