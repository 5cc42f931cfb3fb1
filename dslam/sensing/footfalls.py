"""Step detection: peaks of the vertical acceleration that come in a walking rhythm."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dslam.sensing.constants import GRAVITY, RATE, ticks
from dslam.sensing.filters import low_pass, peaks, span_mean
from dslam.sensing.motion import Motion

LEAST_BOUNCE = 0.2  # m/s², after filtering
LONGEST_PERIOD = 1.1  # seconds; after a longer wait a walk begins anew
USUAL_PERIOD = 0.6
RHYTHM_AHEAD = 1.6  # seconds within which the next peaks must confirm a first step
MOST_SPIN = 3.0  # rad/s about level axes; a thigh on stairs stays below it


class Footfalls(NamedTuple):
    tick: Int[np.ndarray, " m"]
    period: Float[np.ndarray, " m"]  # seconds since the step before
    amplitude: Float[np.ndarray, " m"]  # m/s², the root mean square of the bounce over the step


def bounce(motion: Motion) -> Float[np.ndarray, " n"]:
    """The vertical acceleration in the band of walking. It looks 0.75 s ahead."""
    # Without a gyroscope the vertical lags behind the phone, and the length of the vector is the safer guide.
    length = np.linalg.norm(motion.acceleration + np.array([0, 0, GRAVITY]), axis=1) - GRAVITY
    vertical = np.where(motion.has_gyroscope, motion.acceleration[:, 2], length)
    return low_pass(vertical, 0.09) - low_pass(vertical, 0.3)


def find_footfalls(motion: Motion) -> Footfalls:
    signal = bounce(motion)
    at = peaks(signal, 0.26)
    at = at[(signal[at] > LEAST_BOUNCE) & motion.live[at]]
    spin = span_mean(np.hypot(motion.spin[:, 0], motion.spin[:, 1]), at - ticks(1.0), at + ticks(1.0))
    at = at[spin < MOST_SPIN]
    gaps = np.diff(np.r_[-2e9, -1e9, at, 1e9, 2e9]) / RATE
    earlier, before, after, later = gaps[:-3], gaps[1:-2], gaps[2:-1], gaps[3:]
    follows, leads = before <= LONGEST_PERIOD, after <= LONGEST_PERIOD
    in_rhythm = (follows & (leads | (earlier <= LONGEST_PERIOD))) | (after + later <= RHYTHM_AHEAD)
    period = np.where(follows, before, USUAL_PERIOD)[in_rhythm]
    at = at[in_rhythm]
    half = np.rint(period * RATE / 2).astype(int)
    return Footfalls(at, period, np.sqrt(span_mean(signal**2, at - half, at + half)))
