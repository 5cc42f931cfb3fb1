"""What a reading between two users says of their distance: Bluetooth RSS, WiFi similarity and measured ranges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from dslam.model.params import Params, RadioParams, RangeParams
from dslam.model.plane import Number

SOURCES = ("bluetooth", "wifi", "ranges")
BLUETOOTH, WIFI, RANGES = range(3)
DEGREES_OF_FREEDOM = 6
"""Of the Student-t noise. An even number gives it a distribution function in closed form."""
NO_LIMIT = -1e3
"""The `limit` of readings that no cut-off selected."""


class Curve(NamedTuple):
    """A reading is Student-t around `level + gain * d - slope * log10(d + near)`, or else an outlier."""

    level: Number
    gain: Number
    slope: Number
    near: Number
    noise: Number
    outliers: Number
    outlier_span: Number  # an outlier is spread evenly over this many dB or metres
    decorrelation: Number


def radio_curve(params: RadioParams, span: float = 40.0) -> Curve:
    zero = jnp.zeros_like(params.level)
    return Curve(
        params.level, zero, params.slope, params.near, params.noise, params.outliers, zero + span, params.decorrelation
    )


def range_curve(params: RangeParams) -> Curve:
    zero = jnp.zeros_like(params.bias)
    return Curve(
        params.bias, params.scale, zero, zero + 1, params.noise, params.outliers, zero + 30, params.decorrelation
    )


def curves(params: Params, source: Int[Array, "*batch"]) -> Curve:
    """The curve of each reading, by its index into `SOURCES`."""
    each = radio_curve(params.bluetooth), radio_curve(params.wifi, 15.0), range_curve(params.ranges)
    return jax.tree.map(lambda *values: jnp.stack(values)[source], *each)


def expected(curve: Curve, distance: Number) -> Number:
    return curve.level + curve.gain * distance - curve.slope * jnp.log10(distance + curve.near)


def steepness(curve: Curve, distance: Number) -> Number:
    """The derivative of `expected` by the distance."""
    return curve.gain - curve.slope / (jnp.log(10.0) * (distance + curve.near))


def implied_distance(curve: Curve, reading: Number) -> Number:
    """The distance at which the reading is the expected one. It is a poor estimate where the noise is large."""
    linear = curve.gain > 0
    decades = (curve.level - reading) / jnp.where(linear, 1.0, curve.slope)
    by_log = 10 ** jnp.minimum(decades, 3.0) - curve.near
    return jnp.maximum(jnp.where(linear, (reading - curve.level) / jnp.where(linear, curve.gain, 1.0), by_log), 0.0)


def student_density(x: Number) -> Number:
    root = jax.lax.rsqrt(1 + x**2 / DEGREES_OF_FREEDOM)
    return 15 / (16 * 6**0.5) * root**7


def student_tail(x: Number) -> Number:
    """P(X > x), factored so that it does not cancel far out."""
    hypotenuse = jnp.sqrt(DEGREES_OF_FREEDOM + x**2)
    size = jnp.where(x >= 0, x, -x)  # unlike `abs`, it keeps the right slope at zero
    gap = DEGREES_OF_FREEDOM / (hypotenuse * (hypotenuse + size))
    tail = gap**3 * (20 - 15 * gap + 3 * gap**2) / 16
    return jnp.where(x >= 0, tail, 1 - tail)


def inlier_density(curve: Curve, reading: Number, distance: Number, limit: Number) -> Number:
    """The density of a genuine reading, given that it was above `limit` and so was kept.

    Without that condition, far users would seem nearer than they are: only their lucky packets are heard.
    """
    mean = expected(curve, distance)
    heard = student_tail((limit - mean) / curve.noise)
    return student_density((reading - mean) / curve.noise) / (curve.noise * (heard + 1e-3))


def log_likelihood(curve: Curve, reading: Number, distance: Number, limit: Number) -> Number:
    """The log density of a reading, less the phones' offsets, at a distance."""
    genuine = (1 - curve.outliers) * inlier_density(curve, reading, distance, limit)
    return jnp.log(genuine + curve.outliers / curve.outlier_span)


def novelty(curve: Curve, moved: Number) -> Number:
    """The share of a reading that is news, when the pair's geometry has changed by `moved` metres since their last."""
    return -jnp.expm1(-moved / curve.decorrelation)


def paper_distance(params: RadioParams, model: str, x: Number) -> tuple[Number, Number]:
    """The paper's linear, quadratic or logarithmic fit: a distance and its variance from `paper_feature`."""
    if model == "logarithmic":  # the reading is linear in the log of the distance
        distance = jnp.exp(jnp.minimum(params.logarithmic[0] + params.logarithmic[1] * x, 6.0))
    else:
        distance = jnp.polyval(getattr(params, model)[::-1], x)
    distance = jnp.maximum(distance, 0.1)
    return distance, (params.distance_noise * (distance + 1)) ** 2


def paper_feature(source: int, reading: Number) -> Number:
    """An RSS, or the paper's WiFi similarity, centred and scaled so that fitted coefficients are of order one."""
    return (reading + 80) / 10 if source == BLUETOOTH else (reading - 3) / 2
