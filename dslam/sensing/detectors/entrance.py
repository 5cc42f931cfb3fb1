"""Entrances: GPS that was good turns bad, or falls silent while the user walks on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dslam.sensing.window import Sighting, Window

OUTDOORS = 35.0  # metres of stated accuracy
SETTLED = 4  # such fixes in a row, before the user counts as outdoors
WORSE = 4.0  # times the usual accuracy of late
BAD = (20.0, 45.0)  # metres: what counts as bad is kept between these
SILENCE = 8.0  # seconds
_DELAY = 2.9  # seconds by which the sighting is dated back: a receiver is slow to admit that it is lost


def detect(window: Window, memory: dict[str, Any]) -> Iterator[Sighting]:
    fixes = window.gps
    good: list[float] = memory.setdefault("good", [])
    # A row for each fix, and one for the silence that may follow it.
    silent = np.diff(fixes[:, 0], append=np.inf) > SILENCE + _DELAY
    looks = [(t - _DELAY, accuracy) for t, accuracy in fixes[:, [0, 3]].tolist()]
    looks += [(t + SILENCE, np.inf) for t in fixes[silent, 0].tolist()]
    for t, accuracy in sorted(look for look in looks if window.start <= look[0] < window.end):
        outdoors = len(good) >= SETTLED
        if accuracy == np.inf:
            if outdoors and window.steps_between(t - SILENCE, t) >= 8:
                good.clear()
                yield Sighting(t, "entrance")
        elif not outdoors:
            good[:] = [*good, accuracy] if accuracy <= OUTDOORS else []
            memory["doubted"] = False
        elif accuracy < np.clip(WORSE * np.percentile(good, 30), *BAD):
            good[:] = [*good[-29:], accuracy]
            memory["doubted"] = False
        elif not memory["doubted"]:  # one bad fix may be a stray one from the network
            memory["doubted"] = True
        else:
            good.clear()
            yield Sighting(t, "entrance")
