"""What a server takes, and how it says no."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from dslam.errors import InputError

PRESENT = 300.0
"""Seconds for which a user counts as present after their last message."""
SHOWN = 499
"""The status whose text Sensor Logger shows to its user."""
_BURST_SECONDS = 120.0  # of a rate, that may come at once


def _limit(default: float, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Limits:
    """Each is also a flag of `dslam serve`."""

    max_body: int = _limit(8_000_000, "bytes in a request")
    max_rows: int = _limit(100_000, "rows in a request")
    max_users: int = _limit(5000, "users who were heard within five minutes, or as many as the method holds")
    max_rate: int = _limit(2000, "rows a second from one user, with --clock server")
    max_backlog: int = _limit(500_000, "rows that may have waited over half a minute for the tracker")
    retention: float = _limit(7.0, "days for which rows and tracks are kept; inf for ever")

    def __post_init__(self) -> None:
        for limit in fields(self):
            if not (value := getattr(self, limit.name)) > 0:
                raise InputError(f"--{limit.name.replace('_', '-')} must be above 0, not {value}")

    @property
    def sweep_seconds(self) -> float:
        """Between the deletions of expired rows. An id outlasts its rows by as much again."""
        return min(4320 * self.retention, 1800)


class Refusal(Exception):
    """An answer other than 200. `retry` is the seconds after which the same request may do better."""

    def __init__(self, status: int, cause: str, retry: float | None = None, headers: Mapping[str, str] = {}) -> None:
        super().__init__(cause)
        self.status = status
        self.headers = headers if retry is None else {**headers, "Retry-After": str(math.ceil(retry))}


@dataclass
class Allowance:
    """A leaky bucket."""

    debt: float = 0.0
    time: float = 0.0

    def check(self, rate: float, now: float, unit: str) -> None:
        if (wait := self.debt / rate - (now - self.time) - _BURST_SECONDS) > 0:
            raise Refusal(429, f"a user may send {rate:,} {unit} a second", wait)

    def spend(self, amount: float, rate: float, now: float) -> None:
        self.debt = max(self.debt - rate * (now - self.time), 0) + amount
        self.time = now
