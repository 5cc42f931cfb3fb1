"""The network's guess at each step, and its fusion with the stride model's by their uncertainties."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.special import expit, i0e, i1e

from dslam.events.arrays import stack
from dslam.sensing.motion import LevelMotion
from dslam.sensing.mounting import STEP_SCATTER
from dslam.sensing.network import Network, Velocity, signals, windows
from dslam.sensing.resampling import mean_height

_LENGTH_SIGMA = (0.03, 1.0)  # metres, of the stride model on gaits like those of its fit: held steady, and not
# The estimators take each step's error to be fresh, so its variance is multiplied by the steps for which it lasts.
_LENGTH_STEPS = 2.0
_DIRECTION_STEPS = (25.0, 1.5)  # of the mounting's angle, and of a swinging phone's own
_STRAIGHT_STEPS = 75.0  # more, of a direction that is wholly unknown: for as long as people walk straight on
_TURN_STEPS = 200.0  # over which the network's error of direction builds up as a heading bias
_MOUNTED_LOG_ODDS = 4.0  # that a swinging phone's mounting says anything of the way
_FITTED_GAITS = ((0.35, 4.0), (0.42, 0.75))  # amplitudes in m/s² and periods in seconds that the stride model knows
_MODELLED_ERROR = 0.2  # metres of a step's error that the motion parameters stand for
_SINKING = 0.12  # m/s, which is more than a barometer's noise and less than stairs
_CHUNK = 32  # windows at once, which stay in the processor's cache


class FusedSteps(NamedTuple):
    move: Complex[np.ndarray, " m"]  # in the level frame; shorter than the step as far as its direction is in doubt
    sigma: Float[np.ndarray, "m 3"]  # along and across in metres, and of the heading


def velocities(network: Network, motion: LevelMotion, centres: Int[np.ndarray, " m"]) -> Velocity:
    """The network's answers at these ticks, from the signals up to 1.92 s after each."""
    rows = signals(motion)
    return stack(*(network(windows(rows, chunk)) for chunk in np.split(centres, range(_CHUNK, len(centres), _CHUNK))))


def doubted_downstairs(learned: Velocity, t: Float[np.ndarray, " m"], barometer: Float[np.ndarray, "n 2"]) -> Velocity:
    """The network never saw stairs. Going down, people bounce as runners do, and it takes them to walk backwards."""
    before, after = (mean_height(barometer, t + start, t + start + 2, gap=0) for start in (-2.5, 0.5))
    sinking = np.nan_to_num(before - after).clip(0) / 3
    return learned._replace(mean=learned.mean / (1 + (sinking[:, None] / _SINKING) ** 4))


def concentration(learned: Velocity) -> Complex[np.ndarray, " m"]:
    """Each answer's direction as a von Mises distribution's."""
    mean = learned.mean @ [1, 1j]
    return mean * (np.abs(mean) / learned.sigma[:, 1] ** 2)


def resultant_length(learned: Velocity) -> Float[np.ndarray, " m"]:
    """An answer that cannot tell forwards from backwards may be narrow, but its mean falls short of its speed."""
    return np.minimum(np.hypot(*learned.mean.T) / learned.speed, 0.9999)


def stride_sigma(
    amplitude: Float[np.ndarray, " m"], period: Float[np.ndarray, " m"], in_hand: Bool[np.ndarray, " m"]
) -> Float[np.ndarray, " m"]:
    """The error of the stride model's length, which grows as a gait leaves those that the model was fitted on."""
    gait = np.array([amplitude, period]).T
    beyond = np.abs(np.log(gait / gait.clip(*np.transpose(_FITTED_GAITS)))).sum(1)
    return np.where(in_hand, *_LENGTH_SIGMA) * (1 + 12 * beyond)


def fuse(
    length: Float[np.ndarray, " m"],
    length_sigma: Float[np.ndarray, " m"],
    mounted: Complex[np.ndarray, " m"],
    in_hand: Bool[np.ndarray, " m"],
    learned: Velocity,
    seconds: Float[np.ndarray, " m"],
) -> FusedSteps:
    """Lengths are weighed as Gaussians, and directions as von Mises distributions, of which either may be a blunder.

    The errors are those beyond what the motion parameters, which describe a phone held in front, stand for.
    """
    along, across = learned.sigma.T * seconds
    share = length_sigma**2 / (length_sigma**2 + along**2)
    length = length + share * (learned.speed * seconds - length)

    own = concentration(learned)
    other = mounted / STEP_SCATTER[1] ** 2
    both = expit(_MOUNTED_LOG_ODDS + _log_normaliser(own + other) - _log_normaliser(own) - _log_normaliser(other))
    direction = np.where(in_hand, mounted, both * _resultant(own + other) + (1 - both) * _resultant(own))

    sure = np.abs(direction)
    doubt = length**2 * (1 - sure**2) * np.stack([1 - sure, 1 + sure]) / 2
    variance = (np.where(in_hand, *_DIRECTION_STEPS) + _STRAIGHT_STEPS * (1 - sure) ** 2) * doubt
    variance[0] += (
        (_LENGTH_STEPS + ~in_hand * _STRAIGHT_STEPS * (1 - resultant_length(learned)) ** 2) * share * along**2
    )
    turn = ~in_hand * np.arctan2(across, length) / np.sqrt(_TURN_STEPS)
    return FusedSteps(length * direction, np.column_stack([*np.sqrt((variance - _MODELLED_ERROR**2).clip(0)), turn]))


def _resultant(concentration: Complex[np.ndarray, " m"]) -> Complex[np.ndarray, " m"]:
    """The mean of a unit vector with this von Mises distribution."""
    size = np.abs(concentration)
    return np.exp(1j * np.angle(concentration)) * i1e(size) / i0e(size)


def _log_normaliser(concentration: Complex[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    return np.log(i0e(np.abs(concentration))) + np.abs(concentration)
