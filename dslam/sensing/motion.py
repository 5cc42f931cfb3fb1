"""Inertial samples into a level frame, and that frame's bearing from the compass.

The level frame has z up and is carried along by the gyroscope alone (VQF: Laidig and Seel, 2023), so no magnetic
disturbance bends it. Where it points is the business of `compass`.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.spatial.transform import Rotation
from vqf import VQF

from dslam.events.arrays import stack, take
from dslam.sensing.compass import find_north
from dslam.sensing.constants import GRAVITY, HISTORY, RATE, ticks
from dslam.sensing.gyroscope import find_bias
from dslam.sensing.resampling import resample
from dslam.sensing.samples import Samples

_NOMINAL_FIELD = np.array([0.0, 25.0, -35.0])  # µT east, north, up
_TILT_SECONDS = 3.0  # over which the accelerometer corrects the vertical


class LevelMotion(NamedTuple):
    """One user's inertial signals at 50 Hz. Vectors are in a level frame whose z points up."""

    t: Float[np.ndarray, " n"]
    live: Bool[np.ndarray, " n"]  # false in a gap, where the phone is taken to be at rest
    has_gyroscope: Bool[np.ndarray, " n"]
    attitude: Float[np.ndarray, "n 3 3"]  # from the phone to the level frame
    acceleration: Float[np.ndarray, "n 3"]  # without gravity
    spin: Float[np.ndarray, "n 3"]  # rad/s
    field: Float[np.ndarray, "n 3"]  # µT; NaN without a magnetometer
    bearing: Float[np.ndarray, " n"]  # add it to an angle in the level frame to get one from magnetic east
    drift: Float[np.ndarray, " n"]  # rad/s at which the level frame turns away
    revision: Float[np.ndarray, " n"]  # running sum of the changes of mind about the bearing
    steering: Float[np.ndarray, " n"]  # all that the bearing has changed by, drift included, but for fresh starts

    @property
    def force(self) -> Float[np.ndarray, "n 3"]:
        """The acceleration as the sensor feels it, with gravity."""
        return self.acceleration + np.array([0, 0, GRAVITY])

    @property
    def on_phone(self) -> Float[np.ndarray, "n 3"]:
        """That force on the phone's own axes."""
        return np.einsum("nij,ni->nj", self.attitude, self.force)

    @property
    def excess(self) -> Float[np.ndarray, " n"]:
        """The force's length less gravity, which needs no vertical."""
        return np.linalg.norm(self.force, axis=1) - GRAVITY

    @property
    def tilting(self) -> Float[np.ndarray, " n"]:
        """The rate of turn about level axes."""
        return np.hypot(self.spin[:, 0], self.spin[:, 1])

    def leading_to(self, t: float) -> "LevelMotion":
        """All from `t` on, and the history before it. That is counted in ticks, which a long gap does not use up."""
        first = max(int(np.searchsorted(self.t, t)) - ticks(HISTORY), 0)
        return take(self, np.arange(first, len(self.t)))  # a copy, which lets the rest be freed


def horizontal(vectors: Float[np.ndarray, "n 3"]) -> Complex[np.ndarray, " n"]:
    return vectors[:, 0] + 1j * vectors[:, 1]


def level(raw: Samples, t: Float[np.ndarray, " n"], memory: dict[str, Any]) -> LevelMotion:
    """The motion at the next ticks `t`. `memory` carries the filters from one call to the next."""
    force = resample(raw["accelerometer"], t)
    silent = np.isnan(force[:, 0])
    parts = []
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(silent)) + 1), len(t)]):
        if silent[first]:
            memory["interrupted"] = True
            parts.append(at_rest(t[first:last], memory.get("attitude")))
        else:
            parts.append(_moving(raw, t[first:last], force[first:last], memory))
    return stack(*parts)


def at_rest(t: Float[np.ndarray, " n"], quaternion: Float[np.ndarray, "4"] | None = None) -> LevelMotion:
    """What stands for ticks without samples."""
    never = np.zeros(len(t), bool)
    zeros = np.zeros((len(t), 3))
    attitude = np.tile(np.eye(3) if quaternion is None else Rotation.from_quat(quaternion).as_matrix(), (len(t), 1, 1))
    return LevelMotion(t, never, never, attitude, zeros, zeros, zeros + np.nan, *np.zeros((4, len(t))))


def _moving(
    raw: Samples, t: Float[np.ndarray, " n"], force: Float[np.ndarray, "n 3"], memory: dict[str, Any]
) -> LevelMotion:
    gyroscope, compass = (memory.setdefault(stage, {}) for stage in ("gyroscope", "compass"))
    vqf = VQF(1 / RATE, tauAcc=_TILT_SECONDS, motionBiasEstEnabled=False)
    if memory.pop("interrupted", False) and "vqf" in memory:
        # The phone may have turned unseen: find the vertical and north anew, and compare nothing across the gap.
        # What is known of the sensors' own errors still holds.
        vqf.state = vqf.state | {"gyrQuat": np.roll(memory["attitude"], 1), "bias": memory["vqf"]["bias"]}
        compass["lost"] = True
        for stage, key in (memory, "orientation"), (compass, "waiting"), (gyroscope, "waiting"), (gyroscope, "block"):
            stage.pop(key, None)
    elif "vqf" in memory:
        vqf.state = memory["vqf"]
    field = resample(raw["magnetometer"], t)
    orientation = resample(raw["orientation"], t, quaternion=True)
    rates = _fill_rates(resample(raw["gyroscope"], t), orientation, memory)
    has_gyroscope = ~np.isnan(rates[:, 0])
    bias, bias_variance = find_bias(rates, force, field, gyroscope)
    rates = np.nan_to_num(rates - bias)
    quaternions = np.roll(vqf.updateBatch(np.ascontiguousarray(rates), np.ascontiguousarray(force))["quat6D"], -1, 1)
    attitude = Rotation.from_quat(quaternions).as_matrix()
    force, spin, field = (np.einsum("nij,nj->ni", attitude, vector) for vector in (force, rates, field))
    # Where the magnetometer is silent, the rotation vector tells north. Elsewhere it only repeats the compass.
    northward = field.copy()
    if (fill := np.isnan(field[:, 0]) & ~np.isnan(orientation[:, 0])).any():
        on_phone = Rotation.from_quat(orientation[fill]).apply(_NOMINAL_FIELD, inverse=True)
        northward[fill] = np.einsum("nij,nj->ni", attitude[fill], on_phone)
    turning = np.linalg.norm(spin, axis=1), np.hypot(spin[:, 0], spin[:, 1])
    signals = [attitude.reshape(-1, 9), northward, force[:, 2], *turning, has_gyroscope, bias_variance]
    north = find_north(np.column_stack(signals), compass)
    memory.update(vqf=vqf.state, attitude=quaternions[-1].copy())
    return LevelMotion(t, np.ones(len(t), bool), has_gyroscope, attitude, force - [0, 0, GRAVITY], spin, field, *north)


def _fill_rates(
    rates: Float[np.ndarray, "n 3"], orientation: Float[np.ndarray, "n 4"], memory: dict[str, Any]
) -> Float[np.ndarray, "n 3"]:
    """Where the gyroscope is silent, the change of the rotation vector stands in for it."""
    before = np.vstack([memory.get("orientation", np.full(4, np.nan)), orientation[:-1]])
    memory["orientation"] = orientation[-1].copy()
    fill = np.isnan(rates[:, 0]) & ~np.isnan(before[:, 0] + orientation[:, 0])
    if fill.any():
        turn = Rotation.from_quat(before[fill]).inv() * Rotation.from_quat(orientation[fill])
        rates[fill] = turn.as_rotvec() * RATE
    return rates
