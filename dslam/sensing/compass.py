"""Where north is in the frame that the gyroscope holds: an extended Kalman filter on the magnetometer.

A reading is the Earth's field, plus the building's disturbance, plus the phone's own bias. The three can be told apart:
the first turns only with the gyroscope's drift, the second changes only as the user walks, and the third turns with the
phone. So standing on a steel beam teaches the filter the drift, and does not drag north away.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dslam.sensing.constants import RATE
from dslam.sensing.filters import hold, wrap

BLOCK = 25  # ticks averaged into one update
DISTURBANCE = np.array([5.0, 5.0, 7.0])  # µT, usual indoors
DISTURBANCE_SECONDS = 3.0  # of walking, over which it changes
GROSS = 14.0  # µT; the level part of a disturbance beyond this is a magnet or a machine, and may be any size
ROUGH = 0.7  # µT; where readings change by less from block to block, the place is cleaner than usual
CLEANEST = 0.1  # share of the usual disturbance
ROUGHNESS_KEPT = 0.99  # by block
BIAS, BIAS_WANDER = 3.0, 0.05  # µT and µT/√s
DRIFT = np.radians(0.2)  # rad/s
DRIFT_WANDER = np.radians(0.002)  # rad/s/√s
YAW_WANDER, YAW_WANDER_PER_SPIN = np.radians(0.2), 0.03  # rad/√s, and more for each rad/s
EARTH_WANDER = 0.2  # µT/√s of walking: disturbances as large as the building
NOISE, NOISE_PER_SPIN = 1.5, 4.0  # µT; the sensors' clocks differ a little, which shows in a fast turn
SURPRISE = 10.0  # squared Mahalanobis distance past which the disturbance is taken to have jumped

_LOCAL, _DRIFT = slice(3, 6), 9  # the state is the Earth's field, the disturbance, the bias and the drift
_DT = BLOCK / RATE
_UNKNOWN = np.r_[np.full(3, 1e4), DISTURBANCE**2]
_EYE = np.eye(3)


class North(NamedTuple):
    bearing: Float[np.ndarray, " n"]  # add it to an angle in the level frame to get one from magnetic east
    drift: Float[np.ndarray, " n"]  # rad/s at which the level frame turns away
    revision: Float[np.ndarray, " n"]  # running sum of the changes of mind about the bearing
    steering: Float[np.ndarray, " n"]  # all that the bearing has changed by, drift included, but for fresh starts


def find_north(
    attitude: Float[np.ndarray, "n 3 3"],
    field: Float[np.ndarray, "n 3"],
    vertical: Float[np.ndarray, " n"],
    spin: Float[np.ndarray, "n 3"],
    has_gyroscope: Bool[np.ndarray, " n"],
    memory: dict[str, Any],
) -> North:
    """North at each of the next ticks, from those up to it. Vectors are in the level frame."""
    rates = np.linalg.norm(spin, axis=1), np.hypot(spin[:, 0], spin[:, 1])
    rows = np.column_stack([attitude.reshape(-1, 9), field, vertical, *rates, has_gyroscope])
    waiting = memory.get("waiting", rows[:0])
    rows = np.concatenate([waiting, rows])
    whole = len(rows) // BLOCK * BLOCK
    blocks, memory["waiting"] = rows[:whole].reshape(-1, BLOCK, rows.shape[1]), rows[whole:].copy()
    before = memory.setdefault("answer", np.zeros(4))
    answers = [_advance(*block, memory) for block in zip(blocks.mean(1), blocks[:, :, 12].std(1), strict=True)]
    age = np.arange(len(waiting) + 1, len(rows) + 1) % BLOCK
    bearing, drift, revision, steering = hold(np.reshape(answers, (-1, 4)), age == 0, before).T
    return North(bearing - drift * age / RATE, drift, revision, steering - drift * age / RATE)


def lose_north(memory: dict[str, Any]) -> None:
    """After a gap the phone may point anywhere. What is known of its own errors still holds."""
    memory.pop("waiting", None)
    memory["lost"] = True


def _advance(block: Float[np.ndarray, "16"], bounce: float, memory: dict[str, Any]) -> Float[np.ndarray, "4"]:
    attitude, field, (spin, tilting, has_gyroscope) = block[:9].reshape(3, 3), block[9:12], block[13:]
    mean = memory.get("mean", np.zeros(10))
    cov = memory.get("cov", np.diag(np.r_[_UNKNOWN, np.full(3, BIAS**2), DRIFT**2]))
    bearing, drift, revision, steering = memory["answer"]
    bearing, steering = bearing - drift * _DT, steering - drift * _DT
    walking = bounce > 0.35 and tilting < 2.0
    scale = _scale(field, np.hypot(mean[3], mean[4]), walking and spin < 2.0, memory)
    mean, cov = _predict(mean, cov, _DT * (1.0 if walking else 0.003), spin, scale)
    memory["lost"] = memory.get("lost", True) or has_gyroscope < 1
    if np.isfinite(field).all():
        if lost := memory["lost"]:
            mean[:6], cov[:6], cov[:, :6] = 0, 0, 0
            cov[:6, :6] = np.diag(_UNKNOWN)
        mean, cov = _update(mean, cov, attitude, field, scale * (NOISE**2 + (NOISE_PER_SPIN * spin) ** 2))
        change = wrap(np.arctan2(mean[0], mean[1]) - bearing)
        bearing += change
        if not lost:
            revision, steering = revision + change, steering + change
        memory["lost"] = has_gyroscope < 1
    memory.update(mean=mean, cov=cov, answer=np.array([bearing, mean[_DRIFT], revision, steering]))
    return memory["answer"]


def _scale(field: Float[np.ndarray, "3"], disturbance: float, walking: bool, memory: dict[str, Any]) -> float:
    """How disturbed the place is, up to 1 for a usual building. North from a clean place is not soon given up."""
    total, weight = memory.get("roughness", (0.0, 0.5))
    change = float(np.linalg.norm(field - memory.get("field", np.nan)))
    memory["field"] = field.copy()
    if walking and np.isfinite(change):
        rough = np.log(np.clip(max(change / ROUGH, disturbance / DISTURBANCE[0]) ** 2, CLEANEST, 3.0))
        memory["roughness"] = total, weight = ROUGHNESS_KEPT * total + rough, ROUGHNESS_KEPT * weight + 1
    return min(np.exp(total / weight), 1.0)


def _predict(
    mean: Float[np.ndarray, "10"], cov: Float[np.ndarray, "10 10"], walked: float, spin: float, scale: float
) -> tuple[Float[np.ndarray, "10"], Float[np.ndarray, "10 10"]]:
    gross = max(np.hypot(mean[3], mean[4]) / (GROSS * scale), 1.0)
    kept = np.exp(-walked / DISTURBANCE_SECONDS / gross**4)
    cos, sin = np.cos(mean[_DRIFT] * _DT), np.sin(mean[_DRIFT] * _DT)
    jacobian = np.eye(10)
    jacobian[:2, :2] = jacobian[3:5, 3:5] = [[cos, -sin], [sin, cos]]
    jacobian[_LOCAL] *= kept
    mean = jacobian @ mean
    by_yaw = np.array([-mean[1], mean[0], 0, -mean[4], mean[3], 0, 0, 0, 0, 0])
    jacobian[:, _DRIFT] += by_yaw * _DT
    noise = np.outer(by_yaw, by_yaw * (_DT * (YAW_WANDER**2 + (YAW_WANDER_PER_SPIN * spin) ** 2)))
    local = -np.expm1(-2 * walked / DISTURBANCE_SECONDS) * (min(gross**2 * scale, 20.0) * DISTURBANCE) ** 2
    earth = (scale * EARTH_WANDER) ** 2 * walked
    noise.flat[::11] += [*[earth] * 3, *local, *[BIAS_WANDER**2 * _DT] * 3, DRIFT_WANDER**2 * _DT]
    return mean, jacobian @ cov @ jacobian.T + noise


def _update(
    mean: Float[np.ndarray, "10"],
    cov: Float[np.ndarray, "10 10"],
    attitude: Float[np.ndarray, "3 3"],
    field: Float[np.ndarray, "3"],
    noise: float,
) -> tuple[Float[np.ndarray, "10"], Float[np.ndarray, "10 10"]]:
    sees = np.concatenate([_EYE, _EYE, attitude, np.zeros((3, 1))], axis=1)
    error = field - sees @ mean
    spread = sees @ cov @ sees.T + noise * _EYE
    inverse = np.linalg.inv(spread)
    if (excess := error @ inverse @ error / SURPRISE - 1) > 0:
        jump = excess * spread[0, 0] * _EYE
        cov[_LOCAL, _LOCAL] += jump
        inverse = np.linalg.inv(spread + jump)
    cross = cov @ sees.T
    cov = cov - cross @ inverse @ cross.T
    return mean + cross @ inverse @ error, (cov + cov.T) / 2
