"""What a server takes, and how it says no."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from dslam.errors import InputError

PRESENT = 300.0
"""Seconds for which a user counts as present after their last message."""


def _limit(default: float, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Limits:
    """Each is also a flag of `dslam serve`."""

    max_body: int = _limit(8_000_000, "bytes in a request")
    max_rows: int = _limit(100_000, "rows in a request")
    max_users: int = _limit(5000, "users who were heard within five minutes")
    max_rate: int = _limit(2000, "rows a second from one user, with --clock server")
    max_backlog: int = _limit(500_000, "rows that may have waited over half a minute for the tracker")
    retention: float = _limit(7.0, "days for which rows and tracks are kept; inf for ever")

    def __post_init__(self) -> None:
        for limit in fields(self):
            if not (value := getattr(self, limit.name)) > 0:
                raise InputError(f"--{limit.name.replace('_', '-')} must be above 0, not {value}")


class Refusal(Exception):
    """An answer other than 200. `retry` is the seconds after which the same request may do better."""

    def __init__(self, status: int, cause: str, retry: float | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.headers = {} if retry is None else {"Retry-After": str(math.ceil(retry))}
