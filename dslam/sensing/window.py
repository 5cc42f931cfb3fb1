"""What a detector is given, and what it gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from dslam.sensing.constants import BEAT
from dslam.sensing.motion import LevelMotion
from dslam.sensing.steps import DetectedSteps


class Sighting(NamedTuple):
    """The user is at some anchor of this kind, which may be any word."""

    t: float
    kind: str
    signature: tuple[float, ...] = ()
    """Up to 8 numbers, scaled so that two visits to one place differ by about 1 in each."""


class FloorChange(NamedTuple):
    """The user has gained this many floors."""

    t: float
    floors: int  # gained; negative going down


class UnsureFloor(FloorChange):
    """The floor may have changed. It stays as it is, and the user is warned."""


class WifiReadings(NamedTuple):
    """WiFi readings in order of time. Those with one `t` are one scan."""

    t: Float[np.ndarray, " n"]
    ap: Shaped[np.ndarray, " n"]  # a checksum of the access point's name
    rssi: Float[np.ndarray, " n"]
    age: Float[np.ndarray, " n"]


@dataclass(frozen=True, kw_only=True)
class Window:
    """One user's signals around the times `start <= t < end`, for which sightings are now due.

    The signals reach 15 s behind `start`. `motion` reaches 2.8 s beyond `end` and the other sensors 3 s; the steps
    stop at `end`. To give the same answer live as offline, a sighting must rest on no more than that around its own t.
    """

    user: str
    start: float
    end: float
    motion: LevelMotion
    steps: DetectedSteps
    barometer: Float[np.ndarray, "_ 2"]  # t, hPa
    gps: Float[np.ndarray, "_ 4"]  # t, lat, lon, accuracy
    wifi: WifiReadings
    floor_height: float

    def due(self, t: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        return (t >= self.start) & (t < self.end)

    def steps_between(self, start: float, end: float) -> int:
        return int(np.searchsorted(self.steps.t, end, side="right") - np.searchsorted(self.steps.t, start))

    def beats(self, samples: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
        """The half seconds that are due, and come at most 5 s after one of these times."""
        t = np.unique(np.unique(np.ceil(samples / BEAT))[:, None] + np.arange(10)) * BEAT
        return t[self.due(t)]

    def has_barometer(self, t: float) -> bool:
        first, last = np.searchsorted(self.barometer[:, 0], [t - 10, t + 2])
        return bool(last > first)


Detector = Callable[[Window, dict[str, Any]], Iterable[Sighting | FloorChange]]
"""Called with each next window of a user, and a dict that it keeps for that user: JSON values and arrays only."""
