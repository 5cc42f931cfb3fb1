"""Doors: ventilation keeps rooms at slightly different pressures, so the barometer steps from one level to another."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dslam.sensing.resampling import mean_height
from dslam.sensing.window import Sighting, Window

LEAST_STEP = 0.15  # metres of air, each 12 Pa
MOST_STEP = 4.0  # metres
SCATTER_RATIO = 6.0  # times the scatter before it
FLAT_AFTER = 0.3  # share of the step by which the pressure may still change; on stairs it goes on
LEVEL_BEFORE = 0.3  # metres of scatter; more is a climb
USUAL_RATIO = 3.0  # times the size of the steps that this barometer has shown of late
USUAL_DECAY = 0.995  # by beat
GENTLE_STEP = 0.45  # metres; a larger step must be abrupt, or it is a flight of stairs
REST_SECONDS = 15.0  # before the next door


def detect(window: Window, memory: dict[str, Any]) -> Iterator[Sighting]:
    beats = window.beats(window.barometer[:, 0])
    if not len(beats):
        return

    def means(*starts: float) -> np.ndarray:
        return np.array([mean_height(window.barometer, beats + s, beats + s + 1, gap=0.5) for s in starts])

    before, after = means(*range(-12, -3)), means(0.0, 0.95, 1.9)
    step = np.abs(after.mean(0) - before[-3:].mean(0))
    scatter = before.std(0)
    found = (step > np.maximum(LEAST_STEP, SCATTER_RATIO * scatter)) & (step < MOST_STEP) & (scatter < LEVEL_BEFORE)
    found &= (np.ptp(after, axis=0) < FLAT_AFTER * step) & (np.abs(after[2] - after[0]) < 0.2)
    found &= (step < GENTLE_STEP) | (np.abs(after[0] - means(-2.5)[0]) > 0.7 * step)
    known = np.isfinite(step)
    for t, size, is_found in zip(beats[known].tolist(), step[known].tolist(), found[known], strict=True):
        total, weight = memory.get("usual", (0.0, 1.0))
        memory["usual"] = USUAL_DECAY * total + min(size, 0.5), USUAL_DECAY * weight + 1
        if not is_found or size < USUAL_RATIO * total / weight:
            continue
        first, last = np.searchsorted(window.motion.t, [t - 6, t])
        stands = last > first and window.steps_between(t - 6, t) < 3
        if not stands and t > memory.get("last", -np.inf) + REST_SECONDS:
            memory["last"] = t
            yield Sighting(t, "door")
