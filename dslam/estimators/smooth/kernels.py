"""The model's JAX functions, called from NumPy in pieces of one size: each compiles once, whatever the recording."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dslam.compilation import jit
from dslam.events.arrays import pad
from dslam.model import anchors, motion, plane, radio, trails
from dslam.model.params import AnchorParams, MotionParams, Params, TrailParams


def _in_pieces(size: int) -> Callable[[Callable[..., tuple]], Callable[..., tuple]]:
    """Wrap `function(params, *columns)`, which treats each row alone and gives a tuple of columns."""

    def wrap(function: Callable[..., tuple]) -> Callable[..., tuple]:
        compiled = jit(function)

        @wraps(function)
        def call(params: Any, *columns: np.ndarray) -> tuple:
            rows = len(columns[0])
            pieces = [
                compiled(params, *(pad(c[i : i + size], size) for c in columns)) for i in range(0, rows or 1, size)
            ]
            return tuple(np.concatenate(parts, dtype=float)[:rows] for parts in zip(*pieces, strict=True))

        return call

    return wrap


@_in_pieces(4096)
def moves(params: MotionParams, *steps: Array) -> tuple:
    return motion.move(params, motion.Steps(*steps))


@_in_pieces(2048)
def readings(
    params: Params, source: Array, reading: Array, limit: Array, moved: Array, distance: Array, slack: Array
) -> tuple:
    """For the expected reading: the log likelihood's slope, a weight to reweight by, and its own slope by distance.

    `slack` is variance of the distance that counts as noise.
    """
    curve = radio.curves(params, source)
    # The curve is steepest up close, and the truth may lie anywhere between the estimate and what the reading implies.
    between = (distance + radio.implied_distance(curve, reading)) / 2
    added = radio.steepness(curve, between) ** 2 * slack
    # To a pair whose distance is in doubt, having been heard at all says that they are near.
    limit -= 2 * added / curve.noise * slack / (slack + 4.0)
    curve = curve._replace(noise=jnp.sqrt(curve.noise**2 + added))
    log_density, pull = jax.jvp(
        lambda level: radio.log_likelihood(curve._replace(level=level), reading, distance, limit),
        (curve.level,),
        (jnp.ones_like(curve.level),),
    )
    mean, freedom = radio.expected(curve, distance), radio.DEGREES_OF_FREEDOM
    genuine = jnp.maximum(1 - curve.outliers / curve.outlier_span * jnp.exp(-log_density), 1e-4)
    weight = genuine * (freedom + 1) / (freedom * curve.noise**2 + (reading - mean) ** 2)
    weight *= jnp.maximum(
        radio.student_tail((limit - mean) / curve.noise), 0.25
    )  # near the cut-off a reading says less
    news = radio.novelty(curve, moved)
    return news * pull, news * weight, radio.steepness(curve, distance)


@_in_pieces(2048)
def too_far(params: Params, source: Array, reading: Array, distance: Array) -> tuple:
    """By how many standard deviations of its noise a reading says that the distance is shorter."""
    curve = radio.curves(params, source)
    return ((radio.expected(curve, distance) - reading) * jnp.sign(radio.steepness(curve, distance)) / curve.noise,)


@_in_pieces(2048)
def ties(_: None, offset: Array, cov: Array, log_odds: Array) -> tuple:
    """The probability that two points are one place, and a square root of the information if they are."""
    return jax.nn.sigmoid(log_odds + plane.log_normal(offset, cov)), plane.cholesky(plane.inverse(cov))


@_in_pieces(2048)
def matches(params: TrailParams, source: Array, score: Array, heading: Array) -> tuple:
    return trails.match_likelihood(params, source, score, heading)


@_in_pieces(512)
def legs(params: TrailParams, angle: Array, length: Array, doubt: Array) -> tuple:
    return trails.leg_likelihood(params, angle, length, doubt)


@_in_pieces(32)
def signatures(params: AnchorParams, a: Array, b: Array) -> tuple:
    return (anchors.log_signature_ratio(params, a, b),)


@jit
def kinds(params: AnchorParams, kind: Array) -> tuple:
    """For `kind = arange(kinds)`: variance, log p0, belief, and the log chance that two detected kinds are one."""
    belief = anchors.kind_belief(params, kind, len(kind))
    alike = anchors.log_same_kind(belief[:, None], belief)
    return anchors.sighting_variance(params, kind), anchors.log_new_anchor(params, kind), belief, alike
