"""Stairs without a barometer, from the gait as a phone in a trouser pocket feels it.

A logistic regression, fitted by `fitting/stairs.py`, calls each step level, up or down. It knows nothing of gaits
unlike those it was shown, so a step counts only if it also lies within a Gaussian of the real steps on stairs. A
floor's worth in one direction is a change of floor. A phone in the hand feels too little, and is left alone.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from dslam.sensing.constants import THIGH_TILTING, fitted
from dslam.sensing.filters import low_pass, mean_around, walking_band
from dslam.sensing.motion import LevelMotion
from dslam.sensing.steps import DetectedSteps
from dslam.sensing.window import FloorChange, Sighting, UnsureFloor, Window

LEAST_PROBABILITY = 0.6  # from which a step is called up or down
FAMILIAR_GATE = 2.2  # squared Mahalanobis distance for each feature; a Gaussian has 99% within it
RISER = 0.17  # metres
FIRST_FLOOR = 0.7  # share of a floor's steps after which it counts as reached
LEVEL_STEPS = 12  # which end a staircase; a landing has fewer
FORGIVEN_STEPS = 3  # level steps, by each step on stairs


def gait(motion: LevelMotion, t: Float[np.ndarray, " m"]) -> dict[str, Float[np.ndarray, " m"]]:
    """The shape of the acceleration around each time, whichever way the phone sits. It looks 2.8 s ahead at most."""
    at = np.searchsorted(motion.t, t)

    def mean(signal: np.ndarray) -> np.ndarray:
        return mean_around(signal, at, -2.8, 0.56)

    def size(signal: np.ndarray) -> np.ndarray:
        return np.sqrt(mean((signal**2).reshape(len(signal), -1).sum(axis=1))) + 1e-6

    force = motion.on_phone
    bounce = walking_band(motion.excess)
    jolt = motion.excess - low_pass(motion.excess, 0.05)
    rising = np.gradient(bounce)
    up = low_pass(force, 0.55)
    level = force - up * ((force * up).sum(axis=1) / ((up**2).sum(axis=1) + 1e-9))[:, None]
    surge = low_pass(level, 0.09)
    height, rate, impact = map(size, (bounce, rising, jolt))
    leading = mean(surge * rising[:, None]) / rate[:, None]
    in_phase = mean(surge * bounce[:, None]) / height[:, None]
    lead = np.linalg.norm(leading, axis=1) + 1e-6
    return {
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


def on_thigh(motion: LevelMotion, steps: DetectedSteps) -> Bool[np.ndarray, " m"]:
    """Whether the phone swings as it does in a trouser pocket."""
    return ~steps.in_hand & (mean_around(motion.tilting, np.searchsorted(motion.t, steps.t), -2, 1) > THIGH_TILTING)


def detect(
    window: Window, memory: dict[str, Any], model: Mapping[str, Any] | None = None
) -> Iterator[Sighting | FloorChange]:
    steps = window.steps.since(window.start)
    slopes, familiar = np.zeros((2, len(steps.t)))
    if (pocketed := on_thigh(window.motion, steps)).any():
        model = model or fitted("stairs")
        shape = gait(window.motion, steps.t)
        features = np.column_stack([shape[name] for name in model["features"]])
        chance = softmax(features @ model["weights"] + model["intercepts"], axis=1)
        slopes = pocketed * ((chance[:, 1] > LEAST_PROBABILITY) * 1.0 - (chance[:, 2] > LEAST_PROBABILITY))
        away = features[:, None] - model["means"]
        distance = np.einsum("mci,cij,mcj->mc", away, np.linalg.inv(model["covariances"]), away)
        familiar = np.where(slopes > 0, *distance.T) < FAMILIAR_GATE * features.shape[1]
    for t, slope, known in zip(steps.t.tolist(), slopes.tolist(), familiar.tolist(), strict=True):
        rise = 0.0 if window.has_barometer(t) else slope * RISER / window.floor_height
        if _climb(rise * known, memory):
            yield FloorChange(t, int(slope))
            yield Sighting(t, "stairs")
        if _climb(rise * (not known), memory.setdefault("unfamiliar", {})):
            yield UnsureFloor(t, 0)


def _climb(rise: float, memory: dict[str, Any]) -> bool:
    """Take one step, which gains this share of a floor. Gives whether it reaches the next floor."""
    memory["level"] = level = int(np.clip(memory.get("level", 0) + (-FORGIVEN_STEPS if rise else 1), 0, LEVEL_STEPS))
    climbed = (memory.get("climbed", 0.0) + rise) * (level < LEVEL_STEPS)
    reached = abs(climbed) >= FIRST_FLOOR
    memory["climbed"] = float(climbed - np.sign(climbed) * reached)
    return reached
