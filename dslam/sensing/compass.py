"""Where north is in the frame that the gyroscope holds: an extended Kalman filter on the magnetometer.

A reading is the Earth's field, plus the building's disturbance, plus the phone's own bias. The three can be told apart:
the first turns only with the gyroscope's drift, the second changes only as the user walks, and the third turns with the
phone. So standing on a steel beam teaches the filter the drift, and does not drag north away.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from dslam.sensing.constants import BEAT, RATE
from dslam.sensing.filters import by_beat

DISTURBANCE = (5.0, 5.0, 7.0)  # µT, usual indoors
DISTURBANCE_SECONDS = 3.0  # of walking, over which it changes
GROSS_DISTURBANCE = 14.0  # µT; a level disturbance beyond this is a magnet or a machine, and may be any size
GROSS_SECONDS = 15.0  # of walking, after which a magnet is left behind: what seems gross for longer is the Earth's
USUAL_CHANGE = 0.7  # µT; where readings change by less from beat to beat, the place is cleaner than usual
CLEANEST_SHARE = 0.1  # of the usual disturbance
ROUGHNESS_DECAY = 0.99  # by beat
BIAS = 3.0  # µT
BIAS_WANDER = 0.05  # µT/√s
DRIFT = math.radians(0.2)  # rad/s
DRIFT_WANDER = math.radians(0.002)  # rad/s/√s
YAW_WANDER = math.radians(0.2)  # rad/√s
YAW_WANDER_PER_SPIN = 0.03  # rad/√s more for each rad/s
EARTH_WANDER = 0.2  # µT/√s of walking: disturbances as large as the building
NOISE = 1.5  # µT
NOISE_PER_SPIN = 4.0  # µT for each rad/s: the sensors' clocks differ a little, which shows in a fast turn
GYROSCOPE_BIAS_SECONDS = 10.0  # for which an error in the gyroscope's estimated bias lasts
JUMP_GATE = 10.0  # squared Mahalanobis distance past which the disturbance is taken to have jumped

# The state is the Earth's field (0:3), the disturbance (3:6), the bias (6:9) and the drift (9).
Estimate = tuple[Float[np.ndarray, "10"], Float[np.ndarray, "10 10"]]
_PRIOR = np.diag(np.r_[np.full(3, 100.0), DISTURBANCE, np.full(3, BIAS), DRIFT] ** 2)


def find_north(signals: Float[np.ndarray, "n 17"], memory: dict[str, Any]) -> tuple[Float[np.ndarray, " n"], ...]:
    """The `bearing`, `drift`, `revision` and `steering` of a `LevelMotion` at the next ticks, from those up to each.

    The columns are the attitude (9); the field (3) and the upward force in the level frame; the rates of turning and
    of tilting; whether there is a gyroscope; and the variance of the bias that was taken out of it.
    """

    def update(beats: Float[np.ndarray, "m ticks 17"], memory: dict[str, Any]) -> list[list[float]]:
        return [_advance(*beat, memory) for beat in zip(beats.mean(1), beats[:, :, 12].std(1), strict=True)]

    answers, age = by_beat(update, signals, memory)
    bearing, drift, revision, steering = answers.T
    return bearing - drift * age / RATE, drift, revision, steering - drift * age / RATE


def _advance(beat: Float[np.ndarray, "17"], bounce: float, memory: dict[str, Any]) -> list[float]:
    """One update. It runs twice a second for every user, so its scalars are plain floats."""
    field = beat[9:12]
    spin, tilting, has_gyroscope, bias_variance = beat[13:].tolist()
    mean, cov = memory.get("belief") or (np.zeros(10), _PRIOR)
    bearing, drift, revision, steering = memory["answer"]
    bearing, steering = bearing - drift * BEAT, steering - drift * BEAT
    walking = bounce > 0.35 and tilting < 2.0
    scale = _scale(field.tolist(), math.hypot(mean[3], mean[4]), walking and spin < 2.0, memory)
    mean, cov = _predict((mean, cov), BEAT * (1.0 if walking else 0.003), spin, scale, bias_variance)
    lost = memory.get("lost", True) or has_gyroscope < 1
    memory["gross"] = (memory.get("gross", 0.0) + walking * BEAT) * (math.hypot(mean[3], mean[4]) > GROSS_DISTURBANCE)
    if math.isfinite(field[0]):
        if lost or memory["gross"] > GROSS_SECONDS:
            mean[:6] = cov[:6] = cov[:, :6] = 0
            cov[:6, :6] = _PRIOR[:6, :6]
        noise = scale * (NOISE**2 + (NOISE_PER_SPIN * spin) ** 2)
        mean, cov = _update((mean, cov), beat[:9].reshape(3, 3), field, noise)
        change = math.remainder(math.atan2(mean[0], mean[1]) - bearing, math.tau)
        bearing += change
        if not lost:
            revision, steering = revision + change, steering + change
        lost = has_gyroscope < 1
    memory.update(belief=(mean, cov), lost=lost, answer=[bearing, float(mean[9]), revision, steering])
    return memory["answer"]


def _scale(field: list[float], disturbance: float, walking: bool, memory: dict[str, Any]) -> float:
    """How disturbed the place is, up to 1 for a usual building. North from a clean place is not soon given up."""
    total, weight = memory.get("roughness", (0.0, 0.5))
    change = math.dist(field, memory.get("field", (math.nan,) * 3))
    memory["field"] = field
    if walking and math.isfinite(change):
        rough = max((change / USUAL_CHANGE) ** 2, (disturbance / DISTURBANCE[0]) ** 2, CLEANEST_SHARE)
        memory["roughness"] = ROUGHNESS_DECAY * total + math.log(min(rough, 3.0)), ROUGHNESS_DECAY * weight + 1
        total, weight = memory["roughness"]
    return min(math.exp(total / weight), 1.0)


def _predict(estimate: Estimate, walked: float, spin: float, scale: float, bias_variance: float) -> Estimate:
    mean, cov = estimate
    gross = max(math.hypot(mean[3], mean[4]) / (GROSS_DISTURBANCE * scale), 1.0)
    kept = math.exp(-walked / DISTURBANCE_SECONDS / gross**4)
    cos, sin = math.cos(mean[9] * BEAT), math.sin(mean[9] * BEAT)
    jacobian = np.eye(10)
    jacobian[:2, :2] = jacobian[3:5, 3:5] = (cos, -sin), (sin, cos)
    jacobian[3:6] *= kept
    mean = jacobian.dot(mean)
    by_yaw = np.array([-mean[1], mean[0], 0, -mean[4], mean[3], 0, 0, 0, 0, 0])
    jacobian[:, 9] += by_yaw * BEAT
    wander = YAW_WANDER**2 + (YAW_WANDER_PER_SPIN * spin) ** 2 + bias_variance * GYROSCOPE_BIAS_SECONDS
    noise = np.outer(by_yaw, by_yaw * (BEAT * wander))
    share = -math.expm1(-2 * walked / DISTURBANCE_SECONDS) * min(gross**2 * scale, 20.0) ** 2
    earth = [(scale * EARTH_WANDER) ** 2 * walked] * 3
    own = [BIAS_WANDER**2 * BEAT] * 3
    noise.ravel()[::11] += [*earth, *(share * size**2 for size in DISTURBANCE), *own, DRIFT_WANDER**2 * BEAT]
    return mean, jacobian.dot(cov).dot(jacobian.T) + noise


def _update(estimate: Estimate, attitude: Float[np.ndarray, "3 3"], field: np.ndarray, noise: float) -> Estimate:
    mean, cov = estimate
    eye = np.eye(3)
    sees = np.hstack([eye, eye, attitude, np.zeros((3, 1))])
    error = field - sees.dot(mean)
    cross = cov.dot(sees.T)
    spread = sees.dot(cross) + noise * eye
    inverse = np.linalg.inv(spread)
    if (excess := error.dot(inverse).dot(error) / JUMP_GATE - 1) > 0:
        jump = excess * spread[0, 0] * eye
        cov[3:6, 3:6] += jump
        cross[3:6] += jump
        inverse = np.linalg.inv(spread + jump)
    gain = cross.dot(inverse)
    cov = cov - gain.dot(cross.T)
    return mean + gain.dot(error), (cov + cov.T) / 2
