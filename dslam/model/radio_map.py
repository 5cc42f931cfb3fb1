"""The radio map: the probability of a scan, of what it heard and what it did not, at a place.

Two Gaussian processes with one kernel interpolate, for every transmitter, how often it was heard and how loudly. Their
variance grows away from the mapped scans. Given those, transmitters are independent but for the phone's offset.

The functions take NumPy arrays, with which a site is searched, or JAX's, with which the parameters are learned.
"""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from dslam.model import tempering
from dslam.model.parameter import Scalar, parameter

SILENCE = -100.0
"""dBm, above which levels are counted."""
ByPlace = Float[Any, "transmitters places"]
ByScan = Float[Any, "scans transmitters"]


class RadioMap(eqx.Module):
    """Of WiFi, or of beacons. *Doubt* is the processes' standard deviation, which is 1 far from every mapped scan."""

    length: Scalar = parameter(12.0, "m, of the kernel")
    rough: Scalar = parameter(0.1, "share of the kernel that is exponential, and not Matérn 3/2", "probability")
    fading: Scalar = parameter(0.45, "variance of one scan, over the kernel's")
    blur: Scalar = parameter(3.0, "more of that, for a mapper's variance of one length squared")
    rarest: Scalar = parameter(0.005, "share of scans that hear what was never heard there")
    hearing: Float[Array, "5"] = parameter(
        [-0.8, 1.5, 0.5, -0.2, -1.2], "log odds: constant, mapped, by 20 dB, by doubt, mapped by doubt", "real", 0.5
    )
    faint: Float[Array, "2"] = parameter([7.0, 15.0], "dB, of what is seldom heard there: constant, by doubt")
    faint_weight: Scalar = parameter(0.15, "share of scans for which that counts")
    noise: Scalar = parameter(3.5, "dB", scale=0.5)
    noise_slope: Float[Array, "2"] = parameter([1.4, 0.2], "log ratio: by doubt, by 20 dB", "real", 0.5)
    offset_noise: Scalar = parameter(2.0, "dB, of a phone against the mappers'")
    weight: Scalar = parameter(1.0, "power of a reading's likelihood")
    hearing_weight: Scalar = parameter(0.4, "ratio, for whether it was heard")
    overlap: Scalar = parameter(0.15, "share of a reading's error that a scan's others have too")
    elsewhere: Float[Array, "2"] = parameter(
        [0.3, 0.55], "share that an unmapped place keeps of a mapped one: of hearing, of certainty", "probability"
    )


class Mapped(NamedTuple):
    """Scans, pooled by place."""

    position: Float[Any, "pools 2"]
    count: Float[Any, " pools"]  # zero for padding
    variance: Float[Any, " pools"]  # of the position
    heard: Float[Any, "transmitters pools"]  # share of the scans
    level: Float[Any, "transmitters pools"]  # mean, in which unheard counts as zero


class Field(NamedTuple):
    """`heard` and `level` at any places."""

    heard: ByPlace
    level: ByPlace
    variance: Float[Any, " places"]  # of the processes


class Terms(NamedTuple):
    """A scan's log likelihood is nearly linear in these, so that all places cost a few matrix products."""

    heard: ByPlace
    weighted: ByPlace  # the expected level, times the precision
    precision: ByPlace
    silence: Float[Any, " places"]  # for hearing nothing


def _kernel(model: RadioMap, a: Float[Any, "a 2"], b: Float[Any, "b 2"]) -> Float[Any, "a b"]:
    xp = a.__array_namespace__()
    apart = xp.sqrt((a[:, :1] - b[:, 0]) ** 2 + (a[:, 1:] - b[:, 1]) ** 2) / model.length
    return (1 + (1 - model.rough) * apart) * xp.exp(-apart)


def interpolate(model: RadioMap, mapped: Mapped, position: Float[Any, "places 2"]) -> Field:
    """A pool that is vaguely placed counts as noisier."""
    xp, used = position.__array_namespace__(), mapped.count > 0
    noise = model.fading / xp.maximum(mapped.count, 1) + model.blur * mapped.variance / model.length**2 + 2e-3
    own = _kernel(model, mapped.position, mapped.position) * (used & used[:, None]) + xp.diag(noise)
    cross = _kernel(model, mapped.position, position) * used[:, None]
    weight = xp.linalg.inv(own) @ cross
    heard, level = xp.clip(mapped.heard @ weight, 0, 1), xp.maximum(mapped.level @ weight, 0)
    return Field(heard, level, xp.maximum(1 - (weight * cross).sum(0), 1e-4))


def unmapped(model: RadioMap, field: Field) -> Field:
    """Places that nobody has mapped, each of which is somewhat like one of these, as on the floor below."""
    kept, certain = model.elsewhere
    return Field(kept * field.heard, kept * field.level, 1 - certain * (1 - field.variance))


def terms(model: RadioMap, field: Field) -> Terms:
    """Whether a transmitter is heard is Bernoulli, and its level then Gaussian. The last must be one never heard."""
    xp = field.heard.__array_namespace__()
    doubt, by = xp.sqrt(field.variance), model.hearing
    mapped = xp.log((field.heard + model.rarest) / (1 - field.heard + model.rarest))
    log_odds = by[0] + by[3] * doubt + (by[1] + by[4] * doubt) * mapped + by[2] / 20 * field.level
    faint = model.faint_weight * (model.faint[0] + model.faint[1] * doubt)
    level = (field.level + faint) / (field.heard + model.faint_weight)
    log_noise = xp.log(model.noise) + model.noise_slope[0] * doubt + model.noise_slope[1] / 20 * level
    precision = xp.exp(-2 * log_noise)
    unheard = xp.log1p(xp.exp(log_odds))
    silence = (unheard[-1] - unheard).sum(0)  # so that it does not matter which others that are never heard are listed
    heard = model.hearing_weight * log_odds - log_noise - precision * level**2 / 2
    return Terms(heard, precision * level, precision, model.hearing_weight * silence)


def log_likelihood(
    model: RadioMap, at: Terms, heard: ByScan, level: ByScan, square: ByScan
) -> Float[Any, "scans places"]:
    """Of scans that have these readings, levels and squared levels, which may be sparse. The offset is integrated out.

    It is tempered, as one box has many addresses, and a body shadows them all.
    """
    xp = at.silence.__array_namespace__()
    plain = at.silence + heard @ at.heard + level @ at.weighted - square @ at.precision / 2
    louder = level @ at.precision - heard @ at.weighted
    precision = heard @ at.precision + model.offset_noise**-2
    exponent = model.weight * tempering.among(model.overlap, heard.sum(1)[:, None])
    return exponent * (plain + (louder**2 / precision - xp.log(precision)) / 2)
