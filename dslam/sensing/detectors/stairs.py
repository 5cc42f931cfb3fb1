"""Stairs without a barometer, from the gait as a phone in a trouser pocket feels it.

A logistic regression, fitted by `fitting/stairs.py`, calls each step level, up or down. A floor's worth of steps in one
direction is a change of floor. A phone in the hand feels too little of the difference, and is left alone.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from dslam.sensing.constants import GRAVITY, RATE, fitted, ticks
from dslam.sensing.filters import low_pass, span_mean
from dslam.sensing.motion import Motion
from dslam.sensing.steps import Steps
from dslam.sensing.window import FloorChange, Sighting, Window

SURE = 0.6
RISER = 0.17  # metres
FIRST_FLOOR = 0.7  # share of a floor's steps after which it counts as reached
LEVEL_STEPS = 12  # in a row, which end a staircase; a landing has fewer
SWING = 0.6  # rad/s about level axes, as on a thigh


def gait(motion: Motion, steps: Steps) -> dict[str, Float[np.ndarray, " m"]]:
    """The shape of the acceleration around each step, whichever way the phone sits. It looks 2.8 s ahead at most."""
    at, span = np.searchsorted(motion.t, steps.t), np.rint(steps.period * RATE).astype(int)

    def mean(signal: np.ndarray) -> np.ndarray:
        return span_mean(signal, at - 5 * span, at + np.minimum(span, ticks(0.85)))

    def size(signal: np.ndarray) -> np.ndarray:
        return np.sqrt(mean((signal**2).reshape(len(signal), -1).sum(axis=1))) + 1e-6

    force = motion.on_phone
    length = np.linalg.norm(force, axis=1) - GRAVITY
    bounce, jolt = low_pass(length, 0.09) - low_pass(length, 0.3), length - low_pass(length, 0.05)
    rising = np.gradient(bounce)
    up = low_pass(force, 0.55)
    level = force - up * ((force * up).sum(axis=1) / ((up**2).sum(axis=1) + 1e-9))[:, None]
    surge = low_pass(level, 0.09)
    height, rate, impact = size(bounce), size(rising), size(jolt)
    leading, in_phase = mean(surge * rising[:, None]) / rate[:, None], mean(surge * bounce[:, None]) / height[:, None]
    lead = np.linalg.norm(leading, axis=1) + 1e-6
    return {
        "constant": np.ones(len(at)),
        "log bounce": np.log(height),
        "log period": np.log(height / rate),
        "log impact": np.log(impact),
        "skew": mean(bounce**3) / height**3,
        "skew of the rate": mean(rising**3) / rate**3,
        "log leading surge": np.log(lead),
        "phase of the surge": np.arctan2((in_phase * leading).sum(axis=1), lead**2),
        "log surge": np.log(size(surge)),
        "log slow surge": np.log(size(low_pass(level, 0.2))),
        "log level impact": np.log(size(level - low_pass(level, 0.05))),
        "impact on the rise": mean(jolt**2 * rising) / impact**2 / rate,
        "impact at the top": mean(jolt**2 * bounce) / impact**2 / height,
    }


def detect(
    window: Window, memory: dict[str, Any], weights: Mapping[str, list[float]] | None = None
) -> Iterator[Sighting | FloorChange]:
    steps, motion = window.steps.since(window.start), window.motion
    if not len(steps.t):
        return
    at = np.searchsorted(motion.t, steps.t)
    on_thigh = ~steps.in_hand & (span_mean(np.hypot(*motion.spin[:, :2].T), at - 2 * RATE, at + RATE) > SWING)
    slopes = np.zeros(len(at))
    if on_thigh.any():
        weights = weights or fitted("stairs")
        chance = softmax(sum(np.outer(value, weights[name]) for name, value in gait(motion, steps).items()), axis=1)
        slopes = on_thigh * ((chance[:, 1] > SURE) * 1.0 - (chance[:, 2] > SURE))
    for t, slope in zip(steps.t.tolist(), slopes.tolist(), strict=True):
        memory["level"] = 0 if slope else memory.get("level", 0) + 1
        if memory["level"] >= LEVEL_STEPS or window.has_barometer(t):
            memory["climbed"] = 0.0
            continue
        memory["climbed"] = memory.get("climbed", 0.0) + slope * RISER / window.floor_height
        if abs(memory["climbed"]) >= FIRST_FLOOR:
            memory["climbed"] -= slope
            yield FloorChange(t, int(slope))
            yield Sighting(t, "stairs")
