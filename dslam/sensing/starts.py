"""A start from GPS for a user who was given none. The first such start georeferences the recording.

A start cannot wait for an entrance that may never come. So it is the last good fix at the first step, and GPS then
steers the steps up to the entrance: the walk indoors begins at the last good fix before it, and no step is lost.
"""

import logging
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dslam.geo import Origin, to_local
from dslam.recording import Recording
from dslam.sensing.constants import LOOKAHEAD
from dslam.sensing.steps import Steps
from dslam.sensing.walker import Walker
from dslam.sensing.window import FloorChange, Sighting

log = logging.getLogger(__name__)

GOOD = 35.0  # metres of stated accuracy; an iPhone in a city says 10 or 30
LONGEST_WAIT = 30.0  # seconds from the first step to a first good fix; a later start would lose too much of the walk
STEERING = 15.0  # metres of stated accuracy; only better fixes steer
PULL, MOST_PULL = 0.1, 0.25  # a step moves by this share of the way to the fix, and by at most that share of itself
_LEAD = 0.5  # seconds from a start to the first step
_SIGMAS = 1.5  # a stated accuracy is the radius that holds 68% of fixes


class Seed(NamedTuple):
    t: float
    lat: float
    lon: float
    accuracy: float


@dataclass
class Frame:
    """What a stream knows of the recording's frame, and of who has a start in it."""

    origin: Origin | None = None
    started: set[str] = field(default_factory=set)
    local: bool = False  # starts or anchors were given in a frame that is not tied to the globe
    expects_starts: bool = False

    def note(self, piece: Recording, *, whole: bool) -> None:
        # A log with geographic labels has an origin from its first piece on, but its start may come a minute later.
        if self.origin is None and piece.origin and not self.local:
            self.origin, self.expects_starts = piece.origin, not (whole or piece.anchors.height)
        self.local = self.origin is None and (self.local or bool(piece.starts.height + piece.anchors.height))
        self.started.update(piece.starts["user"].unique())

    def may_seed(self, user: str) -> bool:
        return not (self.local or self.expects_starts or user in self.started)

    def place(self, seeds: dict[str, Seed]) -> list[dict[str, Any]]:
        """The rows of `starts` for these seeds."""
        rows = []
        for seed, user in sorted((seed, user) for user, seed in seeds.items()):
            self.origin = self.origin or (seed.lat, seed.lon)
            x, y = to_local([seed.lat], [seed.lon], self.origin)
            rows.append({"user": [user], "t": [seed.t], "x": x, "y": y, "sigma": [seed.accuracy / _SIGMAS]})
            log.info("%s starts at a GPS fix that is good to %.0f m", user, seed.accuracy)
        return rows


def follow_gps(steps: Steps, events: list[Sighting | FloorChange], walker: Walker) -> tuple[Steps, Seed | None]:
    """The walker's new steps as GPS steers them, and their start if it has just become known."""
    memory, fixes = walker.recall("start"), walker.samples["gps"]
    if len(steps.t):
        memory["first step"] = min(memory.get("first step", np.inf), float(steps.t[0]))
    entrances = [event.t for event in events if isinstance(event, Sighting) and event.kind == "entrance"]
    memory["entered"] = min([memory.get("entered", np.inf), *entrances])
    seed = None if "seed" in memory else _seed(fixes, walker.now - LOOKAHEAD, memory)
    if seed:
        memory["seed"] = list(seed)
    if "seed" in memory and len(steps.t) and steps.t[0] < memory["entered"]:
        steps = _steered(steps, fixes, Seed(*memory["seed"]), memory)
    return steps, seed


def _seed(fixes: Float[np.ndarray, "n 4"], end: float, memory: dict[str, Any]) -> Seed | None:
    first_step = memory.get("first step", np.inf)
    t = min(first_step - _LEAD, memory["entered"])
    for fix in fixes[(fixes[:, 0] > memory.get("read", -np.inf)) & (fixes[:, 0] < end)].tolist():
        last = memory.get("fix")
        if fix[0] > (t + _LEAD if last else first_step + LONGEST_WAIT):
            break
        memory["read"] = fix[0]
        if fix[3] <= GOOD and not (last and fix[0] - last[0] < 10 and fix[3] > 2 * last[3] and fix[3] > STEERING):
            memory["fix"] = fix
        elif last and np.hypot(*to_local(fix[1], fix[2], (last[1], last[2]))) > 3 * (fix[3] + last[3]):
            memory["fix"] = None  # it was a stale fix, from before the recording
    if not memory.get("fix") or min(first_step, memory["entered"] + _LEAD) >= end:
        return None
    fix = Seed(*memory["fix"])
    return fix._replace(t=t if fix.t <= t + _LEAD else fix.t)


def _steered(steps: Steps, fixes: Float[np.ndarray, "n 4"], seed: Seed, memory: dict[str, Any]) -> Steps:
    moves = steps.length * np.exp(1j * steps.heading)
    t, lat, lon, accuracy = np.vstack([[-np.inf, seed.lat, seed.lon, np.inf], fixes])[
        np.searchsorted(fixes[:, 0], steps.t, side="right")
    ].T
    east, north = to_local(lat, lon, (seed.lat, seed.lon))
    steers = (steps.t - t < 1.5) & (accuracy <= STEERING)
    position = complex(*memory.get("position", (0.0, 0.0)))
    for i in np.flatnonzero((steps.t > seed.t) & (steps.t < memory["entered"])):
        if steers[i]:
            since = (steps.t[i] - t[i]) / steps.period[i]
            pull = PULL * (east[i] + 1j * north[i] + (since - 1) * moves[i] - position)
            moves[i] += pull * min(1.0, MOST_PULL * abs(moves[i]) / (abs(pull) + 1e-12))
        position += moves[i]
    memory["position"] = [position.real, position.imag]
    return replace(steps, length=np.abs(moves), heading=np.angle(moves))
