"""The time limits that every stage of sensing keeps to, and the constants fitted by the recipes in `fitting/`."""

import json
from functools import cache
from typing import Any

from dslam.shipped import models_folder

LOOKAHEAD = 3.0
"""Seconds. A derived row depends on nothing recorded more than this after its time."""
HISTORY = 15.0
"""Seconds of every signal that are kept behind the rows not yet derived."""
RATE = 50
"""Hertz. Inertial sensors are resampled to ticks at this rate."""
GRAVITY = 9.81


def ticks(seconds: float) -> int:
    return round(seconds * RATE)


@cache
def fitted(name: str) -> dict[str, Any]:
    return json.loads((models_folder() / "sensing" / f"{name}.json").read_text(encoding="utf-8"))["values"]
