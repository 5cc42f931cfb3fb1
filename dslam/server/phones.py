"""What a server knows of each sender: its clock, its rate, and what is amiss with it."""

import math
from dataclasses import dataclass, field
from typing import Any

from dslam.files.store import Tables
from dslam.server.bodies import Delivery
from dslam.server.limits import Allowance, Refusal

_TRUSTED_SECONDS = 2.0  # a clock that seems to be off by less is taken as right, since a message takes time too
_STEADY, _PROOF = 1.0, 10.0  # a lag of over a second that lasts for ten is the clock's, not the network's
_SET_BACK_SECONDS = 60.0
_AHEAD_SECONDS = 600.0
_LEAST_ROWS = 10  # rows that a message counts for
_SILENT_SECONDS = 10.0
_GAP, _SPANS = 0.75, 100  # seconds in which a message may be missing, and how many such gaps are remembered
_PATIENCE = 10  # messages of the app, within which each sensor that is on has shown
NO_ACCELERATION = "No steps, and no acceleration with gravity: switch on Accelerometer and Gravity"


def check_not_ahead(seconds: float) -> None:
    if seconds > _AHEAD_SECONDS:
        raise Refusal(400, f"the rows are {seconds:.0f} s ahead of time: to replay, serve with --clock data")


@dataclass(frozen=True)
class Clock:
    """Estimates a sender's offset from the least delay of its messages, and never lays new rows over old ones."""

    offset: float = 0.0  # the server's time less the sender's
    known: bool = False
    latest: float = -math.inf  # of any row, on the server's clock
    lagging: tuple[float, float] | None = None  # since when, and by how much

    def is_far_back(self, last: float) -> bool:
        return last + self.offset < self.latest - _SET_BACK_SECONDS

    def after(self, first: float, last: float, now: float, *, missed: bool = False) -> "Clock":
        """The clock for a message that came at `now`, with rows from `first` to `last` by the sender's time.

        One that may have been `missed` before is no sign of a clock that was set back.
        """
        lag = now - (last + self.offset)
        change = 0.0
        lagging = None
        if not self.known or (self.is_far_back(last) and not missed):
            change = lag if abs(lag) > _TRUSTED_SECONDS else 0.0
        elif lag < -_TRUSTED_SECONDS:
            gap = max(first + self.offset - self.latest, 0.0)
            change = max(lag, min(gap / 2, _STEADY) - gap)
        elif lag > _STEADY:  # while a backlog is being sent the lag falls, and so proves nothing
            since, least = self.lagging if self.lagging and abs(lag - self.lagging[1]) < _STEADY else (now, lag)
            change, lagging = (min(lag, least), None) if now - since >= _PROOF else (0.0, (since, least))
        check_not_ahead(change - lag)
        return Clock(self.offset + change, True, max(self.latest, last + self.offset + change), lagging)


@dataclass
class Phone:
    clock: Clock = Clock()
    platform: str = ""
    session: str = ""
    start: float | None = None  # the time of its first start
    # Not kept through a restart
    heard: float = 0.0
    last: float = -math.inf  # the time of its latest row
    rows: Allowance = field(default_factory=Allowance)
    guessed: bool = False
    earlier: str = ""  # the session before
    told: bool = False  # whether the app's user has been shown what is amiss
    spans: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # by table, the times that its rows fill
    tables: set[str] = field(default_factory=set)  # of the session
    numbers: tuple[int, int, int] | None = None  # of the session's messages: lowest, highest and how many

    def kept(self) -> dict[str, Any]:
        return {"offset": self.clock.offset, "platform": self.platform, "session": self.session, "start": self.start}

    @staticmethod
    def restored(offset: float, **rest: Any) -> "Phone":
        return Phone(Clock(offset, known=True), **rest)

    def has_missed(self, delivery: Delivery, tables: Tables, offset: float) -> bool:
        """Whether a message may be an old one: by its number, or else as its rows fit between those that have come."""
        if delivery.number is not None and self.numbers:
            is_own = delivery.session == self.session
            return delivery.number < self.numbers[1] if is_own else delivery.session == self.earlier
        begun = min((spans[0][0] for spans in self.spans.values()), default=-math.inf)
        for name, columns in tables.items():
            first, last = min(columns["t"]) + offset, max(columns["t"]) + offset
            if last < begun - _SET_BACK_SECONDS or any(a < last and first < b for a, b in self.spans.get(name, ())):
                return False
        return True

    def note_message(self, delivery: Delivery, now: float) -> None:
        """Take note of a message that is new. The app numbers those with no rows too."""
        self.heard = now
        if not delivery.session or delivery.session == self.earlier:
            return
        if delivery.session != self.session:
            self.earlier, self.session = self.session, delivery.session
            self.numbers = None
            self.tables = set()
            self.told = False
        if delivery.platform:
            self.platform, self.guessed = delivery.platform, delivery.guessed
        if (number := delivery.number) is not None:
            low, high, count = self.numbers or (number, number, 0)
            self.numbers = min(low, number), max(high, number), count + 1

    def note_rows(self, tables: Tables, size: int, rate: float) -> None:
        self.rows.spend(max(size, _LEAST_ROWS), rate, self.heard)
        self.tables.update(tables)
        if "starts" in tables and self.start is None:
            self.start = min(tables["starts"]["t"])
        for name, columns in tables.items():
            spans, first, last = self.spans.setdefault(name, []), min(columns["t"]), max(columns["t"])
            self.last = max(self.last, last)
            if spans and spans[-1][0] <= first < spans[-1][1] + _GAP:
                spans[-1] = spans[-1][0], max(spans[-1][1], last)
            else:
                spans.append((first, last))
                del spans[1:-_SPANS]

    def complaint(self, delivery: Delivery) -> str:
        """What the app's user must mend before they can be tracked. The app shows one such text in a recording."""
        is_due = delivery.lacks_gravity or (self.numbers and self.numbers[2] >= _PATIENCE)
        if self.told or not is_due or self.tables & {"accelerometer", "steps"}:
            return ""
        self.told = True
        return NO_ACCELERATION

    def notes(self, now: float) -> list[str]:
        """What the map says of this phone."""
        raw = "accelerometer" in self.tables and "steps" not in self.tables
        offset = self.clock.offset
        lost = self.numbers[1] - self.numbers[0] + 1 - self.numbers[2] if self.numbers else 0
        found = {
            f"Its clock is {abs(offset):,.0f} s {'behind' if offset > 0 else 'ahead'}, which is allowed for": (
                abs(offset) > _TRUSTED_SECONDS
            ),
            NO_ACCELERATION: self.session and not self.tables & {"accelerometer", "steps"},
            "No gyroscope, so its heading is disturbed indoors": raw and "gyroscope" not in self.tables,
            "No magnetometer, so its north is unknown": raw and not self.tables & {"magnetometer", "orientation"},
            f"Its units are guessed to be {self.platform}: add platform= to its URL": self.guessed and self.platform,
            "iOS makes up the ids of beacons, so they match no other phone's, nor a site's": (
                self.platform.startswith("ios") and "beacons" in self.tables
            ),
            f"{lost} message(s) are missing, and the steps in them": lost > 0,
            "It began a new recording: any walk in between is missing": self.earlier,
            "It has fallen silent": now - self.heard > _SILENT_SECONDS,
        }
        return [text for text, applies in found.items() if applies]
