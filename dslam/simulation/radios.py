"""What phones hear of each other and of the access points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from dslam.events.arrays import Floats, Ints, run_starts, stack, take
from dslam.events.blocks import in_blocks
from dslam.model import radio
from dslam.model.params import Params
from dslam.simulation.building import Building, complex_normal
from dslam.simulation.scenario import Scenario
from dslam.simulation.walking import Crowd

_BLUETOOTH_REACH = 40.0  # metres
_BLUETOOTH_FLOOR = -95.0  # dBm; weaker packets are lost
_RECEIVED_SHARE = 0.8  # share of the packets that a scan catches
_WIFI_FLOOR = -88.0  # dBm
_WIFI_LEVEL = -35.0  # dBm at the AP
_WIFI_SLOPE = 33.0  # dB lost by each decade of (distance + 1 m)
_WIFI_OFFSET = 2.0  # dB between phones
_SHADOWING = 3.0  # dB
_SHADOW_SIZE = 5.0  # metres
_WAVES = 6  # that make up each AP's shadowing


class DrawnReadings(NamedTuple):
    user: Ints
    t: Floats
    sender: Ints  # another user, or an AP
    value: Floats


@jax.jit
def _of_source(params: Params, source: int) -> tuple[radio.Curve, Float[Array, "2"]]:
    return radio.curves(params, source), radio.site_variance(params)[source]


@in_blocks(8192, jax.jit)
def _persistence(curve: radio.Curve, moved: Array, elapsed: Array) -> tuple[Float[Array, "rows"]]:
    return (radio.persistence(curve, moved, elapsed),)


@in_blocks(8192, jax.jit)
def _sample(site: tuple, offset: Array, distance: Array, *draws: Array) -> tuple[Float[Array, "rows"], ...]:
    curve, (level, slope), lowest = site
    student, uniform = jnp.stack(draws[:2], -1), jnp.stack(draws[2:], -1)
    return radio.sample(radio.at_site(curve, level + offset, slope), distance, student, uniform, lowest)


def scan_times(crowd: Crowd, period: float, rng: Generator) -> list[Floats]:
    return [np.arange(t[0] + rng.uniform(0, period), t[-1], period).round(3) for t in crowd.t]


def _pairs(crowd: Crowd, period: float, reach: float, rng: Generator) -> tuple[DrawnReadings, Floats]:
    """The true distances within reach at each scan, by user, peer and time, and how far each pair has moved."""
    parts = []
    for user, t in enumerate(scan_times(crowd, period, rng)):
        present = crowd.present(t)
        present[user] = False
        peer, scan = np.nonzero(present)
        offset = crowd.at(peer, t[scan]) - crowd.at(user, t)[scan]
        near = np.flatnonzero(np.abs(offset) <= reach)
        parts.append((np.full(len(near), user), t[scan[near]], peer[near], offset[near]))
    users, t, peer, offset = map(np.concatenate, zip(*parts, strict=True))
    moved = np.where(run_starts(users, peer), 1e6, np.abs(offset - np.roll(offset, 1)))
    return DrawnReadings(users, t, peer, np.abs(offset)), moved


def _measure(
    params: Params,
    source: int,
    pairs: DrawnReadings,
    moved: Floats,
    offset: Floats | float,
    floor: float,
    rng: Generator,
) -> tuple[DrawnReadings, Floats]:
    """Readings by the model's curve with Student-t noise, and beside them what each would be with the outliers."""
    rows = len(moved)
    curve, variance = jax.device_get(_of_source(params.bare(), source))
    (more,) = rng.spawn(1)
    site = more.normal(0, np.sqrt(variance))
    # A pair's bias is either kept or drawn anew: so it is correlated as the model says, and stays Student-t.
    renewed = rng.random(rows) < 1 - _persistence(curve, moved, np.abs(np.diff(pairs.t, prepend=0)))[0]
    bias = rng.standard_t(radio.DEGREES_OF_FREEDOM, rows)[np.maximum.accumulate(renewed * np.arange(rows))]
    draws = bias, more.standard_t(radio.DEGREES_OF_FREEDOM, rows), *rng.random((2, rows))
    genuine, spoilt = _sample((curve, site, floor), offset + np.zeros(rows), pairs.value, *draws)
    return pairs._replace(value=genuine), spoilt


def _mistake_peers(readings: DrawnReadings, share: float, crowd: Crowd, rng: Generator) -> DrawnReadings:
    """That share of the readings name a random user who is in the building."""
    sender = readings.sender.copy()
    wrong = np.flatnonzero(rng.random(len(sender)) < share)
    for rows in np.array_split(wrong, len(wrong) // 4096 + 1):
        present = crowd.present(readings.t[rows])
        present[readings.user[rows], np.arange(len(rows))] = False
        sender[rows] = (present * (1 + rng.random(present.shape))).argmax(0)
    return readings._replace(sender=sender)


def bluetooth(scenario: Scenario, params: Params, crowd: Crowd, rng: Generator) -> DrawnReadings:
    pairs, moved = _pairs(crowd, scenario.bluetooth_period, _BLUETOOTH_REACH, rng)
    phones = rng.normal(0, float(params.bluetooth.offset_noise), scenario.users)
    offset = phones[pairs.user] + phones[pairs.sender]
    genuine, spoilt = _measure(params, radio.BLUETOOTH, pairs, moved, offset, _BLUETOOTH_FLOOR, rng)
    heard = (genuine.value.round() >= _BLUETOOTH_FLOOR) & (rng.random(len(moved)) < _RECEIVED_SHARE)
    readings = take(genuine._replace(value=np.minimum(spoilt.round(), -1)), heard)
    return _mistake_peers(readings, scenario.false_encounters, crowd, rng)


def ranges(scenario: Scenario, params: Params, crowd: Crowd, rng: Generator) -> DrawnReadings:
    pairs, moved = _pairs(crowd, scenario.range_period, scenario.range_reach, rng)
    genuine, spoilt = _measure(params, radio.RANGES, pairs, moved, 0.0, 0.0, rng)
    readings = genuine._replace(value=np.maximum(spoilt, 0).round(3))
    return _mistake_peers(readings, scenario.false_encounters, crowd, rng)


def wifi(scenario: Scenario, building: Building, crowd: Crowd, rng: Generator) -> DrawnReadings:
    """Scans of APs with path loss and fixed shadowing. The model describes only how alike two scans are."""
    aps = building.size.real * rng.random(scenario.aps) + 1j * building.size.imag * rng.random(scenario.aps)
    waves = complex_normal(rng, scenario.aps, _WAVES) / _SHADOW_SIZE
    phases = rng.uniform(0, 2 * np.pi, waves.shape)
    parts = []
    for user, t in enumerate(scan_times(crowd, scenario.wifi_period, rng)):
        offset = crowd.at(user, t)[:, None] - aps
        level = _WIFI_LEVEL - _WIFI_SLOPE * np.log10(np.abs(offset) + 1) + rng.normal(0, _WIFI_OFFSET)
        scan, ap = np.nonzero(level > _WIFI_FLOOR - 3 * np.hypot(_SHADOWING, scenario.wifi_noise))
        shadow = np.cos((offset[scan, ap, None] * waves[ap]).real + phases[ap]).sum(1) * np.sqrt(2 / _WAVES)
        rssi = np.minimum(rng.normal(level[scan, ap] + _SHADOWING * shadow, scenario.wifi_noise).round(), -1)
        parts.append(take(DrawnReadings(np.full(len(ap), user), t[scan], ap, rssi), rssi >= _WIFI_FLOOR))
    return stack(*parts)
