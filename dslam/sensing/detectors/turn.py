"""Turns: a sharp change of direction between two straight stretches. The sighting is at the corner."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dslam.sensing.filters import low_pass, mean_around, peaks
from dslam.sensing.window import Sighting, Window

LEAST_ANGLE, MOST_ANGLE = np.radians([55, 125])  # people turn back anywhere, so a U-turn marks no place
MOST_BEND_BEFORE = np.radians(30)


def detect(window: Window, memory: dict[str, Any]) -> Iterator[Sighting]:
    motion = window.motion
    if not len(window.steps.t):
        return
    spin = motion.spin[:, 2]
    at = peaks(np.abs(low_pass(spin, 0.5)), 1.5)
    at = at[window.due(motion.t[at])]
    smooth = low_pass(spin, 0.3)
    angle = 4.0 * mean_around(smooth, at, -2, 2)
    bend = 2.0 * mean_around(smooth, at, -4, -2)
    corner = (np.abs(angle) > LEAST_ANGLE) & (np.abs(angle) < MOST_ANGLE) & (np.abs(bend) < MOST_BEND_BEFORE)
    for t in motion.t[at[corner]]:
        if window.steps_between(t - 4, t) >= 4:
            yield Sighting(t, "turn")
