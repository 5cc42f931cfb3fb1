"""Organic magnetic anchors: a sharp peak or trough in the strength of the field, as at a steel pillar."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dslam.sensing.constants import ticks
from dslam.sensing.filters import low_pass, mean_around, peaks
from dslam.sensing.window import Sighting, Window

LEAST_HEIGHT = 8.0  # µT over both sides
SIDE = 2.0  # seconds to either side
SCATTER = np.array([3.5, 4.0, 3.5, 2.5])  # µT between visits: strength, level part, vertical part, height


def detect(window: Window, memory: dict[str, Any]) -> Iterator[Sighting]:
    motion = window.motion
    if not len(window.steps.t) or np.isnan(motion.field).all():
        return
    raw = np.linalg.norm(motion.field, axis=1)
    strength = low_pass(np.nan_to_num(raw), 0.25)
    # A phone that recalibrates its magnetometer jumps; a place does not.
    jumps = np.abs(np.diff(raw, prepend=raw[0]))
    for sign in 1, -1:
        at = peaks(sign * strength, SIDE)
        for i in at[window.due(motion.t[at]) & (at >= ticks(2.7))].tolist():
            t = float(motion.t[i])
            around = slice(i - ticks(SIDE), i + ticks(SIDE) + 1)
            rise = sign * (strength[i] - strength[around])
            height = min(rise[: ticks(SIDE)].max(), rise[ticks(SIDE) :].max())
            whole = np.isfinite(raw[i - ticks(2.7) : i + ticks(2.7)]).all()
            if height > LEAST_HEIGHT and whole and jumps[around].max() < height and window.steps_between(t - 3, t) >= 3:
                ((x, y, z),) = mean_around(motion.field, np.array([i]), -0.3, 0.3)
                signature = np.array([strength[i], np.hypot(x, y), z, sign * height]) / SCATTER
                yield Sighting(t, "magnetic", tuple(signature))
