"""The model's JAX functions, as the search calls them: from NumPy, on any number of rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dslam.compilation import jit
from dslam.events.blocks import in_blocks
from dslam.model import anchors, motion, plane, radio, trails
from dslam.model.anchors import SightingFactor
from dslam.model.factor import Factor
from dslam.model.motion import OdometryFactor
from dslam.model.params import Params
from dslam.model.trails import TrailFactor


@in_blocks(4096)
def moves(params: OdometryFactor, *steps: Array) -> tuple:
    """The fields of a `Move`, with those of its `Drift` in place of the last."""
    move = motion.move(params, motion.Steps(*steps))
    return *move[:-1], *motion.drift(params, move.distance, move.drift)


@in_blocks(2048)
def readings(params: Params, source: Array, bias: Array, distance: Array, annealing: Array, *rows: Array) -> tuple:
    """For the expected reading: the log likelihood's gradient, a weight to reweight by, and its own derivatives by
    the distance and the site's slope.

    `bias` [rows, 2] is as for `radio.at_site`, and `annealing` is variance of the distance that counts as noise.
    """
    reading, limit, moved, elapsed, change = radio.Reading(*rows)
    curve = radio.at_site(radio.after(radio.curves(params, source), change), *bias.T)
    # The curve is steepest up close, and the truth may lie anywhere between the estimate and what the reading implies.
    between = (distance + radio.implied_distance(curve, reading)) / 2
    curve = radio.blurred(curve, radio.steepness(curve, between) ** 2 * annealing)
    pull, weight = radio.pull(curve, reading, distance, limit)
    exponent = params.smooth.reading_weight[source] * radio.tempering(curve, moved, elapsed)
    return exponent * pull, exponent * weight, radio.steepness(curve, distance), radio.leverage(curve, distance)


@in_blocks(2048)
def ties(_: None, offset: Array, cov: Array, log_odds: Array) -> tuple:
    """The probability that two points are one place, and a square root of the information if they are."""
    return jax.nn.sigmoid(trails.log_tie(offset, cov, log_odds)), plane.cholesky(plane.inverse(cov))


@in_blocks(2048)
def matches(params: TrailFactor, source: Array, terms: Array, heading: Array) -> tuple:
    return trails.match_likelihood(params, source, trails.match_score(params, source, terms), heading)


@in_blocks(512)
def factor(factor: Factor, variable: Array, variance: Array, *columns: Array) -> tuple:
    """The reweighted residual and its Jacobian. The columns are in the order of their names."""
    rows = dict(zip(sorted((*factor.measured, *factor.given)), columns, strict=True))
    residual, jacobian = factor.linearise(rows, variable)
    spread = variance * (jacobian**2).sum((1, 2)) / residual.shape[1]
    chance = jax.nn.softmax(factor.log_components(residual, spread))
    root = jnp.sqrt((chance / (factor.mixture()[1] + spread[:, None])).sum(1, keepdims=True))
    return root * residual, root[..., None] * jacobian


legs = in_blocks(512)(trails.leg_likelihood)


@in_blocks(32)
def signatures(params: SightingFactor, a: Array, b: Array) -> tuple:
    return (anchors.log_signature_ratio(params, a, b),)


@jit
def kinds(params: SightingFactor, kind: Array) -> tuple:
    """For `kind = arange(kinds)`: variance, log p0, belief, and the log chance that two detected kinds are one."""
    belief = anchors.kind_belief(params, kind, len(kind))
    alike = anchors.log_same_kind(belief[:, None], belief)
    return anchors.sighting_variance(params, kind), anchors.log_new_anchor(params, kind), belief, alike
