"""What is simulated. How noisy it is, the model's parameters say."""

from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from dslam.errors import InputError, checked

MOST_STEPS = 5_000_000
MOST_READINGS = 200_000_000
"""Limits on a scene: its steps, and the pairs of a scan and a possible sender."""


def _option(default: float, low: float, high: float, meaning: str) -> Any:
    return field(default=default, metadata={"range": (low, high), "help": meaning})


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Each field is a keyword of `dslam.simulate` and a flag of `dslam simulate`. The defaults are the paper's."""

    area: float = _option(3000.0, 4, 1e7, "floor area in m², twice as wide as deep")
    anchors: int = _option(30, 0, 100_000, "building anchors")
    known_anchors: int = _option(0, 0, 100_000, "how many of the anchors are known beforehand")
    aps: int = _option(16, 0, 10_000, "WiFi access points")

    users: int = _option(23, 1, 10_000, "people who walk")
    walk_length: float = _option(250.0, 1, 1e6, "metres that each of them walks, roughly")
    join_window: float = _option(300.0, 0, 1e7, "users join at random within this many seconds")
    unknown_starts: int = _option(0, 0, 10_000, "how many users have no row in starts.csv")
    step_length: float = _option(0.7, 0.01, 2, "typical metres a step")
    step_period: float = _option(0.55, 0.02, 60, "typical seconds a step")
    still: float = _option(0.0, 0, 0.99, "share of the time that users stand still")
    room_share: float = _option(0.0, 0, 0.9, "share of the time that users spend in rooms")

    detection: float = _option(0.75, 0, 1, "chance that an anchor is sighted in passing")
    false_sightings: float = _option(0.0, 0, 1, "share of sightings replaced by one at a random time and kind")
    false_encounters: float = _option(0.0, 0, 1, "share of Bluetooth readings and ranges that name a random peer")
    bluetooth_period: float = _option(2.0, 0, 3600, "seconds between Bluetooth scans; 0 for none")
    wifi_period: float = _option(3.0, 0, 3600, "seconds between WiFi scans; 0 for none")
    wifi_noise: float = _option(2.5, 0, 30, "standard deviation of a WiFi reading in dB")
    range_period: float = _option(0.0, 0, 3600, "seconds between measured ranges; 0 for none")
    range_reach: float = _option(10.0, 0, 1000, "metres up to which ranges are measured")
    factor_period: float = _option(0.0, 0, 3600, "seconds between position fixes, or any registered factor; 0 for none")

    def __post_init__(self) -> None:
        for option in fields(self):
            low, high = option.metadata["range"]
            kind = Integral if option.type is int else Real
            object.__setattr__(self, option.name, checked(option.name, getattr(self, option.name), low, high, kind))
        for part, total in ("known_anchors", "anchors"), ("unknown_starts", "users"):
            if getattr(self, part) > getattr(self, total):
                raise InputError(f"{part} is {getattr(self, part)}, but there are only {getattr(self, total)} {total}")
        steps = self.users * self.steps_each
        if steps > MOST_STEPS:
            raise InputError(f"the scene would have {steps:,} steps, and the limit is {MOST_STEPS:,}")
        senders = (self.bluetooth_period, self.users), (self.range_period, self.users), (self.wifi_period, self.aps)
        seconds = steps * self.step_period / (1 - self.still)
        readings = sum(seconds / period * count for period, count in senders if period)
        if readings > MOST_READINGS:
            cause = f"the scene would have up to {readings:,.0f} radio readings, and the limit is {MOST_READINGS:,}"
            raise InputError(f"{cause}: take fewer users, shorter walks or longer periods")

    @property
    def steps_each(self) -> int:
        return max(round(self.walk_length / self.step_length), 1)
