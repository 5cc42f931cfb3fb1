"""What a mapped site says of a position: the places that look like what the phone sensed, and where people walk.

A fingerprint has the likelihood `(1 + Σ weight * kernel(position - place)) ** tempering`. The 1 stands for a
place that the site lacks, so evidence that fits nowhere has no pull. Kernels are Student-t with 4 degrees of freedom.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dslam.model.factor import AbstractFactor
from dslam.model.parameter import Scalar, parameter
from dslam.model.plan import cell_of
from dslam.model.plane import Number, Vector, direction
from dslam.model.tempering import renewal

NEVER = -1e4
"""A log weight that stands for none, and still adds up and differentiates."""
DIRECTIONS = 4
"""Bins of the direction of walking, within half a turn."""


class Places(NamedTuple):
    """Where somebody may be, by one piece of evidence."""

    position: Float[Array, "places 2"]
    floor: Int[Array, " places"]
    variance: Float[Array, " places"]  # the kernel's scale, squared
    log_weight: Float[Array, " places"]  # log m²


class Lookalikes(NamedTuple):
    """The places of a site that resemble one fingerprint."""

    moved: Scalar  # metres since the user's last fingerprint
    used: Bool[Array, " places"]
    position: Float[Array, "places 2"]
    floor: Int[Array, " places"]
    variance: Float[Array, " places"]  # of the place on the map
    terms: Float[Array, "places terms"]  # of its score


class SiteFactor(AbstractFactor):
    """Matches with a site's fingerprints, by `TRAIL_SOURCES`, and where people walk."""

    group = "site"

    noise: Float[Array, "3"] = parameter([1.0, 3.5, 7.0], "m, by source")
    noise_slope: Float[Array, "3"] = parameter([-0.1, -0.4, -0.2], "log ratio per unit of score, by source", "real")
    score_weights: Float[Array, "7"] = parameter([1.0] * 7, "ratio, by term of a magnetic match's score", "real")
    map_share: Float[Array, "3"] = parameter([0.3, 0.6, 0.7], "share of a place's variance, by source")
    odds: Float[Array, "3"] = parameter([350.0, 2e5, 2e4], "m², by source")
    odds_slope: Float[Array, "3"] = parameter([1.0, 1.0, 0.3], "log ratio per unit of score, by source", "real")
    sharpness: Float[Array, "3"] = parameter([2.5, 5.0, 3.0], "log ratio per unit of score, by source")
    vagueness: Float[Array, "3"] = parameter([0.8, 0.4, 0.8], "power of a place's variance, by source", "real")
    weight: Float[Array, "3"] = parameter([1.0, 1.0, 1.0], "power of the likelihood, by source")
    decorrelation: Float[Array, "3"] = parameter([3.0, 8.0, 6.0], "m, by source")
    # The error that all matches in an area share, and how far the belief takes it over.
    lasting: Float[Array, "3"] = parameter([1.5, 3.5, 4.0], "m, by source")
    lasting_slope: Float[Array, "3"] = parameter([-0.1, -0.4, -0.1], "log ratio per unit of score, by source", "real")
    reliance: Float[Array, "3"] = parameter([0.1, 1.0, 1.0], "share of a match's information, by source")
    traffic_weight: Scalar = parameter(0.04, "1/m")
    traffic_floor: Scalar = parameter(0.06, "m/m²")

    def log_likelihood(self, rows: tuple[int, Lookalikes], variable: tuple[Int[Array, " points"], Vector]) -> Number:
        """Of one fingerprint, by its index into `TRAIL_SOURCES`, at each floor and position."""
        source, found = rows
        places, _ = matched(self, source, found, scores(self, source, found))
        return tempering(self, source, found.moved) * jnp.log(1 + density(places, *variable))


def scores(params: SiteFactor, source: int, found: Lookalikes) -> Float[Array, " places"]:
    """How alike each place is. The terms of a magnetic match have learned weights."""
    return (found.terms * (params.score_weights if source == 0 else 1.0)).sum(1)


def matched(params: SiteFactor, source: int, found: Lookalikes, score: Number) -> tuple[Places, Number]:
    """The kernels of one fingerprint, and the metres of error that it shares with its neighbours.

    The differences between scores say in which place the phone is. The best says whether it is in a mapped place at
    all: where nobody has walked it is low, and all fingerprints there are off together.
    """
    best = jnp.where(found.used.any(), jnp.where(found.used, score, NEVER).max(), 0.0)
    logits = params.sharpness[source] * (score - best) - params.vagueness[source] * jnp.log(found.variance + 1)
    log_odds = jnp.log(params.odds[source]) + params.odds_slope[source] * best
    log_weight = jnp.where(found.used, log_odds + jax.nn.log_softmax(jnp.where(found.used, logits, NEVER)), NEVER)
    noise = params.noise[source] * jnp.exp(params.noise_slope[source] * score)
    places = Places(found.position, found.floor, noise**2 + params.map_share[source] * found.variance, log_weight)
    return places, params.lasting[source] * jnp.exp(params.lasting_slope[source] * best)


def tempering(params: SiteFactor, source: int, moved: Number) -> Number:
    """The exponent of a fingerprint's likelihood, `moved` metres after the last."""
    return params.weight[source] * renewal(moved / params.decorrelation[source])


class Kernels(NamedTuple):
    """`Places`, each as `peak / (1 + steepness * distance²)³`."""

    position: Float[Array, "places 2"]
    floor: Int[Array, " places"]
    peak: Float[Array, " places"]
    steepness: Float[Array, " places"]

    @staticmethod
    def of(places: Places) -> "Kernels":
        peak = jnp.exp(jnp.minimum(places.log_weight, 40.0)) / (2 * jnp.pi * places.variance)
        return Kernels(places.position, places.floor, peak, 0.25 / places.variance)

    def at(self, floor: Int[Array, " points"], position: Float[Array, "points 2"]) -> Float[Array, "places points"]:
        x, y = (position[:, axis] - self.position[:, axis, None] for axis in range(2))
        peak = jnp.where(floor == self.floor[:, None], self.peak[:, None], 0.0)
        return peak * (1 / (1 + (x**2 + y**2) * self.steepness[:, None])) ** 3


def density(places: Places, floor: Int[Array, " points"], position: Float[Array, "points 2"]) -> Number:
    """`Σ weight * kernel` at each point."""
    return Kernels.of(places).at(floor, position).sum(0)


def draw(places: Places, uniforms: Float[Array, "3 points"]) -> tuple[Int[Array, " points"], Vector]:
    """Floors and positions that follow `density`."""
    total = jnp.cumsum(jax.nn.softmax(places.log_weight))
    chosen = (total[:-1, None] <= uniforms[0] * total[-1]).sum(0)
    radius = 2 * jnp.sqrt(places.variance[chosen] * (jax.lax.rsqrt(1 - uniforms[1]) - 1))
    return places.floor[chosen], places.position[chosen] + radius[:, None] * direction(2 * jnp.pi * uniforms[2])


class TrafficGrid(NamedTuple):
    """Metres walked in each m², by direction. Cell [f, :, i, j] starts at `corner + cell * (i, j)`; the rim is 0."""

    metres: Float[Array, "floors directions nx ny"]
    floors: Int[Array, " floors"]
    corner: Float[Array, "2"]
    cell: Float[Array, ""]


def lane(heading: Number) -> Int[Array, "*batch"]:
    """The bin of a direction of walking."""
    return jnp.round(heading * DIRECTIONS / jnp.pi).astype(int) % DIRECTIONS


def traffic(grid: TrafficGrid, floor: Int[Array, " points"], position: Vector, lane: Int[Array, "*batch"]) -> Number:
    """The metres that were walked in each m², there and in that `lane`."""
    _, _, nx, ny = grid.metres.shape
    layer = ((floor == grid.floors[:, None]) * jnp.arange(1, len(grid.floors) + 1)[:, None]).sum(0) - 1
    i, j = cell_of(position, grid.corner, grid.cell, (nx, ny))
    # A floor that the site lacks is clipped to the first cell, which is on the rim.
    return jnp.take(jnp.ravel(grid.metres), ((layer * DIRECTIONS + lane) * nx + i) * ny + j, mode="clip")


def log_traffic(params: SiteFactor, metres: Number) -> Number:
    """The log weight, for each metre, of walking where there was this much `traffic`, and not where nobody has."""
    return params.traffic_weight * jnp.log(1 + metres / params.traffic_floor)
