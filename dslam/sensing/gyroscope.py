"""The bias of a gyroscope that nobody calibrated, found on the move by recursive least squares.

In the frame that the raw gyroscope holds, gravity and the Earth's field should stand still. A bias b turns each such
vector v at the rate (R b) × v, which is linear in b. Most phones remove their own bias better than this could, so the
estimate counts only by the posterior probability that the gyroscope is uncalibrated.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from scipy.special import expit
from vqf import VQF

from dslam.sensing.constants import BEAT, GRAVITY, RATE
from dslam.sensing.filters import by_beat

UNCALIBRATED_BIAS = np.radians(4.0)  # rad/s, the usual size of such a bias
CALIBRATED_BIAS = np.radians(0.5)  # rad/s; a bias this small is left to the compass
PRIOR_LOG_ODDS = -2.0  # that a gyroscope is uncalibrated
_OFFSET_SHARE = 0.1  # of each vector, which turns with the phone: a curve's pull, and hard iron
_POLE = 0.7  # by beat, of the two low-pass stages that average strides and disturbances away
_CORRELATED_BEATS = 4.0  # that are worth one independent reading
_TURNING_NOISE = np.radians([0.7, 2.0])  # rad/s at which gravity and the field seem to turn, until the data say more


def find_bias(
    rates: Float[np.ndarray, "n 3"],
    force: Float[np.ndarray, "n 3"],
    field: Float[np.ndarray, "n 3"],
    memory: dict[str, Any],
) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, " n"]]:
    """The bias at each of the next ticks from those up to it, and its variance. Vectors are on the phone's axes."""
    strapdown = VQF(1 / RATE, restBiasEstEnabled=False, motionBiasEstEnabled=False)
    strapdown.state = strapdown.state | {"gyrQuat": memory.get("attitude", np.array([1.0, 0, 0, 0]))}
    turned = strapdown.updateBatch(np.ascontiguousarray(np.nan_to_num(rates)), np.zeros(rates.shape))["quat6D"]
    memory["attitude"] = turned[-1].copy()
    attitude = Rotation.from_quat(np.roll(turned, -1, 1)).as_matrix()
    vectors = np.einsum("nij,nsj->nsi", attitude, np.stack([force / GRAVITY, field / 45.0], 1)) + 0 * rates[:, :1, None]
    rows = np.column_stack([attitude.reshape(-1, 9), vectors.reshape(-1, 6)])
    answers, _ = by_beat(lambda beats, memory: _solve(_normal_equations(beats.mean(1), memory)), rows, memory)
    return answers[:, :3], answers[:, 3]


def _normal_equations(blocks: Float[np.ndarray, "m 15"], memory: dict[str, Any]) -> Float[np.ndarray, "m 2 11 11"]:
    """For each sensor, the running sums of products of (Jacobian, rate of change, whether there is a reading)."""
    blocks = np.vstack([memory.get("block", np.full(15, np.nan)), blocks])
    memory["block"] = blocks[-1].copy()
    attitude = blocks[:, :9].reshape(-1, 1, 3, 3)
    vectors = blocks[:, 9:].reshape(-1, 2, 3, 1)
    jacobian = np.cross(attitude, vectors, axis=2)
    by_offset = np.einsum("mij,sr->msirj", np.diff(attitude[:, 0], axis=0) / BEAT, np.eye(2)).reshape(-1, 2, 3, 6)
    rows = np.concatenate([(jacobian[1:] + jacobian[:-1]) / 2, by_offset, np.diff(vectors, axis=0) / BEAT], -1)
    rows = np.nan_to_num(np.concatenate([rows, 1 + 0 * rows[..., -1:]], -1) + 0 * rows[..., -1:])
    state = memory.get("filter", np.zeros((2, 2, 3, 11)))
    rows, memory["filter"] = lfilter([(1 - _POLE) ** 2], np.poly([_POLE, _POLE]), rows, axis=0, zi=state)
    products = np.einsum("msij,msik->msjk", rows, rows) / _CORRELATED_BEATS
    sums = np.cumsum(np.concatenate([memory.get("sums", np.zeros((1, 2, 11, 11))), products]), axis=0)
    memory["sums"] = sums[-1:].copy()
    return sums[1:]


def _solve(sums: Float[np.ndarray, "m 2 11 11"]) -> Float[np.ndarray, "m 4"]:
    noise = np.broadcast_to(_TURNING_NOISE**2, (len(sums), 2))
    for _ in range(3):  # each sensor is weighed by its own residuals
        total = (sums / noise[..., None, None]).sum(1)
        precision = total[:, :9, :9] + np.diag(np.r_[np.full(3, UNCALIBRATED_BIAS), np.full(6, _OFFSET_SHARE)] ** -2)
        unknowns = np.linalg.solve(precision, total[:, :9, 9:10])[..., 0]
        misfit = np.column_stack([unknowns, -np.ones(len(unknowns))])
        residual = np.einsum("mi,msij,mj->ms", misfit, sums[..., :10, :10], misfit)
        noise = (residual + 6 * _TURNING_NOISE**2) / (sums[..., 10, 10] * 2 / 3 + 6)
    bias, cov = unknowns[:, :3], np.linalg.inv(precision)[:, :3, :3]
    # The Savage-Dickey ratio, with "calibrated" a small spread around zero.
    apart = cov + CALIBRATED_BIAS**2 * np.eye(3)
    distance = (bias * np.linalg.solve(apart, bias[..., None])[..., 0]).sum(1)
    share = expit((distance + np.linalg.slogdet(apart / UNCALIBRATED_BIAS**2)[1]) / 2 + PRIOR_LOG_ODDS)
    return share[:, None] * np.column_stack([bias, np.trace(cov, axis1=1, axis2=2)])
