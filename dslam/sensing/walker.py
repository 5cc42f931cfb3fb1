"""One user's stream: raw samples in, steps and sightings out, with a bounded memory in between."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dslam.errors import InputError
from dslam.events.arrays import stack
from dslam.schema import SIGNATURE_SIZE
from dslam.sensing import health
from dslam.sensing.constants import HISTORY, LONGEST_WAIT, LOOKAHEAD
from dslam.sensing.detectors.floors import on_foot
from dslam.sensing.motion import LevelMotion, at_rest, level
from dslam.sensing.network import Network
from dslam.sensing.resampling import tick_times
from dslam.sensing.samples import Samples, no_samples
from dslam.sensing.screening import last_stamps
from dslam.sensing.steps import DetectedSteps, find_steps
from dslam.sensing.unseen import Hole, find_holes, find_unknown_motion
from dslam.sensing.window import Detector, FloorChange, Sighting, WifiReadings, Window

LONGEST_WINDOW = 600.0  # seconds worked on at once, which bounds the memory that a long log takes
SETTLING = 30.0  # seconds after a user's last sample by which every detector has had its say
Event = Sighting | FloorChange | Hole


@dataclass
class UserStream:
    now: float = -np.inf
    """Every sample before this time has been seen."""
    samples: Samples = field(default_factory=no_samples)
    motion: LevelMotion = field(default_factory=lambda: at_rest(np.empty(0)))
    steps: DetectedSteps = field(default_factory=DetectedSteps.empty)
    memory: dict[str, dict[str, Any]] = field(default_factory=dict)

    def recall(self, stage: str) -> dict[str, Any]:
        return self.memory.setdefault(stage, {})

    @property
    def latest(self) -> float:
        return max(last_stamps(self.samples, self.recall("screening")).values(), default=-np.inf)

    def advance(
        self, user: str, now: float, detectors: Mapping[str, Detector], floor_height: float, network: Network
    ) -> tuple[DetectedSteps, list[Event]]:
        """Move the clock on to `now`, and give what has become final: all up to `now - LOOKAHEAD`."""
        steps = DetectedSteps.empty()
        sightings: list[Event] = []
        while self.now < now:
            # Long silences are passed over: a window is counted from the first sample that may still matter.
            since = self.now - SETTLING
            first = min(rows[rows[:, 0] >= since, 0].min(initial=np.inf) for rows in self.samples.values())
            window = self._window(user, min(now, max(self.now, first) + LONGEST_WINDOW), floor_height, network)
            steps = stack(steps, window.steps.since(window.start))
            health.watch_walk(window, self.recall("health"))
            sightings += find_holes(window, self.recall("holes"))
            sightings += find_unknown_motion(window, self.recall("unknown motion"), self.recall("health"))
            for name, detect in detectors.items():
                sightings += [_checked(name, s, window) for s in detect(window, self.recall(f"detector {name}"))]
        return steps, sightings

    def _window(self, user: str, now: float, floor_height: float, network: Network) -> Window:
        start, end = self.now - LOOKAHEAD, now - LOOKAHEAD
        span = start - HISTORY, now
        near = {name: rows[slice(*np.searchsorted(rows[:, 0], span))] for name, rows in self.samples.items()}
        t = tick_times(near["accelerometer"][:, 0], self.now - LONGEST_WAIT, now - LONGEST_WAIT)
        self._trim()
        if len(t):
            self.motion = stack(self.motion, level(near, t, self.recall("motion")))
        if len(self.motion.t):
            found = find_steps(self.motion, near["barometer"], start, end, network, self.recall("steps"))
            self.steps = stack(self.steps, on_foot(found, near["barometer"]))
        self.now = now
        return Window(
            user=user,
            start=start,
            end=end,
            motion=self.motion,
            steps=self.steps,
            barometer=near["barometer"],
            gps=near["gps"],
            wifi=WifiReadings(*near["wifi"].T),
            floor_height=floor_height,
        )

    def _trim(self) -> None:
        self.motion = self.motion.leading_to(self.now - LOOKAHEAD)
        self.steps = self.steps.since(self.now - LOOKAHEAD - HISTORY)

    def forget(self) -> None:
        self._trim()
        for name, rows in self.samples.items():
            # The last sample stays for as long as a detector may still be waiting for the next.
            keep = min(np.searchsorted(rows[:, 0], self.now - LOOKAHEAD - HISTORY), max(len(rows) - 1, 0))
            self.samples[name] = rows[keep:].copy()


def _checked(name: str, sighting: Sighting | FloorChange, window: Window) -> Sighting | FloorChange:
    if not isinstance(sighting, Sighting | FloorChange):
        raise InputError(f"detector {name!r} gave {type(sighting).__name__}, not a Sighting or a FloorChange")
    if not window.start <= sighting.t < window.end:
        raise InputError(f"detector {name!r} gave a sighting at t = {sighting.t}, which is not due in its window")
    if isinstance(sighting, FloorChange):
        return sighting
    if not (isinstance(sighting.kind, str) and sighting.kind.strip()):
        raise InputError(f"detector {name!r} gave a sighting whose kind is not a word: {sighting.kind!r}")
    if len(sighting.signature) > SIGNATURE_SIZE or not np.isfinite(sighting.signature).all():
        raise InputError(f"detector {name!r} gave a signature that is not at most {SIGNATURE_SIZE} finite numbers")
    return sighting
