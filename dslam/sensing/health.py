"""What is amiss with a user's sensors, said once for each user."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dslam.errors import listing
from dslam.sensing.constants import GAP
from dslam.sensing.window import Window

log = logging.getLogger(__name__)

_RATE_INTERVALS = 200  # between samples, before the rate is judged
_MISSING_STEPS = 10  # before a sensor counts as missing
_DEAD_SECONDS = 30.0  # by which a sensor's last sample may precede the others'
_MESSAGES = {
    "no accelerometer": "No accelerometer, so no steps are found",
    "no steps": "No steps were found in the accelerometer's samples",
    "stale": "The accelerometer's first sample is stale, and is passed over",
    "gap": "The accelerometer has gaps, the first of {seconds:.1f} s: their steps are lost, and the ellipse widens",
    "slow": "The accelerometer is slower than 10 Hz, so steps will be missed or too short",
    "uneven": "The accelerometer's rate is uneven, and it was resampled",
    "no gyroscope": "No gyroscope, so headings follow the compass and its disturbances",
    "no compass": "No magnetometer, so headings are only relative to the first, and drift",
    "no heading": "Neither gyroscope nor magnetometer, so the steps have lengths but their headings mean nothing",
    "unknown motion": "Unknown motion with no steps, as on a trolley or a bicycle or in handling: the ellipse widens",
    "unknown gait": "Unknown motion: the odometry does not know this gait or carry, and the ellipse widens",
    "bursts": "The {sensor} table has bursts of samples with one timestamp, which were spread out in file order",
    "frozen": "The {sensor} is stuck at one value, and is done without for as long as it stays frozen",
    "dead": "The {sensor} stops {seconds:.0f} s before the other sensors, and is done without from there",
    "unsure floor": "The floor is unsure: it may have changed while no barometer could tell, and is kept as it was",
    "clock jump": "The clock jumps back by {seconds:.3g} s, so all later rows were moved on by as much",
    "time order": "The time steps back by {seconds:.0f} s. That is taken for rows out of order, not a clock's jump",
}
_BEYOND_STEPS = ("frozen", "clock jump", "time order", "unsure floor")
"""Of concern also to a user whose steps were given."""


class Fault(NamedTuple):
    """Something amiss with a user's sensors. `t` is when it was first seen, if it has a time."""

    user: str
    kind: str
    sensor: str | None
    t: float | None
    message: str


def note(
    memory: dict[str, Any], kind: str, found: bool | np.bool_, *, sensor: str | None = None, **details: float
) -> None:
    """Take note of a fault, if it was `found`. `details` are its time `t`, and the numbers in its message."""
    key = f"{kind}: {sensor}" if sensor else kind
    if found and key not in memory.setdefault("faults", {}):
        memory["faults"][key] = False
        memory.setdefault("details", {})[key] = {name: float(value) for name, value in details.items()}


def watch(table: str, t: Float[np.ndarray, " n"], memory: dict[str, Any]) -> None:
    """Take note of the next times of a sensor."""
    memory["has sensors"] = memory.get("has sensors", False) or table != "wifi"
    if table != "accelerometer" or not len(t):
        return
    times = np.r_[memory.get("latest", []), t]
    intervals = np.diff(times)
    memory["latest"] = float(t[-1])
    seen = memory.get("intervals", np.empty(0))
    memory["intervals"] = first = np.r_[seen, intervals[: _RATE_INTERVALS - len(seen)]]
    for gap in np.flatnonzero(intervals > GAP)[:2]:
        note(memory, "gap" if gap + len(seen) else "stale", True, t=times[gap], seconds=intervals[gap])
    if len(seen) < len(first) == _RATE_INTERVALS:
        low, usual, high = np.percentile(first, [5, 50, 95])
        note(memory, "slow", usual > 0.11)
        note(memory, "uneven", high - low > 0.6 * usual and high > 0.015)


def watch_ends(ends: Mapping[str, float], memory: dict[str, Any]) -> None:
    """Take note of the sensors that fell silent. `ends` has the last time of each; GPS and WiFi come and go."""
    ends = {sensor: t for sensor, t in ends.items() if sensor not in ("gps", "wifi")}
    for sensor, t in ends.items():
        note(memory, "dead", (silence := max(ends.values()) - t) > _DEAD_SECONDS, sensor=sensor, t=t, seconds=silence)


def watch_walk(window: Window, memory: dict[str, Any]) -> None:
    """Take note of the sensors that the new steps had to do without."""
    steps = window.steps.since(window.start)
    gyroscope = np.isfinite(steps.steering)
    compass = np.isfinite(steps.field[:, 0])
    if len(steps.t) and not compass.all():  # a rotation vector tells north too
        compass |= window.motion.revision[np.searchsorted(window.motion.t, steps.t)] != 0
    lacks = {"no gyroscope": compass & ~gyroscope, "no compass": gyroscope & ~compass}
    lacks["no heading"] = ~(gyroscope | compass)
    memory["steps"] = memory.get("steps", 0) + len(steps.t)
    for name, without in lacks.items():
        memory[name] = memory.get(name, 0) + int(without.sum())
        note(memory, name, memory[name] >= _MISSING_STEPS)


def report(memories: Mapping[str, dict[str, Any]], have_steps: Collection[str], *, last: bool) -> list[Fault]:
    """The faults noted since the last report. Each kind is also a warning."""
    faults = []
    alike = defaultdict(list)
    for user, memory in memories.items():
        if last:
            note(memory, "no accelerometer", "latest" not in memory and memory.get("has sensors", False))
            note(memory, "no steps", "latest" in memory and not memory.get("steps"))
        for key, said in memory.get("faults", {}).items():
            kind, _, sensor = key.partition(": ")
            if said or (user in have_steps and kind not in _BEYOND_STEPS):
                continue
            memory["faults"][key] = True
            details = memory.get("details", {}).get(key, {})
            message = _MESSAGES[kind].format(sensor=sensor, **details)
            faults.append(Fault(user, kind, sensor or None, details.get("t"), message))
            alike[key].append(faults[-1])
    for same in alike.values():
        log.warning("%s (%s)", same[0].message, listing([fault.user for fault in same], 3))
    return faults
