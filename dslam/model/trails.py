"""What a match with an earlier passage says of the offset between the two places."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from dslam.model import plane
from dslam.model.params import TrailParams
from dslam.model.plane import Matrix, Number


def match_likelihood(
    params: TrailParams, source: Int[Array, "*batch"], score: Number, heading: Number
) -> tuple[Matrix, Number, Number]:
    """(covariance, log odds, weight) of a match that was made while walking towards `heading`.

    The likelihood of the offset d is `(1 + odds * Normal(d; 0, covariance)) ** weight`: a false match, the 1, is as
    likely anywhere. The weight stands for errors that neighbouring matches share.
    """
    scale = jnp.exp(params.noise_slope[source] * score)
    along, across = scale * params.along_noise[source], scale * params.across_noise[source]
    log_odds = jnp.log(params.odds[source]) + params.odds_slope[source] * score
    return plane.along_across(plane.direction(heading), along**2, across**2), log_odds, params.weight[source]
