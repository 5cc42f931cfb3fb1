"""Which way the user walks, however the phone is carried.

A phone held out in front points the way. Anywhere else, the gait tells: the body vaults over the standing leg, so its
forward acceleration leads its vertical one by a quarter of a step. That gives the direction with its sign, but noisily,
so it is averaged on the phone's own axes, where it stays put through turns.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from dslam.sensing.constants import RATE, THIGH_TILTING, ticks
from dslam.sensing.filters import span_mean
from dslam.sensing.motion import LevelMotion, horizontal

CARRY_DECAY = 0.93  # share of the evidence that is kept from one step to the next
MOVED_COSINE = np.cos(np.radians(35))  # a phone that tips further than this has been put somewhere else
_IN_PHASE = 0.4  # share of the bounce in phase with the surge: in real gaits the lead is a little less than a quarter


def walking_direction(
    motion: LevelMotion,
    bounce: Float[np.ndarray, " n"],
    at: Int[np.ndarray, " m"],
    span: Int[np.ndarray, " m"],
    memory: dict[str, Any],
) -> tuple[Complex[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """The unit direction in the level frame of the steps at `at`, `span` ticks long, and whether held in front."""
    # Over a whole stride, the swing of either foot cancels.
    attitude, tilting = (span_mean(signal, at - span, at + span) for signal in (motion.attitude, motion.tilting))
    rising = np.gradient(bounce) * RATE / (2 * np.pi / 0.55) + _IN_PHASE * bounce
    last = np.where(2 * span <= ticks(1.9), at + 2 * span, at + span)
    first = 2 * at - last
    surge = span_mean(motion.acceleration * rising[:, None], first, last)
    surge -= span_mean(motion.acceleration, first, last) * span_mean(rising, first, last)[:, None]
    surge /= np.sqrt(span_mean(rising**2, first, last))[:, None] + 1e-9
    # By step: the vertical and the forward surge on the phone's axes, how fast it tilts, and a count.
    clues = np.column_stack([attitude[:, 2], np.einsum("mij,mi->mj", attitude[:, :2], surge[:, :2]), tilting, at >= 0])
    sums = np.empty_like(clues)
    total = memory.get("carrying", np.zeros(8))
    for i, clue in enumerate(clues):
        same_place = clue[:3] @ total[:3] > MOVED_COSINE * np.sqrt((clue[:3] @ clue[:3]) * (total[:3] @ total[:3]))
        sums[i] = total = clue + CARRY_DECAY * same_place * total
    memory["carrying"] = total
    means = sums / sums[:, 7:]
    by_gait = horizontal(np.einsum("mij,mj->mi", attitude, means[:, 3:6]))
    by_phone = 1j * horizontal(attitude[:, :, 0])  # square to the phone's width, at any pitch
    steady = np.minimum(tilting, means[:, 6]) < THIGH_TILTING
    in_hand = ((means[:, 2] > 0.75) | ((means[:, 2] > 0.2) & steady)) & (np.abs(means[:, 0]) < 0.45)
    return np.exp(1j * np.angle(np.where(in_hand | (np.abs(by_gait) < 0.03), by_phone, by_gait))), in_hand
