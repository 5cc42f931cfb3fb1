"""What a detector is given, and what it gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from dslam.sensing.motion import Motion
from dslam.sensing.steps import Steps


class Sighting(NamedTuple):
    t: float
    kind: str
    signature: tuple[float, ...] = ()
    """Up to 8 numbers, scaled so that two visits to one place differ by about 1 in each."""
    floors: int = 0
    """Floors gained on arriving here. The sighting is on the new floor."""


class Scans(NamedTuple):
    """WiFi readings in order of time. Those with one `t` are one scan."""

    t: Float[np.ndarray, " n"]
    ap: Shaped[np.ndarray, " n"]  # a checksum of the access point's name
    rssi: Float[np.ndarray, " n"]
    age: Float[np.ndarray, " n"]


class Climb(NamedTuple):
    """A change of floor that the barometer saw, ending at `t`."""

    t: float
    floors: int
    height: float  # metres gained
    seconds: float
    steps: int  # taken on the way
    shaking: float  # m/s², the typical size of the fast vertical acceleration; NaN without an accelerometer


@dataclass(frozen=True, kw_only=True)
class Window:
    """One user's signals around the times `start <= t < end`, for which sightings are now due.

    The signals reach 15 s behind `start`. `motion` reaches 2.8 s beyond `end` and the other sensors 3 s; the steps
    stop at `end`. To give the same answer live as offline, a sighting must rest on no more than that around its own t.
    """

    user: str
    start: float
    end: float
    motion: Motion
    steps: Steps
    barometer: Float[np.ndarray, "_ 2"]  # t, hPa
    gps: Float[np.ndarray, "_ 4"]  # t, lat, lon, accuracy
    wifi: Scans
    floor_height: float
    climbs: list[Climb] = field(default_factory=list)

    def due(self, t: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        return (t >= self.start) & (t < self.end)

    def steps_between(self, start: float, end: float) -> int:
        return int(np.searchsorted(self.steps.t, end, side="right") - np.searchsorted(self.steps.t, start))


Detector = Callable[[Window, dict[str, Any]], Iterable[Sighting]]
"""Called with each next window of a user, and a dict that it keeps for that user: JSON values and arrays only."""
