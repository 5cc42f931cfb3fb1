"""Entrances: GPS that was good turns bad, or falls silent while the user walks on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dslam.sensing.constants import OUTDOOR_ACCURACY, SAFELY_AHEAD
from dslam.sensing.window import Sighting, Window

SETTLED_FIXES = 4  # good ones in a row, before the user counts as outdoors
WORSE_RATIO = 4.0  # times the usual accuracy of late
BAD_ACCURACY = (20.0, 45.0)  # metres: what counts as bad is kept between these
SILENCE = 8.0  # seconds


def detect(window: Window, memory: dict[str, Any]) -> Iterator[Sighting]:
    fixes = window.gps
    good: list[float] = memory.setdefault("good", [])
    # A row for each fix, and one for the silence that may follow it. A receiver is slow to admit that it is lost,
    # so its fixes are dated back.
    silent = np.diff(fixes[:, 0], append=np.inf) > SILENCE + SAFELY_AHEAD
    looks = [(t - SAFELY_AHEAD, accuracy) for t, accuracy in fixes[:, [0, 3]].tolist()]
    looks += [(t + SILENCE, np.inf) for t in fixes[silent, 0].tolist()]
    for t, accuracy in sorted(look for look in looks if window.start <= look[0] < window.end):
        outdoors = len(good) >= SETTLED_FIXES
        if accuracy == np.inf:
            if outdoors and window.steps_between(t - SILENCE, t) >= 8:
                good.clear()
                yield Sighting(t, "entrance")
        elif not outdoors:
            good[:] = [*good, accuracy] if accuracy <= OUTDOOR_ACCURACY else []
            memory["doubted"] = False
        elif accuracy < np.clip(WORSE_RATIO * np.percentile(good, 30), *BAD_ACCURACY):
            good[:] = [*good[-29:], accuracy]
            memory["doubted"] = False
        elif not memory["doubted"]:  # one bad fix may be a stray one from the network
            memory["doubted"] = True
        else:
            good.clear()
            yield Sighting(t, "entrance")
