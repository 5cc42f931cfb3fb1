"""A start from GPS for a user who was given none. The first such start georeferences the recording.

A start cannot wait for an entrance that may never come. So it is the last good fix at the first step.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from dslam.geo import Origin, declination, to_local
from dslam.recording import Recording
from dslam.sensing.constants import LOOKAHEAD, OUTDOOR_ACCURACY
from dslam.sensing.gps import ACCURACY_SIGMAS, OPEN_SKY_ACCURACY, GpsFix, offset_between
from dslam.sensing.steps import DetectedSteps
from dslam.sensing.walker import UserStream
from dslam.sensing.window import Sighting

log = logging.getLogger(__name__)

COLD_START = 30.0  # seconds from the first step to a first good fix; a later start would lose too much of the walk
_LEAD = 0.5  # seconds from a start to the first step


@dataclass
class Frame:
    """What a stream knows of the recording's frame, and of who has a start in it."""

    origin: Origin | None = None
    started: set[str] = field(default_factory=set)
    local: bool = False  # starts, anchors or a site were given in a frame that is not tied to the globe
    expects_starts: bool = False
    since: float = -np.inf  # when an origin from GPS became known
    public: bool = False  # whether strangers see the origin, which then must not tell where anybody was
    magnetic: bool = False  # a stream that an earlier release began keeps its north, as its filter has learned that
    placed: dict[str, float] = field(default_factory=dict)  # the time of each user's start or first given fix

    def note(self, piece: Recording, *, whole: bool) -> None:
        # A log with geographic labels has an origin from its first piece on, but its start may come a minute later.
        if self.origin is None and piece.origin and not self.local:
            self.origin = piece.origin
            from_gps = self.public and piece.origin == _rounded(
                *piece.origin
            )  # as when a server builds its tracker anew
            self.expects_starts = not (whole or piece.anchors.height or from_gps)
        self.local = self.origin is None and (
            self.local or bool(piece.starts.height + piece.anchors.height or piece.site)
        )
        self.started.update(piece.starts["user"].unique())
        for table in piece.starts, piece.fixes:
            for user, t in table.group_by("user").agg(pl.col("t").min()).iter_rows() if table.height else ():
                self.placed[user] = min(self.placed.get(user, t), t)

    def may_seed(self, user: str) -> bool:
        return not (self.local or self.expects_starts or user in self.started)

    def start(self, user: str, seed: GpsFix) -> dict[str, Any]:
        """The row of `starts`."""
        if self.origin is None:
            self.origin = _rounded(seed.lat, seed.lon) if self.public else (seed.lat, seed.lon)
            self.since = seed.t + _LEAD
        self.placed[user] = seed.t
        log.info("%s starts at a GPS fix that is good to %.0f m", user, seed.accuracy)
        return self._rows(user, [seed])

    def fixes(self, user: str, fixes: list[GpsFix]) -> list[dict[str, Any]]:
        """The rows of `fixes`, which need a frame that is tied to the globe."""
        fixes = [fix for fix in fixes if self.origin and fix.t > self.since]
        return [self._rows(user, fixes)] if fixes else []

    def to_true_north(self, steps: DetectedSteps) -> DetectedSteps:
        """Such a frame's y points to true north, which a compass does not."""
        if self.origin is None or self.magnetic:
            return steps
        return steps.turned(-declination(*self.origin) * (steps.t > self.since - 1e-3) * ~steps.northless)

    def _rows(self, user: str, fixes: list[GpsFix]) -> dict[str, Any]:
        assert self.origin
        t, lat, lon, accuracy = np.array(fixes).T
        x, y = to_local(lat, lon, self.origin)
        return {"user": [user] * len(t), "t": t, "x": x, "y": y, "sigma": accuracy / ACCURACY_SIGMAS}


def _rounded(lat: float, lon: float) -> Origin:
    return round(lat, 2), round(lon, 2)


def find_start(steps: DetectedSteps, events: Sequence[Any], walker: UserStream) -> GpsFix | None:
    """The walker's start, if it has just become known from their new steps and events."""
    memory = walker.recall("start")
    if "seed" in memory:
        return None
    entrances = [event.t for event in events if isinstance(event, Sighting) and event.kind == "entrance"]
    first_step = memory["first step"] = min([memory.get("first step", np.inf), *steps.t.tolist()])
    entered = memory["entered"] = min([memory.get("entered", np.inf), *entrances])
    t = min(first_step - _LEAD, entered)
    end = walker.now - LOOKAHEAD
    gps = walker.samples["gps"]
    last = memory.get("fix") and GpsFix(*memory["fix"])
    for fix in map(GpsFix._make, gps[(gps[:, 0] > memory.get("read", -np.inf)) & (gps[:, 0] < end)].tolist()):
        if fix.t > (t + _LEAD if last else first_step + COLD_START):
            break
        worse = last and fix.t - last.t < 10 and fix.accuracy > max(2 * last.accuracy, OPEN_SKY_ACCURACY)
        if fix.accuracy <= OUTDOOR_ACCURACY and not worse:
            last = fix
        elif last and abs(offset_between(last, fix)) > 3 * (fix.accuracy + last.accuracy):
            last = None  # it was a stale fix, from before the recording
        memory.update(read=fix.t, fix=last)
    if not last or min(first_step, entered + _LEAD) >= end:
        return None
    memory["seed"] = last._replace(t=t if last.t <= t + _LEAD else last.t)
    return memory["seed"]
