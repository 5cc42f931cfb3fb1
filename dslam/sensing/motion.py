"""Inertial samples into a level frame, and that frame's bearing from the compass.

The level frame has z up and is carried along by the gyroscope alone (VQF: Laidig and Seel, 2023), so no magnetic
disturbance bends it. Where it points is a separate, slow average of what the compass says.
"""

from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from vqf import VQF

from dslam.sensing.constants import GRAVITY, RATE
from dslam.sensing.filters import hold
from dslam.sensing.resampling import resample

COMPASS_MEMORY = 30.0  # seconds over which the compass is averaged
COMPASS_ALONE_MEMORY = 0.5  # the same without a gyroscope
ORIENTATION_WEIGHT = 1.0  # of the phone's own rotation vector, against the magnetometer's 1
_OPTIONS = {"tauAcc": 3.0, "motionBiasEstEnabled": False}
_IDENTITY = np.array([0.0, 0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Motion:
    """One user's inertial signals at 50 Hz. Vectors are in a level frame whose z points up."""

    t: Float[np.ndarray, " n"]
    live: Bool[np.ndarray, " n"]  # false in a gap, where the phone is taken to be at rest
    has_gyroscope: Bool[np.ndarray, " n"]
    attitude: Float[np.ndarray, "n 3 3"]  # from the phone to the level frame
    acceleration: Float[np.ndarray, "n 3"]  # without gravity
    spin: Float[np.ndarray, "n 3"]  # rad/s
    field: Float[np.ndarray, "n 3"]  # µT; NaN without a magnetometer
    bearing: Float[np.ndarray, " n"]  # add it to an angle in the level frame to get one from magnetic east

    @classmethod
    def empty(cls) -> "Motion":
        flags, vectors = np.empty(0, bool), np.empty((0, 3))
        return cls(np.empty(0), flags, flags, np.empty((0, 3, 3)), vectors, vectors, vectors, np.empty(0))

    def since(self, t: float) -> "Motion":
        first = np.searchsorted(self.t, t)
        return Motion(*(getattr(self, f.name)[first:].copy() for f in fields(self)))

    def then(self, later: "Motion") -> "Motion":
        return Motion(*(np.concatenate([getattr(self, f.name), getattr(later, f.name)]) for f in fields(self)))


def horizontal(vectors: Float[np.ndarray, "n 3"]) -> Complex[np.ndarray, " n"]:
    return vectors[:, 0] + 1j * vectors[:, 1]


def level(raw: dict[str, Float[np.ndarray, "_ _"]], t: Float[np.ndarray, " n"], memory: dict[str, Any]) -> Motion:
    """The motion at the next ticks `t`. `memory` carries the filters from one call to the next."""
    force, rates, field = (resample(raw[name], t) for name in ("accelerometer", "gyroscope", "magnetometer"))
    orientation = resample(raw["orientation"], t, quaternion=True)
    live = ~np.isnan(force[:, 0])
    motion = Motion.empty()
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(live)) + 1), len(t)]):
        run = slice(first, last)
        if live[first]:
            motion = motion.then(_moving(t[run], force[run], rates[run], field[run], orientation[run], memory))
        else:
            motion = motion.then(_silent(t[run], memory))
    return motion


def _silent(t: Float[np.ndarray, " n"], memory: dict[str, Any]) -> Motion:
    memory["interrupted"] = True
    n, never = len(t), np.zeros(len(t), bool)
    attitude = np.tile(Rotation.from_quat(memory.get("attitude", _IDENTITY)).as_matrix(), (n, 1, 1))
    zeros = np.zeros((n, 3))
    return Motion(t, never, never, attitude, zeros, zeros, zeros + np.nan, np.full(n, memory.get("bearing", 0.0)))


def _moving(
    t: Float[np.ndarray, " n"],
    force: Float[np.ndarray, "n 3"],
    rates: Float[np.ndarray, "n 3"],
    field: Float[np.ndarray, "n 3"],
    orientation: Float[np.ndarray, "n 4"],
    memory: dict[str, Any],
) -> Motion:
    vqf = VQF(1 / RATE, **_OPTIONS)
    if memory.pop("interrupted", False) and "vqf" in memory:
        # The phone may have turned unseen: find the vertical and north anew, and keep the rest as a first guess.
        vqf.state = vqf.state | {"gyrQuat": np.roll(memory["attitude"], 1), "bias": memory["vqf"]["bias"]}
        memory["compass"] = 1e-6 * memory["compass"]
        memory.pop("orientation", None)
    elif "vqf" in memory:
        vqf.state = memory["vqf"]
    rates = _fill_rates(rates, orientation, memory)
    has_gyroscope = ~np.isnan(rates[:, 0])
    rates = np.nan_to_num(rates)
    quaternions = np.roll(vqf.updateBatch(np.ascontiguousarray(rates), np.ascontiguousarray(force))["quat6D"], -1, 1)
    attitude = Rotation.from_quat(quaternions).as_matrix()
    force, spin, field = (np.einsum("nij,nj->ni", attitude, vector) for vector in (force, rates, field))
    bearing = _bearing(attitude, field, orientation, has_gyroscope, memory)
    memory.update(vqf=vqf.state, attitude=quaternions[-1].copy(), bearing=float(bearing[-1]))
    return Motion(t, np.ones(len(t), bool), has_gyroscope, attitude, force - [0, 0, GRAVITY], spin, field, bearing)


def _fill_rates(
    rates: Float[np.ndarray, "n 3"], orientation: Float[np.ndarray, "n 4"], memory: dict[str, Any]
) -> Float[np.ndarray, "n 3"]:
    """Where the gyroscope is silent, the change of the rotation vector stands in for it."""
    before = np.vstack([memory.get("orientation", np.full(4, np.nan)), orientation[:-1]])
    memory["orientation"] = orientation[-1].copy()
    fill = np.isnan(rates[:, 0]) & ~np.isnan(before[:, 0] + orientation[:, 0])
    if fill.any():
        rates[fill] = (
            Rotation.from_quat(before[fill]).inv() * Rotation.from_quat(orientation[fill])
        ).as_rotvec() * RATE
    return rates


def _bearing(
    attitude: Float[np.ndarray, "n 3 3"],
    field: Float[np.ndarray, "n 3"],
    orientation: Float[np.ndarray, "n 4"],
    has_gyroscope: Bool[np.ndarray, " n"],
    memory: dict[str, Any],
) -> Float[np.ndarray, " n"]:
    # Averaging the field as a vector lets disturbances cancel, which averaging its angle does not.
    votes = np.nan_to_num(1j * horizontal(field).conj() / 30)
    known = ~np.isnan(orientation[:, 0])
    if known.any():
        turn = Rotation.from_quat(orientation[known]).as_matrix() @ attitude[known].transpose(0, 2, 1)
        votes[known] += ORIENTATION_WEIGHT / 2 * (turn[:, 0, 0] + turn[:, 1, 1] + 1j * (turn[:, 1, 0] - turn[:, 0, 1]))
    state = memory.get("compass", np.zeros((2, 2))) @ [1, 1j]
    sums = []
    for i, seconds in enumerate((COMPASS_MEMORY, COMPASS_ALONE_MEMORY)):
        total, (state[i],) = lfilter([1], [1, -np.exp(-1 / (seconds * RATE))], votes, zi=state[i : i + 1])
        sums.append(total)
    memory["compass"] = np.column_stack([state.real, state.imag])
    heard = votes != 0
    return hold(np.angle(np.where(has_gyroscope, *sums))[heard], heard, np.array(memory.get("bearing", 0.0)))
