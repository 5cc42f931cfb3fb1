"""`simulate`: from a scenario and true parameters to a labelled recording."""

from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from numbers import Integral
from os import PathLike
from typing import Any

import jax
import numpy as np
import polars as pl
from numpy.random import Generator

from dslam.errors import InputError
from dslam.events.arrays import Floats, Ints, Points, take, xy
from dslam.files.params import EXACT_RADIO, resolve_params
from dslam.model.anchors import KINDS
from dslam.model.factor import Factor
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.simulation import radios
from dslam.simulation.building import build, complex_normal
from dslam.simulation.scenario import Scenario
from dslam.simulation.walking import Crowd, walk

_MOTION = {"length_noise": 0.03, "heading_noise": 0.055, "start_noise": 0.05, "heading_bias": 0.06, "stride_bias": 0.05}
_MOTION |= {"heading_drift": 0.015, "turn_drift": 0.018, "heading_reversion": 0.005}
_BLUETOOTH = {"level": -50.5, "slope": 34.0, "near": 0.5, "noise": 2.7, "outliers": 0.005, "offset_noise": 1.0}


@cache
def default_truth() -> Params:
    """The simulator's true parameters: round values near the shipped set `testbed`. No refit moves them."""
    values = {f"motion.{name}": value for name, value in _MOTION.items()} | {"anchors.noise": 0.4} | EXACT_RADIO
    return Params().replace(values | {f"bluetooth.{name}": value for name, value in _BLUETOOTH.items()})


def simulate(
    seed: int = 0, params: Params | Mapping[str, Any] | str | PathLike[str] | None = None, **options: Any
) -> Recording:
    """A labelled recording of a crowd in a building: by default the paper's testbed.

    `params` are the true parameters, and so set every noise: a `Params`, a file, the name of a shipped set, or
    changes to `default_truth()` such as `{"bluetooth.noise": 8}`. `options` are fields of `Scenario`, as in `users=5`.
    """
    scenario = checked_scenario(seed, options)
    if isinstance(params, Mapping):  # resolved first, so that it may name a factor that was registered since
        params = resolve_params(default_truth(), Recording()).replace(params)
    true = default_truth() if params is None else resolve_params(params, Recording())

    # Each part has its own stream, so that a change to a radio leaves the walks as they were.
    for_building, for_walks, for_starts, for_sightings, *for_radios = np.random.default_rng(seed).spawn(8)
    building = build(scenario, true.anchors, for_building)
    crowd = walk(scenario, true.motion, building, for_walks)
    users = np.arange(scenario.users)

    starts = crowd.position[:, 0] + float(true.motion.start_noise) * complex_normal(for_starts, scenario.users)
    given = np.sort(np.argsort(crowd.t[:, 0])[: scenario.users - scenario.unknown_starts])
    true_anchors = pl.DataFrame({"kind": _kinds(building.kinds), **_xy(building.anchors)})
    tables: dict[str, Any] = {
        "starts": _rows(given, crowd.t[given, 0]) | _xy(starts[given]),
        "steps": _rows(users.repeat(scenario.steps_each), crowd.t[:, 1:].ravel())
        | {"length": crowd.length.ravel().round(5), "heading": crowd.heading.ravel().round(5)},
        "sightings": _sightings(crowd, scenario.false_sightings, for_sightings),
        "anchors": true_anchors[np.sort(for_starts.permutation(scenario.anchors)[: scenario.known_anchors])],
        "truth": _rows(users.repeat(scenario.steps_each + 1), crowd.t.ravel()) | _xy(crowd.position.ravel()),
        "true_anchors": true_anchors,
    }
    if scenario.bluetooth_period:
        tables["bluetooth"] = _table(radios.bluetooth(scenario, true, crowd, for_radios[0]), "peer", "u", "rssi")
    if scenario.range_period:
        tables["ranges"] = _table(radios.ranges(scenario, true, crowd, for_radios[1]), "peer", "u", "distance")
    if scenario.wifi_period and scenario.aps:
        tables["wifi"] = _table(radios.wifi(scenario, building, crowd, for_radios[2]), "ap", "ap", "rssi")
    for table, factor in true.factors.items() if scenario.factor_period else ():
        tables[table] = _measured(factor, crowd, scenario.factor_period, building.size, for_radios[3])
    return Recording(name=f"simulated-{seed}", parameters="testbed", **tables)


def checked_scenario(seed: int, options: Mapping[str, Any]) -> Scenario:
    """The scenario of these options, unless they or the seed are wrong."""
    names = [option.name for option in fields(Scenario)]
    if unknown := sorted(set(options) - set(names)):
        raise InputError(f"the simulator has no setting {unknown[0]!r}; it has: {', '.join(names)}")
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    return Scenario(**options)


def _names(prefix: str, index: Ints) -> pl.Series:
    return pl.Series([f"{prefix}{i:03}" for i in range(index.max(initial=0) + 1)]).gather(index)


def _kinds(index: Ints) -> pl.Series:
    return pl.Series(KINDS).gather(index)


def _rows(user: Ints, t: Floats) -> dict[str, Any]:
    return {"user": _names("u", user), "t": t}


def _by_user(times: list[Floats]) -> tuple[Ints, Floats]:
    return np.repeat(np.arange(len(times)), list(map(len, times))), np.concatenate(times)


def _xy(points: Points) -> dict[str, Any]:
    return {"x": points.real.round(5), "y": points.imag.round(5)}


def _table(readings: radios.DrawnReadings, sender: str, prefix: str, value: str) -> dict[str, Any]:
    readings = take(readings, np.lexsort((readings.t, readings.user)))
    return _rows(readings.user, readings.t) | {sender: _names(prefix, readings.sender), value: readings.value}


def _measured(factor: Factor, crowd: Crowd, period: float, size: complex, rng: Generator) -> dict[str, Any]:
    """Rows of a registered factor. Its given points lie anywhere in the building, and its peers are anybody there."""
    times = radios.scan_times(crowd, period, rng)
    user, t = _by_user(times)
    place = crowd.at(user, t)
    peers = {}
    if factor.between_users:
        others = crowd.present(t) & (np.arange(len(times))[:, None] != user)
        peer = (others * rng.random(others.shape)).argmax(0)
        user, t, peer, place = (column[others.any(0)] for column in (user, t, peer, place))
        place -= crowd.at(peer, t)
        peers["peer"] = _names("u", peer)
    columns: dict[str, Any] = {name: np.full(len(t), value) for name, value in factor.given.items()}
    for x, y in factor.points:
        columns |= {x: rng.uniform(0, size.real, len(t)), y: rng.uniform(0, size.imag, len(t))}
    measured = factor.sample(columns, jax.numpy.asarray(xy(place)), jax.random.key(rng.integers(2**31)))
    return _rows(user, t) | peers | columns | dict(zip(factor.measured, np.asarray(measured, float).T, strict=True))


def _sightings(crowd: Crowd, false_share: float, rng: Generator) -> dict[str, Any]:
    times = [crowd.sighting_times(user) for user in range(len(crowd.t))]
    kind = np.concatenate([route.sighted_kind[: len(t)] for route, t in zip(crowd.routes, times, strict=True)])
    user, t = _by_user(times)
    false = rng.random(len(t)) < false_share
    t = np.where(false, rng.uniform(crowd.t[user, 0], crowd.t[user, -1]), t).round(3)
    kind = np.where(false, rng.permutation(kind), kind)
    order = np.lexsort((t, user))
    return _rows(user[order], t[order]) | {"kind": _kinds(kind[order])}
