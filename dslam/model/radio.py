"""The radio factor: what Bluetooth RSS, WiFi similarity or a measured range says of the distance between two users.

It touches their two positions, their phones' RSS offsets, and the level and slope that the whole site shares.
"""

import math
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dslam.model import tempering as correlated
from dslam.model.factor import AbstractFactor
from dslam.model.parameter import Scalar, parameter
from dslam.model.plane import Number

SOURCES = ("bluetooth", "wifi", "ranges")
BLUETOOTH, WIFI, RANGES = range(3)
DEGREES_OF_FREEDOM = 6
"""Of the Student-t noise. An even number gives it a distribution function in closed form."""
NO_LIMIT = -1e3
"""The `limit` of readings that no cut-off selected."""
PIVOT = 3.0
"""Metres at which a site's slope leaves the reading as it is."""
Draws = Float[Array, "*batch 2"]


class Curve(NamedTuple):
    """A reading is Student-t around `level + gain * d - slope * log10(d + near)`, or else blocked, or an outlier."""

    level: Number
    gain: Number
    slope: Number
    near: Number
    noise: Number
    outliers: Number
    outlier_span: Number  # an outlier is spread evenly over this many dB or metres
    blocked: Number
    blocked_level: Number
    blocked_noise: Number
    decorrelation: Number
    pair_share: Number
    pair_time: Number
    stuck: Number
    slack: Number  # by which an uncertain curve lowers the cut-off: see `blurred`
    repeat: Number  # what `stuck` adds to this reading's density: see `after`


class Reading(NamedTuple):
    """What one user's phone measured of another's. Any table with these columns serves."""

    reading: Number
    limit: Number  # lower readings were left out
    moved: Number  # metres by which the pair's offset changed since their last reading
    elapsed: Number  # and seconds
    change: Number  # of the reading since then


class Link(NamedTuple):
    """The variables that a reading touches."""

    distance: Number
    level: Number | float = 0.0  # by which the site and the two phones raise it
    slope: Number | float = 0.0  # the log ratio by which the site steepens the curve


class DistanceFactor(AbstractFactor):
    """The likelihood that Bluetooth, WiFi and ranges share. Each has its own `curve`."""

    @property
    def curve(self) -> Curve:
        raise NotImplementedError

    def log_likelihood(self, rows: Reading, variable: Link) -> Number:
        """Tempered, as a pair keeps its bias."""
        curve = after(at_site(self.curve, variable.level, variable.slope), rows.change)
        exponent = tempering(curve, rows.moved, rows.elapsed)
        return exponent * log_likelihood(curve, rows.reading, variable.distance, rows.limit)


class RadioFactor(DistanceFactor):
    """A reading, in dB, that falls with the distance between two phones. The defaults are Bluetooth's."""

    group = "bluetooth"
    outlier_span: ClassVar[float] = 40.0  # dB over which readings lie at all

    # The likelihood of a reading: Student-t around `level - slope * log10(distance + near)`.
    level: Scalar = parameter(-52.0, "dB", "real", 5.0)
    slope: Scalar = parameter(32.0, "dB per decade", scale=0.2)
    near: Scalar = parameter(0.7, "m", scale=0.5)
    noise: Scalar = parameter(3.3, "dB")
    outliers: Scalar = parameter(0.02, "share of readings", "probability")
    offset_noise: Scalar = parameter(1.5, "dB")
    decorrelation: Scalar = parameter(0.3, "m", scale=2.0)
    # The paper's models run the other way, from a reading to a distance: see `paper_distance`.
    linear: Float[Array, "2"] = parameter([8.0, -3.8], "m", "real")
    quadratic: Float[Array, "3"] = parameter([7.8, -4.4, 0.6], "m", "real")
    logarithmic: Float[Array, "2"] = parameter([1.95, -0.7], "log m", "real", 0.2)
    distance_noise: Scalar = parameter(0.3, "share of the distance")
    # The bias that a pair keeps, until they have moved by `decorrelation` or `pair_time` has passed.
    pair_share: Scalar = parameter(0.5, "share of the noise's variance", "probability")
    pair_time: Scalar = parameter(60.0, "s", scale=3.0)
    # How far a site's own curve may be from this one.
    site_level: Scalar = parameter(3.0, "dB")
    site_slope: Scalar = parameter(0.1, "ratio")
    # Behind a body only echoes arrive, which are as weak from near as from far. So a weak reading says little.
    blocked: Scalar = parameter(1e-4, "share of the readings that are no outliers", "probability", 2.0)
    blocked_level: Scalar = parameter(-90.0, "dB", "real", 3.0)
    blocked_noise: Scalar = parameter(5.0, "dB", scale=0.3)

    @property
    def curve(self) -> Curve:
        blocked = self.blocked, self.blocked_level, self.blocked_noise
        return _curve(self, (self.level, 0.0, self.slope, self.near), blocked, 0.0)


class WifiFactor(RadioFactor):
    """The closeness of two users' WiFi scans."""

    group = "wifi"
    outlier_span: ClassVar[float] = 15.0

    @staticmethod
    def untrained() -> "WifiFactor":
        values: dict[str, Any] = {"level": 24.0, "slope": 14.0, "near": 3.0, "noise": 3.0, "outliers": 0.1}
        values |= {"linear": [8.0, 4.0], "quadratic": [8.0, 4.0, 0.0], "logarithmic": [2.0, 0.5]}
        values |= {"distance_noise": 0.8, "offset_noise": 0.01, "decorrelation": 2.0, "blocked_level": 8.0}
        return WifiFactor(**values)


class RangeFactor(DistanceFactor):
    """Measured distances (UWB, RTT): Student-t around `scale * distance + bias`."""

    group = "ranges"
    outlier_span: ClassVar[float] = 30.0  # metres

    scale: Scalar = parameter(1.0, "ratio", scale=0.03)
    bias: Scalar = parameter(0.0, "m", "real", 0.3)
    noise: Scalar = parameter(0.3, "m")
    outliers: Scalar = parameter(0.05, "share of readings", "probability")
    decorrelation: Scalar = parameter(0.1, "m", scale=2.0)
    pair_share: Scalar = parameter(0.5, "share of the noise's variance", "probability")
    pair_time: Scalar = parameter(60.0, "s", scale=3.0)
    site_level: Scalar = parameter(0.3, "m")
    site_slope: Scalar = parameter(0.01, "ratio")
    stuck: Scalar = parameter(0.05, "share of readings that repeat the pair's last one", "probability")

    @property
    def curve(self) -> Curve:
        return _curve(self, (self.bias, self.scale, 0.0, 1.0), (0.0, 0.0, 1.0), self.stuck)


def _curve(factor: RadioFactor | RangeFactor, shape: tuple, blocked: tuple, stuck: Number | float) -> Curve:
    noise = factor.noise, factor.outliers, factor.outlier_span
    bias = factor.decorrelation, factor.pair_share, factor.pair_time
    return Curve(
        *(jnp.asarray(value, factor.noise.dtype) for value in (*shape, *noise, *blocked, *bias, stuck, 0.0, 0.0))
    )


class Radios(Protocol):
    """The part of `Params` that holds the three."""

    @property
    def bluetooth(self) -> RadioFactor: ...
    @property
    def wifi(self) -> RadioFactor: ...
    @property
    def ranges(self) -> RangeFactor: ...


def curves(params: Radios, source: ArrayLike) -> Curve:
    """The curve of each reading, by its index into `SOURCES`."""
    each = params.bluetooth.curve, params.wifi.curve, params.ranges.curve
    return jax.tree.map(lambda *values: jnp.stack(values)[source], *each)


def site_variance(params: Radios) -> Float[Array, "sources 2"]:
    """The prior variances of a site's own level and slope."""
    return jnp.array([[p.site_level, p.site_slope] for p in (params.bluetooth, params.wifi, params.ranges)]) ** 2


def at_site(curve: Curve, level: Number | float, slope: Number | float) -> Curve:
    """The curve raised by `level`, and made steeper about `PIVOT` by the log ratio `slope`."""
    ratio = jnp.exp(slope)
    pivot = expected(curve, PIVOT)
    raised = level + pivot + ratio * (curve.level - pivot)
    return curve._replace(level=raised, gain=ratio * curve.gain, slope=ratio * curve.slope)


def after(curve: Curve, change: Number) -> Curve:
    """The curve for a reading that differs by `change` from the pair's last, which it may merely repeat.

    A phone that is stuck repeats it all but exactly, or within its noise.
    """
    density = sum(student_density(change / scale) / scale for scale in (curve.noise / 10, curve.noise)) / 2
    return curve._replace(repeat=curve.stuck * density)


def widened(curve: Curve, variance: Number) -> Curve:
    """The curve where the expected reading itself has this variance, from an uncertain distance or level."""
    return curve._replace(noise=jnp.sqrt(curve.noise**2 + variance))


def blurred(curve: Curve, variance: Number) -> Curve:
    """`widened`, for a method that does not integrate over the distance: the cut-off is lowered too.

    Under a wide noise it would explain any reading from afar, although being heard at all says "near".
    """
    return widened(curve, variance)._replace(slack=curve.slack + 2 * variance / curve.noise)


def leverage(curve: Curve, distance: Number) -> Number:
    """The derivative of `expected` by the site's slope."""
    return expected(curve, distance) - expected(curve, PIVOT)


def expected(curve: Curve, distance: Number | float) -> Number:
    """The median reading at a distance."""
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
    """The density of the noise, in units of its scale."""
    half = DEGREES_OF_FREEDOM / 2
    peak = math.gamma(half + 0.5) / (math.gamma(half) * math.sqrt(2 * math.pi * half))
    return peak * jax.lax.rsqrt(1 + x**2 / DEGREES_OF_FREEDOM) ** (DEGREES_OF_FREEDOM + 1)


def student_tail(x: Number) -> Number:
    """P(X > x), factored so that it does not cancel far out."""
    hypotenuse = jnp.sqrt(DEGREES_OF_FREEDOM + x**2)
    size = jnp.where(x >= 0, x, -x)  # unlike `abs`, it keeps the right gradient at zero
    gap = DEGREES_OF_FREEDOM / (hypotenuse * (hypotenuse + size))
    half = DEGREES_OF_FREEDOM // 2  # the incomplete beta function, which is then a polynomial
    terms = (math.comb(half - 1 + k, k) * (1 - gap / 2) ** k for k in range(half))
    tail = (gap / 2) ** half * sum(terms)
    return jnp.where(x >= 0, tail, 1 - tail)


def heard(curve: Curve, distance: Number, limit: Number) -> Number:
    """The chance that a genuine reading is above `limit`, and so is kept."""
    return student_tail((limit - curve.slack - expected(curve, distance)) / curve.noise)


def inlier_density(curve: Curve, reading: Number, distance: Number, limit: Number) -> Number:
    """The density of a genuine reading, given that it was `heard`.

    Without that condition, far users would seem nearer than they are: only their lucky packets are heard.
    """
    residual = (reading - expected(curve, distance)) / curve.noise
    return student_density(residual) / (curve.noise * (heard(curve, distance, limit) + 1e-3))


def genuine_share(curve: Curve) -> Number:
    """Of the readings: those that depend on the distance."""
    return (1 - curve.outliers) * (1 - curve.blocked)


def background(curve: Curve, reading: Number, limit: Number) -> Number:
    """The part of a reading's density that is the same at any distance: outliers, blocked readings and repeats."""
    level, noise = curve.blocked_level, curve.blocked_noise
    echo = student_density((reading - level) / noise) / (noise * (student_tail((limit - level) / noise) + 1e-3))
    return curve.outliers / curve.outlier_span + (1 - curve.outliers) * curve.blocked * echo + curve.repeat


def log_likelihood(curve: Curve, reading: Number, distance: Number, limit: Number) -> Number:
    """The log density of a reading, less the phones' offsets, at a distance."""
    genuine = genuine_share(curve) * inlier_density(curve, reading, distance, limit)
    return jnp.log(genuine + background(curve, reading, limit))


def least_squares_weight(curve: Curve, reading: Number, distance: Number, limit: Number) -> Number:
    """What a reading's squared residual counts for in iteratively reweighted least squares on `log_likelihood`."""
    genuine = 1 - background(curve, reading, limit) * jnp.exp(-log_likelihood(curve, reading, distance, limit))
    scale = DEGREES_OF_FREEDOM * curve.noise**2 + (reading - expected(curve, distance)) ** 2
    return jnp.maximum(genuine, 1e-4) * (DEGREES_OF_FREEDOM + 1) / scale


def pull(curve: Curve, reading: Number, distance: Number, limit: Number) -> tuple[Number, Number]:
    """The gradient of `log_likelihood` by the expected reading, and about how much information lies behind it."""

    def by_level(level: Number) -> Number:
        return log_likelihood(curve._replace(level=level), reading, distance, limit)

    gradient = jax.jvp(by_level, (curve.level,), (jnp.ones_like(curve.level),))[1]
    near_cutoff = jnp.maximum(heard(curve, distance, limit), 0.25)  # where a reading says less
    return gradient, least_squares_weight(curve, reading, distance, limit) * near_cutoff


def _renewal(curve: Curve, moved: Number, elapsed: Number | float) -> Number:
    return correlated.renewal(moved / curve.decorrelation + elapsed / curve.pair_time)


def persistence(curve: Curve, moved: Number, elapsed: Number) -> Number:
    """The correlation of a pair's bias between two readings, over which their offset changed by `moved` metres."""
    return correlated.correlation(_renewal(curve, moved, elapsed))


def tempering(curve: Curve, moved: Number, elapsed: Number | float = 0.0) -> Number:
    """The exponent of a reading's likelihood, once the bias that the pair keeps is integrated out."""
    renewal = _renewal(curve, moved, elapsed)
    return renewal / (curve.pair_share + (1 - curve.pair_share) * renewal)


def sample(curve: Curve, distance: Number, student: Draws, uniform: Draws, lowest: Number) -> tuple[Number, Number]:
    """A genuine or blocked reading, and the same with outliers, which lie upwards of `lowest`.

    Of the two Student-t draws, the first is the pair's bias, which the caller keeps with the chance `persistence`.
    """
    noise = jnp.sqrt(curve.pair_share) * student[..., 0] + jnp.sqrt(1 - curve.pair_share) * student[..., 1]
    genuine = expected(curve, distance) + curve.noise * noise
    echo = jnp.minimum(curve.blocked_level + curve.blocked_noise * noise, genuine + curve.noise)  # none carries further
    genuine = jnp.where(1 - uniform[..., 0] < curve.blocked * (1 - curve.outliers), echo, genuine)
    return genuine, jnp.where(uniform[..., 0] < curve.outliers, lowest + curve.outlier_span * uniform[..., 1], genuine)


def paper_distance(params: RadioFactor, model: str, x: Number) -> tuple[Number, Number]:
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
