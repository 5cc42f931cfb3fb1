"""What is amiss with a user's sensors, said once for each user."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from dslam.sensing.resampling import GAP
from dslam.sensing.window import Window

log = logging.getLogger(__name__)

_ENOUGH = 200  # intervals between samples, before the rate is judged
_STEPS = 10  # before a sensor counts as missing
_MESSAGES = {
    "no accelerometer": "No accelerometer, so no steps are found",
    "no steps": "No steps were found in the accelerometer's samples",
    "stale": "The accelerometer's first sample is stale, and is passed over",
    "gap": f"The accelerometer has gaps of over {GAP} s; steps taken in a gap are lost",
    "slow": "The accelerometer is slower than 10 Hz, so steps will be missed or too short",
    "uneven": "The accelerometer's rate is uneven, and it was resampled",
    "no gyroscope": "No gyroscope, so headings follow the compass and its disturbances",
    "no compass": "No magnetometer, so headings are only relative to the first, and drift",
    "no heading": "Neither gyroscope nor magnetometer, so the steps have lengths but their headings mean nothing",
}


def watch(table: str, t: Float[np.ndarray, " n"], memory: dict[str, Any]) -> None:
    """Take note of the next times of a sensor."""
    memory["has sensors"] = memory.get("has sensors", False) or table != "wifi"
    if table != "accelerometer" or not len(t):
        return
    intervals = np.diff(np.r_[memory.get("latest", []), t])
    memory["latest"], seen = float(t[-1]), memory.get("intervals", np.empty(0))
    gaps = np.flatnonzero(intervals > GAP) + len(seen)
    memory["intervals"] = first = np.r_[seen, intervals[: _ENOUGH - len(seen)]]
    _note(memory, "stale", (gaps == 0).any())
    _note(memory, "gap", (gaps > 0).any())
    if len(seen) < len(first) == _ENOUGH:
        low, usual, high = np.percentile(first, [5, 50, 95])
        _note(memory, "slow", usual > 0.11)
        _note(memory, "uneven", high - low > 0.6 * usual and high > 0.015)


def watch_walk(window: Window, memory: dict[str, Any]) -> None:
    """Take note of the sensors that the new steps had to do without."""
    steps = window.steps.since(window.start)
    gyroscope, compass = np.isfinite(steps.steering), np.isfinite(steps.field[:, 0])
    if len(steps.t) and not compass.all():  # a rotation vector tells north too
        compass |= window.motion.revision[np.searchsorted(window.motion.t, steps.t)] != 0
    lacks = {"no gyroscope": compass & ~gyroscope, "no compass": gyroscope & ~compass}
    lacks["no heading"] = ~(gyroscope | compass)
    memory["steps"] = memory.get("steps", 0) + len(steps.t)
    for name, without in lacks.items():
        memory[name] = memory.get(name, 0) + int(without.sum())
        _note(memory, name, memory[name] >= _STEPS)


def report(memories: Mapping[str, dict[str, Any]], have_steps: Collection[str], *, last: bool) -> None:
    """Warn of what was noted since the last report, a line for each fault."""
    users = defaultdict(list)
    for user, memory in memories.items():
        if user in have_steps:
            continue
        if last:
            _note(memory, "no accelerometer", "latest" not in memory and memory.get("has sensors", False))
            _note(memory, "no steps", "latest" in memory and not memory.get("steps"))
        for name, said in memory.get("faults", {}).items():
            if not said:
                users[name].append(user)
                memory["faults"][name] = True
    for name, names in users.items():
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        log.warning("%s (%s%s)", _MESSAGES[name], ", ".join(names[:3]), more)


def _note(memory: dict[str, Any], name: str, found: bool | np.bool_) -> None:
    if found:
        memory.setdefault("faults", {}).setdefault(name, False)
