"""Step detection: peaks of the vertical acceleration.

Those in a walking rhythm, from a phone that is not waved, are plainly steps. The odometry network judges the rest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from dslam.sensing.constants import GRAVITY, RATE, ticks
from dslam.sensing.filters import low_pass, mean_around, peaks, span_mean, walking_band
from dslam.sensing.motion import LevelMotion, horizontal

LEAST_BOUNCE = 0.2  # m/s², after filtering
FAINTEST_BOUNCE = 0.06  # m/s², of a peak that is not plain
RUNNING_BOUNCE = 5.0  # m/s² of vertical acceleration, as a root mean square
LONGEST_PERIOD = 1.1  # seconds; after a longer wait a walk begins anew
SLOWEST_PERIOD = 1.6  # seconds, of a slow walk, which shows itself by an even rhythm
USUAL_PERIOD = 0.6  # seconds
RHYTHM_AHEAD = 1.6  # seconds within which the next peaks must confirm a first step


class Footfalls(NamedTuple):
    tick: Int[np.ndarray, " m"]
    period: Float[np.ndarray, " m"]  # seconds a step, averaged over both feet
    amplitude: Float[np.ndarray, " m"]  # m/s², the root mean square of the bounce over the step
    sets_off: Bool[np.ndarray, " m"]  # whether it follows a halt
    plain: Bool[np.ndarray, " m"]  # whether it is a step by its rhythm alone


def bounce(motion: LevelMotion) -> Float[np.ndarray, " n"]:
    """The vertical acceleration in the band of walking. It looks 0.75 s ahead."""
    # Without a gyroscope the vertical lags behind the phone, and the length of the vector is the safer guide.
    return walking_band(np.where(motion.has_gyroscope, motion.acceleration[:, 2], motion.excess))


def find_footfalls(motion: LevelMotion, signal: Float[np.ndarray, " n"]) -> Footfalls:
    """`signal` is the motion's `bounce`."""
    at = peaks(signal, 0.26)
    at = at[(signal[at] > LEAST_BOUNCE) & motion.live[at]]
    strong = at[~_waved(motion, signal, at)]
    at = np.union1d(strong, _other_peaks(motion, signal))
    strong = np.isin(at, strong)
    period, sets_off, _ = _rhythm(at)
    plain = strong.copy()
    period[strong], sets_off[strong], plain[strong] = _rhythm(at[strong])
    half = np.rint(period * RATE / 2).astype(int)
    return Footfalls(at, period, np.sqrt(span_mean(signal**2, at - half, at + half)), sets_off, plain)


def _other_peaks(motion: LevelMotion, signal: Float[np.ndarray, " n"]) -> Int[np.ndarray, " m"]:
    """Peaks that are no mere ripple. In a run they come closer, and one foot's may be much the lower."""
    at = peaks(signal, 0.14)
    near, far = (ndimage.maximum_filter1d(signal, 2 * ticks(reach) + 1)[at] for reach in (0.26, 0.5))
    runs = mean_around(motion.acceleration[:, 2] ** 2, at, -1, 1) > RUNNING_BOUNCE**2
    return at[motion.live[at] & (runs | (signal[at] >= np.maximum(near, far / 4).clip(FAINTEST_BOUNCE)))]


def _rhythm(
    at: Int[np.ndarray, " m"],
) -> tuple[Float[np.ndarray, " m"], Bool[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """Each peak's period, whether it follows a halt, and whether it keeps a rhythm."""
    gaps = np.diff(np.r_[-3e9, -2e9, -1e9, at, 1e9, 2e9]) / RATE
    earliest, earlier, before, after, later = (gaps[i : i + len(at)] for i in range(5))
    slow = (before > LONGEST_PERIOD) & (before <= SLOWEST_PERIOD) & (after <= SLOWEST_PERIOD)
    slow &= np.abs(after / before - 1) < 0.2
    follows = (before <= LONGEST_PERIOD) | slow
    leads = (after <= LONGEST_PERIOD) | slow
    under_way = follows & (earlier <= LONGEST_PERIOD)
    in_rhythm = under_way | (follows & leads) | (after + later <= RHYTHM_AHEAD)
    # In a pocket, the two feet seem to take unlike times.
    hesitates = before > np.maximum(0.75, 1.3 * np.maximum(earlier, earliest))
    period = np.where(under_way, (earlier + before) / 2, np.where(follows, before, USUAL_PERIOD))
    return period, ~follows | hesitates, in_rhythm


def _waved(motion: LevelMotion, signal: Float[np.ndarray, " n"], at: Int[np.ndarray, " m"]) -> Bool[np.ndarray, " m"]:
    """Whether the phone moves in a way that no gait explains. Each limit lies just beyond what walkers reach."""

    def around(values: np.ndarray, ahead: float = 0.9) -> np.ndarray:
        return mean_around(values, at, -1.5, ahead)

    weight = around(motion.on_phone)
    tumbles = np.linalg.norm(weight, axis=1) < 0.88 * GRAVITY
    upward = around(signal**2, 0.4)
    level = low_pass(horizontal(motion.acceleration), 0.09)
    sideways = around(np.abs(level) ** 2) - np.abs(around(level)) ** 2
    # A thigh or a swinging arm turns fast, but not with the screen up. A steady turn of the body does not count.
    wobble = around((motion.spin**2).sum(axis=1)) - around(motion.spin[:, 2]) ** 2
    swung = sideways > np.maximum(1.2**2, 0.8 * upward)
    spins = wobble > np.where(weight[:, 2] > 0.5 * GRAVITY, np.where(swung, 1.5, 2.3), 3.6) ** 2
    rattles = around(motion.excess**2, 0.4) > 9**2 * upward
    return tumbles | spins | rattles | (upward > 5.5**2) | (sideways > np.maximum(2.0**2, 2.8**2 * upward))
