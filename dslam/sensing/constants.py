"""The numbers that several stages of sensing share, and the constants fitted by the recipes in `fitting/`."""

import json
from functools import cache
from typing import Any

from dslam.shipped import models_folder

LOOKAHEAD = 3.0
"""Seconds. A derived row depends on nothing recorded more than this after its time."""
SAFELY_AHEAD = LOOKAHEAD - 0.1  # seconds that a detector looks ahead, clear of rounding
HISTORY = 15.0
"""Seconds of every signal that are kept behind the rows not yet derived."""
RATE = 50
"""Hertz. Inertial sensors are resampled to ticks at this rate."""
BEAT = 0.5
"""Seconds between the looks that are taken at a slow signal, and between the updates of a slow filter."""
LONGEST_WAIT = 0.2  # seconds for which a tick waits for the next sample
GAP = 0.5  # seconds without a sample after which an inertial sensor counts as silent
GRAVITY = 9.81  # m/s²
THIGH_TILTING = 0.6  # rad/s about level axes: a phone on a thigh swings faster, and one held in front slower
OUTDOOR_ACCURACY = 35.0  # metres that a GPS fix states at worst outdoors; an iPhone in a city says 10 or 30


def ticks(seconds: float) -> int:
    return round(seconds * RATE)


@cache
def fitted(name: str) -> dict[str, Any]:
    return json.loads((models_folder() / "sensing" / f"{name}.json").read_text(encoding="utf-8"))["values"]
