"""Which way the user walks, however the phone is carried, and whether it is held steady."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Int

from dslam.sensing.filters import span_mean
from dslam.sensing.motion import LevelMotion
from dslam.sensing.mounting import mounted_direction

CARRY_DECAY = 0.93  # share of the evidence that is kept from one step to the next
MOVED_COSINE = np.cos(np.radians(35))  # a phone that tips further than this has been put somewhere else
_NO_GYROSCOPE = 0.3  # share of the evidence's worth that is left: unseen tilts leak gravity, alike at every step
STEADY_TILTING = 0.45  # rad/s about level axes; one in a pocket swings faster. One that faces up may shake more


def walking_direction(
    motion: LevelMotion,
    at: Int[np.ndarray, " m"],
    span: Int[np.ndarray, " m"],
    learned: Complex[np.ndarray, " m"],
    memory: dict[str, Any],
) -> tuple[Complex[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """The direction in the level frame of the steps at `at`, `span` ticks long, and whether the phone is held steady.

    The direction is shorter than 1 as far as it is in doubt. `learned` is the network's evidence.
    """
    # Over a whole stride, the swing of either foot cancels.
    attitude, tilting = (span_mean(signal, at - span, at + span) for signal in (motion.attitude, motion.tilting))
    # By step: the vertical on the phone's axes, how fast it tilts, how much the motion tells, and a count.
    clues = np.column_stack([attitude[:, 2], tilting, np.abs(learned) ** 2, np.abs(learned), at >= 0])
    sums = np.empty_like(clues)
    total = memory.get("carry", np.zeros(7))
    for i, clue in enumerate(clues):
        same_place = clue[:3] @ total[:3] > MOVED_COSINE * np.sqrt((clue[:3] @ clue[:3]) * (total[:3] @ total[:3]))
        sums[i] = total = clue + CARRY_DECAY * same_place * total
    memory["carry"] = total
    screen_up, usual_tilting = sums[:, 2:4].T / sums[:, 6]
    usual_concentration = sums[:, 4] / (sums[:, 5] + 1e-9)  # a step that tells nothing does not count
    usual_concentration *= np.where(motion.has_gyroscope[at], 1, _NO_GYROSCOPE)
    in_hand = np.minimum(tilting, usual_tilting) * (1 - screen_up.clip(0) ** 2) < STEADY_TILTING
    return mounted_direction(attitude, learned, usual_concentration, in_hand, memory), in_hand
