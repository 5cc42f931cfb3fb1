"""What a server knows of each sender: its clock, its rate, and what is amiss with it."""

import math
from dataclasses import dataclass, field
from typing import Any

from dslam.server.bodies import Delivery
from dslam.server.limits import Refusal

_TRUSTED_SECONDS = 2.0  # a clock that seems to be off by less is taken as right, since a message takes time too
_STEADY, _PROOF = 1.0, 10.0  # a lag of over a second that lasts for ten is the clock's, not the network's
_SET_BACK_SECONDS = 60.0
_AHEAD_SECONDS = 600.0
_BURST_SECONDS = 120.0  # of the rate that may come at once
_LEAST_ROWS = 10  # rows that a message counts for
_SILENT_SECONDS = 10.0


@dataclass(frozen=True)
class Clock:
    """Estimates a sender's offset from the least delay of its messages, and never lays new rows over old ones."""

    offset: float = 0.0  # the server's time less the sender's
    known: bool = False
    latest: float = -math.inf  # of any row, on the server's clock
    lagging: tuple[float, float] | None = None  # since when, and by how much

    def after(self, first: float, last: float, now: float) -> "Clock":
        """The clock for a message that came at `now`, with rows from `first` to `last` by the sender's time."""
        lag = now - (last + self.offset)
        change = 0.0
        lagging = None
        if not self.known or last + self.offset < self.latest - _SET_BACK_SECONDS:
            change = lag if abs(lag) > _TRUSTED_SECONDS else 0.0
        elif lag < -_TRUSTED_SECONDS:
            gap = max(first + self.offset - self.latest, 0.0)
            change = max(lag, min(gap / 2, _STEADY) - gap)
        elif lag > _STEADY:  # while a backlog is being sent the lag falls, and so proves nothing
            since, least = self.lagging if self.lagging and abs(lag - self.lagging[1]) < _STEADY else (now, lag)
            change, lagging = (min(lag, least), None) if now - since >= _PROOF else (0.0, (since, least))
        if change - lag > _AHEAD_SECONDS:
            raise Refusal(400, f"the rows are {change - lag:.0f} s ahead of time: to replay, serve with --clock data")
        return Clock(self.offset + change, True, max(self.latest, last + self.offset + change), lagging)


@dataclass
class Phone:
    clock: Clock = Clock()
    platform: str = ""
    session: str = ""
    start: float | None = None  # the time of its first start
    # Not kept through a restart
    heard: float = 0.0
    debt: float = 0.0  # rows that its rate has not yet paid off
    guessed: bool = False
    restarted: bool = False
    tables: set[str] = field(default_factory=set)
    numbers: tuple[int, int, int] | None = None  # of the session's messages: lowest, highest and how many

    def kept(self) -> dict[str, Any]:
        return {"offset": self.clock.offset, "platform": self.platform, "session": self.session, "start": self.start}

    @staticmethod
    def restored(offset: float, **rest: Any) -> "Phone":
        return Phone(Clock(offset, known=True), **rest)

    def check_rate(self, rate: float, now: float) -> None:
        if (wait := self.debt / rate - (now - self.heard) - _BURST_SECONDS) > 0:
            raise Refusal(429, f"a user may send {rate} rows a second", wait)

    def note(self, delivery: Delivery, user: str, size: int, rate: float, now: float) -> None:
        """Take note of a message that is new."""
        self.debt = max(self.debt - rate * (now - self.heard), 0) + max(size, _LEAST_ROWS)
        self.heard = now
        if delivery.session:
            if delivery.session != self.session:
                self.restarted = bool(self.session)
                self.numbers = None
                self.tables = set()
            self.session = delivery.session
            self.platform = delivery.platform
            self.guessed = delivery.guessed
        if (number := delivery.number) is not None:
            low, high, count = self.numbers or (number, number, 0)
            self.numbers = min(low, number), max(high, number), count + 1
        self.tables.update(tables := delivery.tables[user])
        if "starts" in tables and self.start is None:
            self.start = min(tables["starts"]["t"])

    def notes(self, now: float) -> list[str]:
        """What the map says of this phone."""
        raw = "accelerometer" in self.tables and "steps" not in self.tables
        offset = self.clock.offset
        lost = self.numbers[1] - self.numbers[0] + 1 - self.numbers[2] if self.numbers else 0
        found = {
            f"Its clock is {abs(offset):,.0f} s {'behind' if offset > 0 else 'ahead'}, which is allowed for": (
                abs(offset) > _TRUSTED_SECONDS
            ),
            "No steps, and no acceleration with gravity: switch on Accelerometer and Gravity": self.session
            and not self.tables & {"accelerometer", "steps"},
            "No gyroscope, so its heading is disturbed indoors": raw and "gyroscope" not in self.tables,
            "No magnetometer, so its north is unknown": raw and not self.tables & {"magnetometer", "orientation"},
            f"Its units are guessed to be {self.platform}: add platform= to its URL": self.guessed and self.platform,
            f"{lost} message(s) are missing, and the steps in them": lost > 0,
            "It began a new recording: any walk in between is missing": self.restarted,
            "It has fallen silent": self.session and now - self.heard > _SILENT_SECONDS,
        }
        return [text for text, applies in found.items() if applies]
