"""Simulated gaits and handling, which teach the odometry network the mechanics that all walkers share.

A walker vaults over the standing leg, and so speeds up before each peak of the vertical acceleration and brakes after
it. A runner bounces on the leg, and does the reverse. The phone hangs from a limb that swings once a stride,
or lies in a bag, which is a pendulum: too slow to follow the surge, it may even reverse it.
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from dslam.learning.odometry_training import LabelledWalk
from dslam.sensing.constants import GRAVITY, RATE

_T = np.arange(260) / RATE
_BAGS = 0.15  # share of the gaits


def gait(rng: np.random.Generator) -> LabelledWalk:
    runs = rng.random() < 0.25
    cadence = rng.uniform(2.5, 3.0) if runs else rng.triangular(0.7, 1.8, 2.1)
    bounce = rng.uniform(6, 11) if runs else 0.2 + cadence**1.5 * rng.uniform(0.5, 1.3)
    speed = cadence * 0.57 * bounce**0.23 * rng.lognormal(0, 0.1)
    phase = 2 * np.pi * (cadence * _T + rng.uniform(0, 2))
    surge = (-1 if runs else 1) * rng.uniform(0.12, 0.6) * np.cos(phase - rng.normal(0.2, 0.3))
    sway = rng.uniform(0, 0.3) * np.sin(phase / 2 + rng.uniform(0, 7))
    body = bounce * np.column_stack([surge, sway, np.sin(phase)])
    if rng.random() < _BAGS:
        return _walk(*_in_bag(body, rng), speed, rng)
    on_limb, twists = rng.random() < 0.7, rng.random() < 0.25
    by_hand = rng.random() < 0.6  # an arm swings further than a thigh, and more to the front
    swing = on_limb * rng.uniform(0.1, 0.8 if by_hand else 0.45) * np.sin(phase / 2 + rng.uniform(0, 7))
    swing -= on_limb * by_hand * max(rng.uniform(-0.5, 0.7), 0)
    wobble = (
        rng.uniform(0, 0.45, 3)
        * rng.random(3).round()
        * np.sin(phase[:, None] / rng.integers(1, 3, 3) + rng.uniform(0, 7, 3))
    )
    limb = Rotation.from_euler("y", swing[:, None])
    hanging = limb.apply([0, 0, -rng.uniform(0.3, 0.7) if by_hand else -rng.uniform(0, 0.2) * (rng.random() < 0.5)])
    body += _second_derivative(hanging)
    held = not on_limb and rng.random() < 0.6
    grip = Rotation.from_euler("xz", [rng.uniform(0, 0.8), -np.pi / 2]) if held else Rotation.random(rng=rng)
    return _walk(body, limb * Rotation.from_rotvec(wobble * (on_limb and twists)) * grip, speed, rng)


def _in_bag(body: Float[np.ndarray, "n 3"], rng: np.random.Generator) -> tuple[Float[np.ndarray, "n 3"], Rotation]:
    """The acceleration and attitude of a phone in a bag that hangs from this body, and rubs against it."""
    length = rng.uniform(0.15, 0.6)
    natural = np.sqrt(GRAVITY / length)
    damping = np.exp(rng.uniform(-1.5, 1.5, 2))
    rates = 2 * np.pi * np.fft.rfftfreq(len(_T), 1 / RATE)[:, None]
    response = -1 / (natural**2 - rates**2 + 2j * damping * natural * rates)
    angles = np.fft.irfft(response * np.fft.rfft(body[:, :2], axis=0), axis=0) / length
    swing = Rotation.from_rotvec(np.column_stack([angles[:, 1], -angles[:, 0], 0 * _T]))
    hanging = swing.apply([0, 0, -length * rng.uniform(0.6, 1.4)])
    return body + _second_derivative(hanging), swing * Rotation.random(rng=rng)


def _second_derivative(path: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    return np.gradient(np.gradient(path, _T, axis=0), _T, axis=0)


def handling(rng: np.random.Generator) -> LabelledWalk:
    """Someone who stands, and shakes, turns or waves the phone."""
    hertz = rng.uniform(0.4, 3.0)
    push = np.sin(2 * np.pi * hertz * _T + rng.uniform(0, 7))[:, None] * rng.normal(size=3) * rng.uniform(0, 6)
    turns = np.sin(2 * np.pi * hertz * _T[:, None] * rng.uniform(0.6, 1.1, 3) + rng.uniform(0, 7, 3))
    turns *= rng.uniform(0.3, 1, 3) * rng.uniform(0, 1) * (rng.random() < 0.75)
    grip = Rotation.from_euler("x", rng.uniform(0, 0.8)) if rng.random() < 0.5 else Rotation.random(rng=rng)
    return _walk(push, grip * Rotation.from_euler("xyz", turns), 0.0, rng)


def _walk(
    acceleration: Float[np.ndarray, "n 3"], attitude: Rotation, speed: float, rng: np.random.Generator
) -> LabelledWalk:
    spin = (attitude[1:] * attitude[:-1].inv()).as_rotvec() * RATE
    felt = np.stack([acceleration, np.vstack([spin[:1], spin])], -1)
    felt += rng.normal(size=felt.shape) * rng.uniform(0, 0.15) * felt.std((0, 1))
    signals = np.concatenate([felt, attitude.as_matrix()], -1).astype(np.float32)
    return LabelledWalk(signals, np.tile([speed, 0.0], (len(_T), 1)), np.abs(np.arange(len(_T)) - len(_T) // 2) < 3)
