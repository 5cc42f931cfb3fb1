"""Choices that are made, not learned."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from dslam.errors import InputError, checked

_CURVES = ("linear", "quadratic", "logarithmic")
CHOICES = {
    "encounters": ("all", "bluetooth", "wifi", "ranges", "none"),
    "trails": ("auto", "all", "magnetic", "wifi", "beacons", "corridors", "none"),
    "sampling": ("iterative", "one-shot"),
    "estimate": ("mean", "best"),
    "bluetooth_model": _CURVES,
    "wifi_model": _CURVES,
}
_RANGES = {
    "particles": (Integral, 1, 100_000),
    "user_particles": (Integral, 16, 100_000),
    "max_anchors": (Integral, 1, 4096),
    "max_iterations": (Integral, 1, 100),
    "wifi_aps": (Integral, 1, 1000),
    "beta": (Real, 0, math.inf),
    "bluetooth_cutoff": (Real, -130, 0),
    "wifi_threshold": (Real, 0, 200),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each is also a keyword of `dslam.track`. The defaults are the paper's, where it has one."""

    particles: int = 75
    encounters: str = "all"
    trails: str = "auto"
    """Which matches with earlier passages are used; `auto` is all for phones, and else none."""
    bluetooth_cutoff: float = -90.0
    """Weaker packets, in dBm, are no encounter."""
    max_anchors: int = 1024
    """In a full map, a new anchor takes the place of the one seen least."""
    user_particles: int = 512
    """The particles for each user in a site, or on a plan."""

    # The rest concerns the paper's methods only.
    sampling: str = "iterative"
    beta: float = 0.1
    """Iterative sampling stops once a particle moves less than this many metres."""
    max_iterations: int = 10
    estimate: str = "mean"
    """The weighted mean of the particles, or the best one."""
    bluetooth_model: str = "quadratic"
    wifi_model: str = "logarithmic"
    wifi_threshold: float = 8.0
    wifi_aps: int = 5
    literal: bool = False
    """Run the algorithms as printed, without the repairs."""

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        for name, (kind, low, high) in _RANGES.items():
            object.__setattr__(self, name, checked(name, getattr(self, name), low, high, kind))


def with_options(settings: Settings | None, options: dict[str, Any]) -> Settings:
    """`settings`, or the defaults, with these fields changed."""
    names = [field.name for field in fields(Settings)]
    if unknown := sorted(set(options) - set(names)):
        raise InputError(f"there is no setting {unknown[0]!r}; there are: {', '.join(names)}")
    return replace(settings or Settings(), **options)
