"""Travel that gave no steps: in a gap of the samples, or on a trolley, a bicycle, or with a phone that is handled.

It is not guessed at. The steps' own errors say how much it may have been.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dslam.schema import STEP_ERRORS
from dslam.sensing import health
from dslam.sensing.constants import GAP, RATE
from dslam.sensing.filters import mean_around
from dslam.sensing.resampling import mean_height
from dslam.sensing.steps import DetectedSteps
from dslam.sensing.window import Window

FASTEST_WALK = 2.0  # m/s, the fastest walk
STRAIGHT_SECONDS = 60.0  # seconds for which people may keep to one direction; beyond it their walk is a random one
WIDEST_SIGMA = 300.0  # metres of standard deviation: a walk is then as good as lost
UNSEEN_TURNING = 0.5  # rad/s, at which a phone may be turned unseen
STEP_TURN = 0.15  # radians by which people turn from step to step
_RADIUS_95 = 2.45  # of a 95% circle, in standard deviations
RESTLESS_SHAKING = 0.5  # m/s²; a phone in the hand of someone who stands shakes less
HANDLED_SPEED = 0.3  # m/s, the spread of the unseen speed with a phone that is turned about
RIDING_SPEED = 1.5  # m/s, the same with a steady one
HANDLED_TILTING = 0.5  # rad/s, between the two
LIFT_RISE = 1.0  # metres in 5 s
UNDER_WAY_STEPS = 5
LEAST_SIGMA = (1.5, 20.0)  # metres worth a row; more before a walk is under way, when people wave a phone to calibrate
UNFAMILIAR_ERROR = 3.0  # a step's own error over its length, on average over some `_RECENT_STEPS`
_RECENT_STEPS = 20


class Hole(NamedTuple):
    """Samples are missing up to `t`."""

    t: float
    sigma: float
    sigma_turn: float


def find_holes(window: Window, memory: dict[str, Any]) -> list[Hole]:
    """The holes that end in this window."""
    motion = window.motion
    holes = []
    if not len(live := np.flatnonzero(motion.live)):
        return []
    first = memory.setdefault("first", float(motion.t[0]))
    for i in np.flatnonzero((np.diff(live) > 1) & window.due(motion.t[live[1:]])):
        start, end = motion.t[live[i]] - GAP, motion.t[live[i + 1]]
        if start < first + 1e-3:  # a stale first sample
            continue
        seconds = end - start
        reach = FASTEST_WALK * np.sqrt(seconds * min(seconds, STRAIGHT_SECONDS))
        north = np.isfinite(motion.field[live[i], 0]) or motion.revision[live[i]] != 0
        turn = 0.0 if north else min(UNSEEN_TURNING * seconds, np.pi)
        holes.append(Hole(end, min(reach / _RADIUS_95, WIDEST_SIGMA), turn))
    return holes


def find_unknown_motion(window: Window, memory: dict[str, Any], faults: dict[str, Any]) -> list[Hole]:
    """Rows for the restless seconds with no step near. Those, and steps that the odometry doubts, are reported."""
    motion, steps = window.motion, window.steps
    holes = []
    at = np.flatnonzero((np.rint(motion.t * RATE) % RATE == 0) & window.due(motion.t))
    means = mean_around(np.column_stack([motion.acceleration, motion.acceleration**2, motion.tilting]), at, -2, -1)
    restless = (means[:, 3:6] - means[:, :3] ** 2).sum(1) > RESTLESS_SHAKING**2
    earlier, later = (mean_height(window.barometer, motion.t[at] + s, motion.t[at] + (s + 1)) for s in (-4, 1))
    restless &= ~(np.abs(later - earlier) > LIFT_RISE)  # a lift shakes too, but goes nowhere on the map
    speeds = restless * (HANDLED_SPEED + (RIDING_SPEED - HANDLED_SPEED) / (1 + (means[:, 6] / HANDLED_TILTING) ** 4))
    count = memory.get("steps", 0) + np.cumsum(np.r_[0, window.due(steps.t)])
    seconds, reach, told = memory.get("spell", (0, 0.0, 0.0))
    for t, speed in zip(motion.t[at].tolist(), speeds.tolist(), strict=True):
        if window.steps_between(t - 3, t):
            seconds, reach, told = 0, 0.0, 0.0
        elif speed:
            seconds += 1
            reach += speed
            variance = min(reach**2 * min(STRAIGHT_SECONDS / seconds, 1), WIDEST_SIGMA**2)
            if variance - told > LEAST_SIGMA[int(count[np.searchsorted(steps.t, t)] < UNDER_WAY_STEPS)] ** 2:
                holes.append(Hole(t, np.sqrt(variance - told), 0.0))
                told = variance
                health.note(faults, "unknown motion", True, t=t)
    memory.update(steps=int(count[-1]), spell=[seconds, reach, told])
    new = steps.since(window.start)
    doubts = np.hypot(*new.sigma[:, :2].T) / np.maximum(new.length, 0.5)
    for t, doubt in zip(new.t.tolist(), doubts.tolist(), strict=True):
        memory["doubt"] = memory.get("doubt", 0.0) + (doubt - memory.get("doubt", 0.0)) / _RECENT_STEPS
        health.note(faults, "unknown gait", memory["doubt"] > UNFAMILIAR_ERROR, t=t)
    return holes


def unoriented(steps: DetectedSteps, since: float, fixes: list[float], memory: dict[str, Any]) -> DetectedSteps:
    """From its known place at `since`, a walk without north may have gone any way, as far as it has ever got.

    That ends with the first of the GPS `fixes`, given by their times, which tell north.
    """
    memory["until"] = min([memory.get("until", np.inf), *fixes])
    if not (blind := steps.northless & (steps.t > since) & (steps.t < memory["until"])).any():
        return steps
    path = complex(*memory.get("path", (0, 0))) + np.cumsum(blind * steps.length * np.exp(1j * steps.heading))
    variance = np.maximum.accumulate(np.r_[memory.get("variance", 0.0), np.abs(path) ** 2])
    memory.update(path=[path[-1].real, path[-1].imag], variance=variance[-1])
    return steps._replace(sigma=np.hypot(steps.sigma, np.outer(np.sqrt(np.diff(variance)), [1, 1, 0])))


def step_rows(steps: DetectedSteps, holes: list[Hole], memory: dict[str, Any]) -> dict[str, Float[np.ndarray, " m"]]:
    """The columns of the table `steps`, with a step of no length at the end of each hole."""
    blind = np.isnan(steps.steering) & np.isnan(steps.field[:, 0])
    errors = np.hypot(steps.sigma, np.outer(blind, [0, 0, STEP_TURN]))
    rows = np.column_stack([steps.t, steps.length, steps.heading, errors])
    headings = np.r_[memory.get("heading", 0.0), steps.heading]
    memory["heading"] = float(headings[-1])
    for t, sigma, sigma_turn in holes:
        row = t, 0.0, headings[np.searchsorted(steps.t, t)], sigma, sigma, sigma_turn
        rows = np.insert(rows, np.searchsorted(rows[:, 0], t), row, axis=0)
    return dict(zip(("t", "length", "heading", *STEP_ERRORS), rows.T, strict=True))
