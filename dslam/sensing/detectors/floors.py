"""Floors from the barometer, and the stairs, lift or escalator that led there.

Only changes of height count, so the weather does not, nor a hill that GPS sees the user walk along.
A floor is known by its height, so it keeps its number. It changes as the user passes between two, and the
sighting is where they come to rest, on the new floor.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from dslam.events.arrays import take
from dslam.sensing.constants import BEAT
from dslam.sensing.gps import ground_speed
from dslam.sensing.resampling import mean_height
from dslam.sensing.steps import DetectedSteps
from dslam.sensing.window import FloorChange, Sighting, UnsureFloor, Window

LEAST_RISE = 1.9  # metres; less is a landing, a few steps or a door
SAME_LEVEL = 1.3  # metres
FLAT_CHANGE = 0.3  # metres of change over some four seconds
WEATHER_SECONDS = 15.0  # in which a level's pressure follows the weather
LIFT_SPEED = 0.45  # m/s; an escalator rises at 0.25 to 0.38
SLOW_LIFT_SPEED = 0.33  # m/s, enough for a user who was standing before the ride began
STAIR_SPEED = 0.8  # m/s of climb, at most, for each m/s² of bounce: only a hard gait climbs as fast as a lift
HILL_ACCURACY = 10.0  # metres, of the fixes that show a hill
HILL_SPEED = 0.7  # m/s. Indoors a receiver may claim that accuracy, but it hardly moves
STEEPEST_HILL = 0.22  # rise over run; stairs rise by 0.5 or more
_MOST_LEVELS = 200  # that are remembered


@dataclass
class Altimeter:
    base: float | None = None  # the pressure height of the level last rested on
    level: float = 0.0  # its height over the first
    floor: int = 0  # as last told
    levels: list[list[float]] = field(default_factory=lambda: [[0.0, 0]])  # height and floor of those visited
    gradual: bool = False
    speeds: list[float] = field(default_factory=list)  # on each beat of this climb
    on_foot: int = 0  # how many of those beats had steps
    walked_on: bool = False  # whether steps led right up to the climb

    def floor_at(self, rise: float, floor_height: float) -> int:
        known, floor = min(self.levels, key=lambda level: abs(level[0] - self.level - rise))
        beyond = self.level + rise - known
        floors = max(round(abs(beyond) / floor_height), 1) if abs(beyond) > LEAST_RISE else 0
        return int(floor + np.sign(beyond) * floors)

    def arrive(self, rise: float) -> None:
        self.level += rise
        near = [known for known, _ in self.levels if abs(known - self.level) < SAME_LEVEL]
        if near:
            self.level = near[0]
        else:
            self.levels = [*self.levels[-_MOST_LEVELS:], [self.level, self.floor]]

    def rest(self, base: float) -> None:
        self.base = base
        self.gradual = False
        self.speeds = []
        self.on_foot = 0

    def kind(self, has_accelerometer: bool) -> str:
        fast = np.percentile(self.speeds or [0.0], 75) > (LIFT_SPEED if self.walked_on else SLOW_LIFT_SPEED)
        if self.on_foot > len(self.speeds) / 2:
            return "stairs"
        return "elevator" if fast else "escalator" if has_accelerometer else "stairs"


def detect(window: Window, memory: dict[str, Any]) -> Iterator[Sighting | FloorChange]:
    beats = window.beats(window.barometer[:, 0])
    if not len(beats):
        return
    state = Altimeter(**memory)
    before, now, after = (mean_height(window.barometer, beats + a, beats + a + 2) for a in (-3.5, -1.0, 0.9))
    before = np.where(np.isnan(before), now, before)
    for t, earlier, height, later in np.column_stack([beats, before, now, after]).tolist():
        if state.base is None:
            state.base = height
        rise = height - state.base
        speed = (later - earlier) / 4.4
        flat = np.ptp([earlier, height, later]) < FLAT_CHANGE
        along = ground_speed(window.gps, t, HILL_ACCURACY) if abs(rise) > FLAT_CHANGE and not state.gradual else 0.0
        if along > max(HILL_SPEED, abs(speed) / STEEPEST_HILL):
            state.rest(state.base + (speed + rise / WEATHER_SECONDS) * BEAT)  # a beat at a time, in case GPS misleads
            continue
        if not flat and abs(rise) > 0.5:
            if not state.speeds:
                state.walked_on = window.steps_between(t - 4, t) > 1
            state.speeds = [*state.speeds[-1000:], abs(speed)]
            state.on_foot += window.steps_between(t - 1.5, t) > 0
        if min(abs(rise), abs(later - state.base)) > LEAST_RISE and not state.gradual:
            state.gradual = _gradual(window.barometer, t, state.base, rise)
        if state.gradual:
            # On the way, a floor is told once it is sure, and never taken back by noise.
            floor = state.floor_at(rise, window.floor_height)
            if floor != state.floor and (flat or (floor - state.floor) * speed > 0):
                yield FloorChange(t, floor - state.floor)
                state.floor = floor
        if flat and abs(rise) > LEAST_RISE:
            if state.gradual:
                state.arrive(rise)
                near = np.searchsorted(window.motion.t, [t - 5, t])
                yield Sighting(t, state.kind(bool(window.motion.live[slice(*near)].any())))
            elif np.isnan(mean_height(window.barometer, t - np.arange(2, 12), t - np.arange(1, 11), gap=3)).any():
                yield UnsureFloor(t, 0)  # the pressure changed in a gap: by a climb, a door or the weather
            state.rest(height)
        elif flat and abs(rise) < 0.5:
            state.rest(state.base + rise * BEAT / WEATHER_SECONDS)
        elif flat:  # perhaps a landing
            state.base += rise * BEAT / WEATHER_SECONDS
    memory.update(asdict(state))


def on_foot(steps: DetectedSteps, barometer: Float[np.ndarray, "n 2"]) -> DetectedSteps:
    """The steps without those that are the shaking of a lift: the height changes too fast for so soft a gait."""
    if not (len(steps.t) and len(barometer)):
        return steps
    riding = np.zeros(len(steps.t), bool)
    limit = np.maximum(LIFT_SPEED, STAIR_SPEED * steps.amplitude)
    for start in -3.0, -0.05:  # a ride's first jolts have it ahead of them, and its last behind
        heights = [mean_height(barometer, steps.t + start + s, steps.t + start + s + 1, gap=0) for s in range(3)]
        speeds = np.diff(heights, axis=0)
        riding |= (np.abs(speeds.mean(0)) > limit) & (speeds.prod(0) > 0.75 * speeds.mean(0) ** 2)
    return take(steps, ~riding)


def _gradual(barometer: Float[np.ndarray, "n 2"], t: float, base: float, rise: float) -> bool:
    """Whether the height took over two seconds to change. Behind a door, pressure may differ by a floor at once."""
    ends = t + np.arange(-12, 3, BEAT)
    path = (mean_height(barometer, ends - BEAT, ends) - base) * np.sign(rise)
    top = np.nanmax(path)
    return bool(((path > 0.15 * min(top, 3)) & (path < top - 0.15 * min(top, 3))).sum() * BEAT > 2)
