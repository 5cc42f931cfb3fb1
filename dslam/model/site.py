"""What a mapped site says of a position: the places that look like what the phone sensed, and where people walk.

A fingerprint has the likelihood `(background + Σ weight * kernel(position - place)) ** tempering`, against a place that
nobody has mapped. There the background is 1, so the site has no pull. Kernels are Student-t with 4 degrees of freedom.
For a scan they stand for the likelihood of `radio_map`, and for a magnetic fingerprint they are its best matches.
"""

from typing import Any, NamedTuple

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
MAPPED = DIRECTIONS
"""A further layer of the traffic: 1 where the site is mapped, which fades to 0."""
_SUREST = 8.0  # log odds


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
    spread: Float[Array, " places"]  # variance of the part of a scan's likelihood that it stands for
    apart: Float[Array, " places"]  # metres from the nearest mapped scan
    terms: Float[Array, "places terms"]  # of its score; for a scan its log odds against all unmapped places


class SiteFactor(AbstractFactor):
    """Matches with a site's fingerprints, by `TRAIL_SOURCES`, and where people walk."""

    group = "site"

    noise: Float[Array, "3"] = parameter([1.0, 1.5, 2.0], "m, by source")
    noise_slope: Float[Array, "3"] = parameter([-0.1, 0, 0], "log ratio per unit of score, by source", "real", 0.2)
    score_weights: Float[Array, "7"] = parameter([1.0] * 7, "ratio, by term of a magnetic match's score", "real", 0.4)
    map_share: Float[Array, "3"] = parameter([0.3, 0.5, 0.5], "share of a place's variance, by source")
    odds: Float[Array, "3"] = parameter([350.0, 500.0, 500.0], "m², by source", scale=2.0)
    odds_slope: Float[Array, "3"] = parameter([1.0] * 3, "log ratio per unit of score, by source", "real", 0.4)
    sharpness: Float[Array, "3"] = parameter([2.5, 1.0, 1.0], "log ratio per unit of score, by source", scale=0.5)
    vagueness: Float[Array, "3"] = parameter([0.8, 0, 0], "power of a place's variance, by source", "real", 0.5)
    background: Float[Array, "3"] = parameter(
        [0.8, 0.1, 0.5], "chance that a mapped place does not look like itself, by source", "probability", 2.0
    )
    weight: Float[Array, "3"] = parameter([1.0, 1.0, 1.0], "power of the likelihood, by source")
    decorrelation: Float[Array, "3"] = parameter([3.0, 6.0, 6.0], "m, by source")
    # The error that all matches in an area share, and how far the belief takes it over.
    lasting: Float[Array, "3"] = parameter([1.5, 1.5, 2.0], "m, by source")
    lasting_slope: Float[Array, "3"] = parameter([-0.1, 0, 0], "log ratio per unit of score, by source", "real", 0.2)
    lasting_share: Float[Array, "3"] = parameter([0.3] * 3, "share of the places' variance, by source")
    extrapolation: Scalar = parameter(0.7, "share of the places' distance from the mapped scans")
    reliance: Float[Array, "3"] = parameter([0.1, 1.0, 1.0], "share of a match's information, by source")
    overlap: Float[Array, "3"] = parameter(
        [0.3, 1.0, 1.0], "share of that variance at which a belief gains half, by source"
    )
    astray: Float[Array, "3"] = parameter([1e-3, 0.03, 0.01], "share of its squared distance that adds to the belief's")
    traffic_weight: Scalar = parameter(0.04, "1/m")
    traffic_floor: Scalar = parameter(0.06, "m/m²")
    # For a scan with no walk around it
    nearness: Scalar = parameter(1.2, "m from the mapped scans, within which it mostly is")
    unmapped: Scalar = parameter(0.5, "odds that it is nowhere near them")
    scan_inflation: Scalar = parameter(1.0, "ratio of covariances")

    def log_likelihood(
        self, rows: tuple[int, Lookalikes, "TrafficGrid"], variable: tuple[Int[Array, " points"], Vector]
    ) -> Number:
        """Of one fingerprint, by its index into `TRAIL_SOURCES`, at each floor and position."""
        source, found, grid = rows
        places, _ = matched(self, source, found)
        flat = background(self, source, found, traffic(grid, *variable, MAPPED))
        return tempering(self, source, found.moved) * jnp.log(flat + kernels(places, *variable).sum(0))


def matched(params: SiteFactor, source: int, found: Lookalikes) -> tuple[Places, Number]:
    """The kernels of one fingerprint, and the metres of error that it shares with its neighbours.

    The differences between scores say in which place the phone is. The best says whether it is in a mapped place at
    all; for a scan that is their sum.
    """
    score = (found.terms * (params.score_weights if source == 0 else 1.0)).sum(1)
    score = jnp.where(found.used, score, -_SUREST * 4)
    best = _SUREST * jnp.tanh(jax.nn.logsumexp(score) / _SUREST) if source else score.max()
    best = jnp.where(found.used.any(), best, 0.0)
    logits = params.sharpness[source] * (score - best) - params.vagueness[source] * jnp.log(found.variance + 1)
    log_odds = jnp.log(params.odds[source]) + params.odds_slope[source] * best
    log_weight = jnp.where(found.used, log_odds + jax.nn.log_softmax(jnp.where(found.used, logits, NEVER)), NEVER)
    noise = params.noise[source] * jnp.exp(params.noise_slope[source] * (best if source else score))
    variance = noise**2 + params.map_share[source] * found.variance + found.spread
    doubts = params.lasting_share[source] * (found.variance + found.spread) + (params.extrapolation * found.apart) ** 2
    lasting = params.lasting[source] * jnp.exp(params.lasting_slope[source] * best)
    shared = jnp.sqrt(lasting**2 + (jax.nn.softmax(log_weight) * doubts).sum())
    return Places(found.position, found.floor, variance, log_weight), shared


def background(params: SiteFactor, source: int, found: Lookalikes, is_mapped: Number) -> Number:
    """A fingerprint's likelihood far from all of its places. One that has none says nothing."""
    return 1 - found.used.any() * is_mapped * (1 - params.background[source])


def tempering(params: SiteFactor, source: int, moved: Number) -> Number:
    """The exponent of a fingerprint's likelihood, `moved` metres after the last."""
    return params.weight[source] * renewal(moved / params.decorrelation[source])


def kernels(places: Places, floor: Int[Array, " points"], position: Vector) -> Float[Array, "places points"]:
    """`weight * kernel` of each place at each point."""
    x, y = (position[:, axis] - places.position[:, axis, None] for axis in range(2))
    peak = jnp.exp(jnp.minimum(places.log_weight, 40.0)) / (2 * jnp.pi * places.variance)
    peak = jnp.where(floor == places.floor[:, None], peak[:, None], 0.0)
    return peak * (1 / (1 + (x**2 + y**2) * (0.25 / places.variance)[:, None])) ** 3


def draw(places: Places, uniforms: Float[Array, "3 points"]) -> tuple[Int[Array, " points"], Vector]:
    """Floors and positions that follow the sum of the `kernels`."""
    total = jnp.cumsum(jax.nn.softmax(places.log_weight))
    chosen = (total[:-1, None] <= uniforms[0] * total[-1]).sum(0)
    radius = 2 * jnp.sqrt(places.variance[chosen] * (jax.lax.rsqrt(1 - uniforms[1]) - 1))
    return places.floor[chosen], places.position[chosen] + radius[:, None] * direction(2 * jnp.pi * uniforms[2])


class TrafficGrid(NamedTuple):
    """Metres walked in each m², by direction. Cell [f, :, i, j] starts at `corner + cell * (i, j)`; the rim is 0."""

    metres: Float[Array, "floors layers nx ny"]
    floors: Int[Array, " floors"]
    corner: Float[Array, "2"]
    cell: Float[Array, ""]


def lane(heading: Number) -> Int[Array, "*batch"]:
    """The bin of a direction of walking."""
    return jnp.round(heading * DIRECTIONS / jnp.pi).astype(int) % DIRECTIONS


def traffic(grid: TrafficGrid, floor: Int[Array, " points"], position: Vector, lane: Any) -> Number:
    """The metres that were walked in each m², there and in that `lane`."""
    _, _, nx, ny = grid.metres.shape
    layer = ((floor == grid.floors[:, None]) * jnp.arange(1, len(grid.floors) + 1)[:, None]).sum(0) - 1
    i, j = cell_of(position, grid.corner, grid.cell, (nx, ny))
    # A floor that the site lacks is clipped to the first cell, which is on the rim.
    return jnp.take(jnp.ravel(grid.metres), ((layer * (MAPPED + 1) + lane) * nx + i) * ny + j, mode="clip")


def log_traffic(params: SiteFactor, metres: Number) -> Number:
    """The log weight, for each metre, of walking where there was this much `traffic`, and not where nobody has."""
    return params.traffic_weight * jnp.log(1 + metres / params.traffic_floor)
