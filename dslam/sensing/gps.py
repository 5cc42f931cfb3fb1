"""GPS as evidence: position fixes for the estimators, and north for a phone that has no compass.

Indoors a receiver may go on claiming a good fix, so fixes count only while they move as a walker does. Their errors
are a Gauss-Markov process, and the estimators take fixes as independent: each is widened to what is new in it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dslam.geo import to_local
from dslam.model import tempering
from dslam.sensing import health
from dslam.sensing.constants import SAFELY_AHEAD
from dslam.sensing.steps import DetectedSteps
from dslam.sensing.unseen import WIDEST_SIGMA, Hole

OPEN_SKY_ACCURACY = 15.0  # metres of stated accuracy; worse fixes do not count
ACCURACY_SIGMAS = 1.5  # a stated accuracy is the radius that holds 68% of fixes
INTERVAL = 3.75  # least seconds between the fixes that are used
CORRELATION = 60.0  # seconds for which an error lasts: twice a receiver's own, as reflections return with the place
LEAST_SPEED = 0.3  # m/s at which fixes must move
LEAST_SHARE = 0.7  # of the steps' speed, likewise
NORTH_DECAY = 0.95  # by fix, of the evidence for north: the gyroscope drifts
ASTRAY_DECAY = 0.8  # by fix, of how far the steps and the fixes have parted


class GpsFix(NamedTuple):
    t: float
    lat: float
    lon: float
    accuracy: float


def ground_speed(gps: Float[np.ndarray, "n 4"], t: float, good: float = OPEN_SKY_ACCURACY) -> float:
    """How fast `good` fixes move in the 15 s around this time. NaN if there are none, or they are about to end."""
    near = gps[slice(*np.searchsorted(gps[:, 0], [t - 12, t + SAFELY_AHEAD]))]
    near = near[near[:, 3] <= good]
    if len(near) < 2 or near[-1, 0] < t or (seconds := near[-1, 0] - near[0, 0]) < 5:
        return math.nan
    return abs(offset_between(GpsFix(*near[0]), GpsFix(*near[-1]))) / seconds


def follow_gps(
    steps: DetectedSteps, gps: Float[np.ndarray, "n 4"], end: float, memory: dict[str, Any], faults: dict[str, Any]
) -> tuple[DetectedSteps, list[GpsFix], list[Hole]]:
    """The new steps, turned to north if no compass did that; the fixes up to `end`; and where the two disagree."""
    if not (len(gps) or memory):
        return steps, [], []
    northless = steps.northless
    walked, north, astray = memory.get("sums", np.zeros((3, 2))) @ [1, 1j]
    last = GpsFix(*memory["fix"]) if "fix" in memory else None
    moves = steps.length * np.exp(1j * steps.heading)
    fixes = []
    holes = []
    done = 0
    for fix in [*map(GpsFix._make, gps[(gps[:, 0] < end) & (gps[:, 3] <= OPEN_SKY_ACCURACY)].tolist()), None]:
        if fix and last and fix.t < last.t + INTERVAL:
            continue
        own = slice(done, done := int(np.searchsorted(steps.t, fix.t if fix else np.inf)))
        turn = np.exp(1j * np.angle(north))
        moves[own] *= np.where(northless[own], turn, 1)
        walked += moves[own].sum()
        if own.stop > own.start:
            memory["northless"] = bool(northless[own][-1])
        if fix and last:
            speed = ground_speed(gps, fix.t)
            moved = offset_between(last, fix)
            seconds = fix.t - last.t
            health.note(faults, "frozen", speed == 0 and abs(walked) > seconds, sensor="gps", t=fix.t)
            if speed > max(LEAST_SPEED, LEAST_SHARE * min(abs(walked) / seconds, 1.0)):
                news = tempering.exponent(math.exp(-seconds / CORRELATION))
                fixes.append(fix._replace(accuracy=fix.accuracy / math.sqrt(news)))
                north = NORTH_DECAY * north + moved * np.conj(walked / turn) * memory.get("northless", False)
                astray = ASTRAY_DECAY * astray + moved - walked
                # Steps that are far off must say so, or the estimators would take the fixes for outliers.
                if abs(astray) > fix.accuracy + last.accuracy and seconds < 3 * INTERVAL and "northless" in memory:
                    holes.append(Hole(fix.t, min(abs(astray), WIDEST_SIGMA), 0.0))
                astray *= abs(astray) <= fix.accuracy + last.accuracy
        if fix:
            last = fix
            memory["fix"] = list(fix)
            walked = 0j
    memory["sums"] = np.array([[z.real, z.imag] for z in (walked, north, astray)])
    return steps._replace(heading=np.where(northless, np.angle(moves), steps.heading)), fixes, holes


def offset_between(first: GpsFix, second: GpsFix) -> complex:
    """Metres east + i north, and exactly zero for a receiver that is stuck."""
    if (first.lat, first.lon) == (second.lat, second.lon):
        return 0j
    return complex(*to_local(second.lat, second.lon, (first.lat, first.lon)))
