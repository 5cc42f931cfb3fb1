"""What other passages say of a walk: a match ties two places, and a straight leg follows the building's axes."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dslam.model import plane
from dslam.model.factor import AbstractFactor
from dslam.model.parameter import Scalar, parameter
from dslam.model.plane import Matrix, Number, Vector

TRAIL_SOURCES = ("magnetic", "wifi", "beacons")
SCORE_TERMS = ("vertical", "level", "vertical mean", "level mean", "shape", "turn", "constant", "support")
"""What the score of a magnetic match is a sum of. Those of other matches have the first term alone."""


class Match(NamedTuple):
    """What says that a user is where somebody was."""

    source: Int[Array, "*batch"]
    terms: Float[Array, "*batch terms"]  # of its score
    heading: Number
    share: Number  # of its fingerprint's evidence


class TrailFactor(AbstractFactor):
    """Matches with earlier passages. Entries by source follow `TRAIL_SOURCES`."""

    group = "trails"

    along_noise: Float[Array, "3"] = parameter([1.3, 4.0, 5.0], "m, by source")
    across_noise: Float[Array, "3"] = parameter([0.9, 3.0, 5.0], "m, by source")
    noise_slope: Float[Array, "3"] = parameter([0.0, 0.0, 0.0], "log ratio per unit of score, by source", "real", 0.3)
    odds: Float[Array, "3"] = parameter([100.0, 2000.0, 500.0], "m², by source", scale=2.0)
    odds_slope: Float[Array, "3"] = parameter([4.0, 1.0, 1.0], "log ratio per unit of score, by source", "real")
    weight: Float[Array, "3"] = parameter([0.7, 0.5, 0.5], "share of a match that is news, by source", "probability")
    # Those of `CorridorFactor`
    corridor_noise: Scalar = parameter(0.04, "rad")
    corridor_sway: Scalar = parameter(0.4, "m")
    corridor_share: Scalar = parameter(0.8, "share of legs", "probability")
    score_weights: Float[Array, "8"] = parameter([1.0] * 8, "ratio, by term of a magnetic match's score", "real", 0.4)

    def log_likelihood(self, rows: Match, variable: Vector) -> Number:
        """Of the offset between the two places, against a false match."""
        score = match_score(self, rows.source, rows.terms)
        cov, log_odds, weight = match_likelihood(self, rows.source, score, rows.heading)
        return weight * rows.share * jnp.logaddexp(0.0, log_tie(variable, cov, log_odds))


class CorridorFactor(AbstractFactor):
    """A `share` of the straight legs follow one of two axes at right angles. The others may point anywhere."""

    noise: Scalar
    sway: Scalar
    share: Scalar

    @classmethod
    def of(cls, params: Any) -> Self:
        """Its parameters are stored with the trails'."""
        return cls(params.trails.corridor_noise, params.trails.corridor_sway, params.trails.corridor_share)

    def log_likelihood(self, rows: Number, variable: Number) -> Number:
        """Of legs with the lengths `rows`, at the angle `variable` to an axis, against a building without axes."""
        return jnp.log1p(-self.share) + jnp.logaddexp(0.0, leg_likelihood(self, variable, rows, 0.0)[2])


def match_score(params: TrailFactor, source: Int[Array, "*batch"], terms: Float[Array, "*batch terms"]) -> Number:
    """How good a match looks, from -2 to 2. The terms of a magnetic one have learned weights."""
    return 2 * jnp.tanh((jnp.where(source[..., None] == 0, params.score_weights, 1.0) * terms).sum(-1) / 8)


def log_tie(offset: Vector, cov: Matrix, log_odds: Number) -> Number:
    """The log odds that two points, this far apart, are one place. Matches and sightings both ask that."""
    return log_odds + plane.log_normal(offset, cov)


def match_likelihood(
    params: TrailFactor, source: Int[Array, "*batch"], score: Number, heading: Number
) -> tuple[Matrix, Number, Number]:
    """(covariance, log odds, weight) of a match that was made while walking towards `heading`.

    The likelihood of the offset d is `(1 + odds * Normal(d; 0, covariance)) ** weight`: a false match, the 1, is as
    likely anywhere. The weight stands for errors that neighbouring matches share.
    """
    scale = jnp.exp(params.noise_slope[source] * score)
    along = scale * params.along_noise[source]
    across = scale * params.across_noise[source]
    log_odds = jnp.log(params.odds[source]) + params.odds_slope[source] * score
    return plane.along_across(plane.direction(heading), along**2, across**2), log_odds, params.weight[source]


def leg_likelihood(
    params: CorridorFactor, angle: Number, length: Number, uncertainty: Number | float
) -> tuple[Number, Number, Number]:
    """(angle off the nearest axis, its variance if the leg follows that axis, the log odds that it does).

    `angle` is a straight leg's direction less that of one axis, and `uncertainty` the variance with which it is known.
    """
    off = (angle + jnp.pi / 4) % (jnp.pi / 2) - jnp.pi / 4
    variance = params.noise**2 + (params.sway / length) ** 2 + uncertainty
    log_ratio = plane.log_normal_1d(off, variance) + jnp.log(jnp.pi / 2)
    return off, variance, jnp.log(params.share) - jnp.log1p(-params.share) + log_ratio
