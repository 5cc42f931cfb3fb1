"""Lifts and escalators without a barometer, for a user who stands still on them.

A lift pushes one way and, some seconds later, as much the other way. An escalator carries its rider through a changing
magnetic field. Only the lift tells how far it went, so only it changes the floor. While the phone is handled a push is
measured only roughly: enough to tell the stop that follows from the next start, but not to count floors.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from dslam.sensing.constants import BEAT, RATE
from dslam.sensing.detectors.floors import LEAST_RISE
from dslam.sensing.filters import low_pass, mean_around
from dslam.sensing.motion import LevelMotion
from dslam.sensing.window import FloorChange, Sighting, UnsureFloor, Window

LEAST_SPEED = 0.3  # m/s that a push must give
LONGEST_RIDE = 90.0  # seconds
CALM_SHAKING = 0.35  # m/s²
CALM_TURNING = 0.2  # rad/s: an accelerometer's errors change as it turns
RESTLESS_FIELD = 1.5  # µT of change in a second
LEAST_RIDE = 8.0  # seconds of such a field


def detect(window: Window, memory: dict[str, Any]) -> Iterator[Sighting | FloorChange]:
    motion = window.motion
    beats = window.beats(motion.t[motion.live])
    beats = beats[[not window.has_barometer(t) for t in beats]] if len(window.barometer) else beats
    if not len(beats):
        return
    stepping = np.searchsorted(window.steps.t, beats, side="right") > np.searchsorted(window.steps.t, beats - 1.2)
    felt = np.zeros((len(beats), 3))
    if not stepping.all():
        felt[~stepping] = _felt(motion, beats[~stepping])
    for t, steps, (pushed, is_calm, is_restless) in zip(beats.tolist(), stepping, felt.tolist(), strict=True):
        if steps:
            carried = memory.get("moving", 0.0) >= max(LEAST_RIDE, 0.5 * memory.get("still", 0.0))
            if memory.get("walked") and carried and not memory.get("lifted"):
                yield Sighting(t, "escalator")
            memory.clear()
            memory["walked"] = True
            continue
        memory["still"] = memory.get("still", 0.0) + BEAT
        memory["moving"] = memory.get("moving", 0.0) + BEAT * bool(is_calm and is_restless)
        memory["hidden"] = memory.get("hidden", 0.0) + pushed * BEAT * (not is_calm)
        rise = _lift(t, pushed if is_calm else 0.0, memory)
        if rise is None:
            yield UnsureFloor(t, 0)
        elif rise:
            memory["lifted"] = True
            yield FloorChange(t, int(np.sign(rise)) * max(round(abs(rise) / window.floor_height), 1))
            yield Sighting(t, "elevator")


def _felt(motion: LevelMotion, beats: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m 3"]:
    """At each beat: the vertical acceleration, whether the phone is calm, and whether the field is restless."""
    at = np.minimum(np.searchsorted(motion.t, beats), len(motion.t) - 1)
    length, spin, field = (np.linalg.norm(vector, axis=1) for vector in (motion.force, motion.spin, motion.field))
    slow = low_pass(np.column_stack([length, motion.force[:, 2]]), 0.4)
    unrest = np.column_stack([(length - slow[:, 0]) ** 2, spin, ~motion.live])
    shaking, turning, silent = mean_around(unrest, at, -1, 1).T
    calm = (shaking < CALM_SHAKING**2) & (turning < CALM_TURNING) & (silent == 0)
    # The accelerometer's own gravity is what it feels most of the time.
    seconds = (at[:, None] + RATE * np.arange(-11, 1)).ravel()
    gravity = np.median(mean_around(slow[:, 0], seconds, 0, 1).reshape(len(at), -1), axis=1)
    # Shaking lengthens the force, but not its upward part.
    force = np.where(calm, *mean_around(slow, at, -BEAT / 2, BEAT / 2).T)
    restless = np.abs(mean_around(field, at, 0, 1) - mean_around(field, at, -1, 0)) > RESTLESS_FIELD
    return np.column_stack([(force - gravity) * (silent == 0), calm, restless])


def _lift(t: float, push: float, memory: dict[str, Any]) -> float | None:
    """Take the vertical acceleration of one beat.

    Gives the metres gained if a ride has just ended, None if one of its pushes was hidden, and else zero.
    """
    speed, moment = memory.get("push", (0.0, 0.0))  # the latter is the sum of speed gained times seconds since
    if abs(push) > 0.05 and push * speed >= 0:
        memory["push"] = speed + push * BEAT, moment + speed * BEAT
        return 0.0
    memory["push"] = (push * BEAT if abs(push) > 0.05 else 0.0), 0.0
    if abs(speed) < LEAST_SPEED:
        return 0.0
    middle = t - moment / speed
    began, first = memory.pop("ride", (-np.inf, 0.0))
    first = first * (middle - began < LONGEST_RIDE)
    hidden = memory.pop("hidden", 0.0)
    if _cancels(first, hidden):  # the last ride stopped unseen, and this push begins the next
        memory["ride"] = middle, speed
        return None
    if _cancels(first, speed):
        rise = (first - speed) / 2 * (middle - began)
        return rise if abs(rise) > LEAST_RISE else 0.0
    if _cancels(speed, hidden):
        return None
    memory["ride"] = middle, speed
    return 0.0


def _cancels(speed: float, other: float) -> bool:
    return speed != 0 and 0.6 < -other / speed < 1.6
