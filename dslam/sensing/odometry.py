"""The network's guess at each step, and its fusion with the stride model's by their uncertainties."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.special import i0e, softmax

from dslam.events.arrays import xy
from dslam.sensing.motion import LevelMotion
from dslam.sensing.network import Network, Velocity, signals, windows

# Each pair is for a phone held in front, and for one anywhere else.
_LENGTH_SIGMA = (0.03, 1.0)  # metres, of the stride model within the gaits that it was fitted on
_DIRECTION_SIGMA = (0.04, 0.2)  # radians, of the direction that the phone or the gait gives
_DIRECTION_LOG_ODDS = (6.0, -1.0)  # that this is no blunder, as the gait's is in a run or a swinging hand
# The log odds that a phone in front is right against the network, which never saw stairs, grow as its screen faces up.
_OVERRULING_LOG_ODDS = 20.0  # for each unit of the cosine of its tilt
_POCKET_COSINE = 0.4  # the most that a front pocket reaches
_CORRELATED_STEPS = (5.0, 20.0)  # for which an error lasts; the estimators take each step's to be fresh
_FITTED_GAITS = ((0.35, 4.0), (0.42, 0.75))  # amplitudes in m/s² and periods in seconds that the stride model knows
_MODELLED_ERROR = 0.2  # metres of a step's error that the motion parameters stand for
_TURN_STEPS = 40.0  # over which the error of a direction builds up as a heading bias
_COURSE_WANDER = 0.06  # rad²/s, of the course beyond the gyroscope's turn
_CHUNK = 32  # windows at once, which stay in the processor's cache


class FusedSteps(NamedTuple):
    length: Float[np.ndarray, " m"]
    direction: Complex[np.ndarray, " m"]  # a unit vector in the level frame
    sigma: Float[np.ndarray, "m 3"]  # along and across in metres, and of the heading


def velocities(
    network: Network | None, motion: LevelMotion, centres: Int[np.ndarray, " m"], asked: Bool[np.ndarray, " m"]
) -> Velocity:
    """The network's answers at these ticks, from the signals up to 1.92 s after each. NaN where it is not `asked`."""
    answers = np.full((len(centres), 5), np.nan)
    if network is not None and len(index := np.flatnonzero(asked)):
        rows = signals(motion)
        for chunk in np.split(index, range(_CHUNK, len(index), _CHUNK)):
            answers[chunk] = np.column_stack(network(windows(rows, centres[chunk])))
    return Velocity(answers[:, :2], answers[:, 2:4], answers[:, 4])


def steadied(
    learned: Velocity, turned: Float[np.ndarray, " m"], seconds: Float[np.ndarray, " m"], memory: dict[str, Any]
) -> Velocity:
    """The directions through a von Mises filter: a walker keeps their course, but for what the gyroscope has `turned`.

    That mends the single steps at which the network is in doubt. The spreads stay, as its errors last for many steps.
    """
    mean = learned.mean @ [1, 1j]
    seen = np.nan_to_num(mean * (np.abs(mean) / learned.sigma[:, 1] ** 2))
    courses = [complex(*memory.get("course", (0.0, 0.0)))]
    for own, turn, elapsed in zip(seen.tolist(), np.exp(1j * turned).tolist(), seconds.tolist(), strict=True):
        courses.append(own + turn * courses[-1] / (1 + abs(courses[-1]) * (_COURSE_WANDER * elapsed)))
    memory["course"] = courses[-1].real, courses[-1].imag
    return learned._replace(mean=xy(np.abs(mean) * _unit(np.array(courses[1:]))))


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
    direction: Complex[np.ndarray, " m"],
    in_hand: Bool[np.ndarray, " m"],
    learned: Velocity,
    seconds: Float[np.ndarray, " m"],
    screen_up: Float[np.ndarray, " m"] | float = 0.0,
) -> FusedSteps:
    """Lengths are weighed as Gaussians, and directions as von Mises distributions, of which either may be a blunder.

    The errors are those beyond what the motion parameters, which describe a phone held in front, stand for.
    """
    alone = np.isnan(learned.speed)
    mean = np.nan_to_num(learned.mean) @ [1, 1j] * seconds
    along, across = np.where(alone, np.where(in_hand, *_DIRECTION_SIGMA) * length, learned.sigma.T * seconds)
    share = length_sigma**2 / (length_sigma**2 + along**2)
    length = length + share * ~alone * (np.nan_to_num(learned.speed) * seconds - length)

    own = mean * np.abs(mean) / across**2
    other = direction / np.where(in_hand, *_DIRECTION_SIGMA) ** 2
    agreement = _log_normaliser(own + other) - _log_normaliser(own) - _log_normaliser(other)
    odds = np.where(in_hand, *_DIRECTION_LOG_ODDS)
    against = np.where(in_hand, _OVERRULING_LOG_ODDS * (screen_up - _POCKET_COSINE), -np.inf)
    both, overruled, blunder = softmax([odds + agreement, against, 0 * odds], 0)
    direction = _unit(both * _unit(own + other) + overruled * direction + blunder * ~alone * _unit(own))

    across = across * (1 - (1 - blunder) * in_hand)
    variance = np.where(in_hand, *_CORRELATED_STEPS) * np.stack([share * along**2, across**2])
    turn = np.arctan2(across, np.where(alone, length, np.abs(mean))) / np.sqrt(_TURN_STEPS)
    sigma = np.sqrt(np.maximum(variance - _MODELLED_ERROR**2, 0))
    return FusedSteps(length, direction, np.column_stack([*sigma, turn * (sigma[1] > 0)]))


def _unit(vector: Complex[np.ndarray, " m"]) -> Complex[np.ndarray, " m"]:
    return np.exp(1j * np.angle(vector))


def _log_normaliser(concentration: Complex[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    return np.log(i0e(np.abs(concentration))) + np.abs(concentration)
