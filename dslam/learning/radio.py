"""The direct fit of the Bluetooth, WiFi and range likelihoods, from readings at labelled distances."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.events.arrays import Floats, Ints, bucket, run_starts, stack, take
from dslam.events.encounters import Encounters, find_encounters
from dslam.learning.curves import curve_values
from dslam.learning.examples import Example
from dslam.learning.problem import Found, Problem, find_mode, padded
from dslam.model import radio
from dslam.model.params import Params
from dslam.model.radio import BLUETOOTH, RANGES, SOURCES, WIFI
from dslam.settings import Settings

FEWEST_READINGS = 20
MOST_READINGS = 30_000
FEWEST_OUTLIERS = 0.02
"""Clean labelled data must not teach a tracker to trust every reading."""
_LAGS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
_FEWEST_SITES = 3
_CURVE = ("level", "slope", "near", "noise", "outliers")
_FITTED = {
    BLUETOOTH: (*_CURVE, "offset_noise", "blocked", "blocked_level", "blocked_noise"),
    WIFI: _CURVE,
    RANGES: ("scale", "bias", "noise", "outliers"),
}


class LabelledReadings(NamedTuple):
    """Readings of one source at known distances. Those of one pair stand together, in the order of time."""

    reading: Floats
    distance: Floats
    variance: Floats  # of the distance
    limit: Floats
    user: Ints  # index of the device, over all recordings
    peer: Ints
    moved: Floats
    elapsed: Floats
    site: np.ndarray  # index of the recording
    weight: Floats

    def thinned(self, most: int) -> "LabelledReadings":
        return take(self, np.arange(0, len(self.reading), -(-len(self.reading) // most)))


def labelled_readings(
    params: Params, examples: list[Example], encounters: list[Encounters], source: int
) -> LabelledReadings:
    parts, devices = [], 0
    for site, (example, found) in enumerate(zip(examples, encounters, strict=True)):
        found, labels = take(found, found.source == source), example.training
        here, variance = labels.locate(params.motion, found.user, found.t)
        there, peer_variance = labels.locate(params.motion, found.peer, found.peer_t)
        ends = devices + found.user, devices + found.peer
        ones = np.ones(len(found.t))
        measured = found.reading, np.abs(here - there), variance + peer_variance, found.limit
        part = LabelledReadings(*measured, *ends, found.moved, found.elapsed, site * ones, ones)
        order = np.lexsort((found.t, found.peer, found.user))
        parts.append(take(part, order[np.isfinite(part.variance[order])]))
        devices += len(labels.walks.names)
    return stack(*parts)


def _loss(params: Params, offsets: Float[Array, "devices"], data: tuple[Any, Array]) -> Float[Array, ""]:
    readings, source = data
    curve = radio.curves(params, source)
    distance = jnp.asarray(readings.distance)
    curve = radio.widened(curve, radio.steepness(curve, distance) ** 2 * readings.variance)
    level = curve.level + (offsets[readings.user] + offsets[readings.peer] if len(offsets) else 0.0)
    each = radio.log_likelihood(curve._replace(level=level), readings.reading, distance, readings.limit)
    return -(readings.weight * each).sum() + ((offsets / params.bluetooth.offset_noise) ** 2).sum() / 2


def _marginal_loss(params: Params, offsets: Float[Array, "devices"], data: tuple[Any, Array]) -> Float[Array, ""]:
    """With the offsets integrated out by Laplace's method. Their joint mode would put their spread at zero."""
    readings = data[0]
    ratio = params.bluetooth.offset_noise / params.bluetooth.noise
    heard = sum(jnp.zeros_like(offsets).at[device].add(readings.weight) for device in (readings.user, readings.peer))
    return _loss(params, offsets, data) + jnp.log1p(0.6 * heard * ratio**2).sum() / 2  # tails and cut-off cost 40%


def joint_loss(params: Params, offsets: Float[Array, "devices"], data: tuple[Any, Array]) -> Float[Array, ""]:
    """For a sampler, which draws the offsets too."""
    return _loss(params, offsets, data) + len(offsets) * jnp.log(params.bluetooth.offset_noise)


def _expected(curve: radio.Curve, distance: Floats) -> Floats:
    (column,) = padded(distance, least=4096)  # each new length would compile
    return np.asarray(radio.expected(curve, jnp.asarray(column)), float)[: len(distance)]


def radio_problem(params: Params, readings: LabelledReadings, source: int) -> tuple[Problem, Ints]:
    """The likelihood, and the devices whose RSS offsets are its nuisance variables. Only Bluetooth has them."""
    readings = readings.thinned(MOST_READINGS)
    devices, index = np.unique([readings.user, readings.peer], return_inverse=True)
    readings = readings._replace(user=index.reshape(2, -1)[0], peer=index.reshape(2, -1)[1])
    curve, name = radio.curves(params, source), SOURCES[source]
    miss = readings.reading - _expected(curve, readings.distance)
    # From a curve that misses the readings, or is too sharp, they would all pass for outliers.
    guess: dict[str, Any] = {f"{name}.{'bias' if source == RANGES else 'level'}": curve.level + np.median(miss)}
    guess |= {f"{name}.noise": np.median(np.abs(miss - np.median(miss))) * 1.5 + 0.01, f"{name}.blocked": 0.1}
    names = tuple(f"{name}.{field}" for field in _FITTED[source])
    data = LabelledReadings(*padded(*readings)), np.asarray(source)
    if source != BLUETOOTH:
        return Problem(_loss, data, names, guess=guess), devices[:0]
    return Problem(_marginal_loss, data, names, np.zeros(bucket(len(devices), 8)), guess), devices


def _pair_loss(params: Params, extra: Array, data: tuple[Any, Array]) -> Float[Array, ""]:
    """Least squares on the products of a pair's residuals, which stand in `reading`, at several lags.

    Long lags weigh more, as there are more of them: a faint bias that lasts decides what many readings are worth.
    """
    readings, source = data
    curve = radio.curves(params, source)
    residual = readings.weight * readings.reading
    kept = jnp.cumsum(jnp.log(radio.persistence(curve, readings.moved, readings.elapsed) + 1e-12))
    loss = jnp.zeros(())
    for lag in _LAGS:
        error = residual[lag:] * residual[:-lag] - curve.pair_share * jnp.exp(kept[lag:] - kept[:-lag])
        loss += np.sqrt(lag) * (readings.weight[lag:] * readings.weight[:-lag] * error**2).sum()
    return loss / (2 * np.sqrt(_LAGS).sum())


def pair_problem(params: Params, readings: LabelledReadings, source: int) -> Problem:
    """The bias that pairs keep, from `readings` that hold standardised residuals."""
    readings = take(readings, slice(MOST_READINGS))
    readings = readings._replace(moved=np.where(run_starts(readings.user, readings.peer), 1e6, readings.moved))
    # Where walkers show no bias, it may be small or short-lived. The second is safer for people who stand.
    guess = {"decorrelation": 3.0, "pair_time": 100.0, "pair_share": 0.5}
    guess = {f"{SOURCES[source]}.{name}": value for name, value in guess.items()}
    return Problem(_pair_loss, (LabelledReadings(*padded(*readings)), np.asarray(source)), tuple(guess), guess=guess)


def tempered(params: Params, readings: LabelledReadings, source: int) -> LabelledReadings:
    """Weighted as a tracker weighs them, so that a pair who sit side by side for an hour do not set the curve."""
    since = (jnp.asarray(column) for column in padded(readings.moved, readings.elapsed, least=4096))
    exponent = radio.tempering(radio.curves(params, source), *since)
    return readings._replace(weight=np.asarray(exponent, float)[: len(readings.weight)])


def _site_spread(residual: Floats, leverage: Floats, site: Ints, name: str) -> dict[str, np.ndarray]:
    """How far a new site's curve may be from the common one, by how the recordings' own differ."""
    sites = [site == each for each in np.unique(site) if (site == each).sum() >= FEWEST_READINGS]
    if len(sites) < _FEWEST_SITES:
        return {}
    own = np.array([np.polyfit(leverage[rows], residual[rows], 1) for rows in sites])
    slope, level = own.std(0, ddof=1) * np.sqrt(1 + 1 / len(sites)) + 1e-4
    return {f"{name}.site_level": level, f"{name}.site_slope": slope}


def fit_likelihood(params: Params, readings: LabelledReadings, source: int, frozen: Collection[str]) -> Found:
    problem, devices = radio_problem(params, readings, source)
    mode = find_mode(problem, params, frozen)
    offset = np.zeros(max(readings.user.max(), readings.peer.max()) + 1)
    offset[devices] = mode.peak[len(mode.informed) :][: len(devices)]
    curve = radio.curves(params.replace(mode.found.values), source)
    expected = _expected(curve, readings.distance)
    offsets = offset[readings.user] + offset[readings.peer]
    residual = readings.reading - expected
    clear = expected + offsets > readings.limit + float(curve.noise)  # near the cut-off, selection mimics correlation
    found = mode.found
    if (clear & (readings.moved < 10)).sum() >= 5 * FEWEST_READINGS:
        own = residual - offsets - np.median((residual - offsets)[clear])
        own = np.clip(own, *np.array([-4, 4]) * np.median(np.abs(own[clear])))
        standard = readings._replace(reading=own / (own[clear].std() + 1e-9), weight=clear * 1.0)
        pairs = find_mode(pair_problem(params, standard, source), params, frozen).found
        problem = radio_problem(params, tempered(params.replace(pairs.values), readings, source), source)[0]
        found = find_mode(replace(problem, guess=found.values), params, frozen).found | pairs
    leverage = expected - _expected(curve, np.full(1, radio.PIVOT))
    values = found.values | _site_spread(residual[clear], leverage[clear], readings.site[clear], SOURCES[source])
    values = {name: np.maximum(v, FEWEST_OUTLIERS) if name.endswith(".outliers") else v for name, v in values.items()}
    return Found(values, found.widths)


def enough(readings: LabelledReadings) -> bool:
    return len(readings.reading) >= FEWEST_READINGS and bool(np.ptp(readings.reading))


def fit_radio(params: Params, examples: list[Example], settings: Settings, frozen: Collection[str]) -> Found:
    every = Found({}, {})
    ours = [example.scene.encounters for example in examples]
    for source in range(len(SOURCES)):
        if enough(readings := labelled_readings(params, examples, ours, source)):
            every |= fit_likelihood(params, readings, source, frozen)
    only_wifi = replace(settings, encounters="wifi" if settings.encounters in ("all", "wifi") else "none")
    papers = [find_encounters(e.recording, e.scene.walks, only_wifi, Counter(), paper=True) for e in examples]
    for source, found, model in (BLUETOOTH, ours, settings.bluetooth_model), (WIFI, papers, settings.wifi_model):
        if enough(readings := labelled_readings(params, examples, found, source)):
            every |= Found(curve_values(source, readings.reading, readings.distance, model), {})
    return every
