"""Which way the user walks, however the phone is carried, and whether it is held steady."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from dslam.sensing.constants import RATE, ticks
from dslam.sensing.filters import span_mean
from dslam.sensing.motion import LevelMotion, horizontal
from dslam.sensing.mounting import mounted_direction
from dslam.sensing.network import Velocity
from dslam.sensing.odometry import concentration, resultant_length

CARRY_DECAY = 0.93  # share of the evidence that is kept from one step to the next
MOVED_COSINE = np.cos(np.radians(35))  # a phone that tips further than this has been put somewhere else
_NO_GYROSCOPE = 0.3  # share of the evidence's worth that is left: unseen tilts leak gravity, alike at every step
_GAIT_CONCENTRATION = 2.0  # of one step's surge about the way
_FAINT_SURGE = 0.1  # m/s², which tells less
_IN_PHASE = 0.4  # share of the bounce in phase with the surge: in real gaits the lead is a little less than a quarter
STEADY_TILTING = 0.45  # rad/s about level axes; one in a pocket swings faster. One that faces up may shake more


def walking_direction(
    motion: LevelMotion,
    bounce: Float[np.ndarray, " n"],
    at: Int[np.ndarray, " m"],
    span: Int[np.ndarray, " m"],
    learned: Velocity,
    memory: dict[str, Any],
) -> tuple[Complex[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """The direction in the level frame of the steps at `at`, `span` ticks long, and whether the phone is held steady.

    The direction is shorter than 1 as far as it is in doubt.
    """
    # Over a whole stride, the swing of either foot cancels.
    attitude, tilting = (span_mean(signal, at - span, at + span) for signal in (motion.attitude, motion.tilting))
    evidence = concentration(learned)
    # By step: the vertical on the phone's axes, how fast it tilts, how much the motion tells, and a count.
    clues = np.column_stack([attitude[:, 2], tilting, np.abs(evidence) ** 2, np.abs(evidence), at >= 0])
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
    if not in_hand.all():
        evidence = np.where(
            in_hand, evidence, _capped(evidence, resultant_length(learned)) + _by_gait(motion, bounce, at, span)
        )
    return mounted_direction(attitude, evidence, usual_concentration, in_hand, memory), in_hand


def _capped(evidence: Complex[np.ndarray, " m"], resultant: Float[np.ndarray, " m"]) -> Complex[np.ndarray, " m"]:
    """At the concentration that has this resultant length (Banerjee et al., 2005)."""
    most = resultant * (2 - resultant**2) / (1 - resultant**2)
    return np.exp(1j * np.angle(evidence)) * np.minimum(np.abs(evidence), most)


def _by_gait(
    motion: LevelMotion, bounce: Float[np.ndarray, " n"], at: Int[np.ndarray, " m"], span: Int[np.ndarray, " m"]
) -> Complex[np.ndarray, " m"]:
    """A second opinion, for swings that the network has not seen.

    The body vaults over the standing leg, so its forward acceleration leads its vertical one by a quarter of a step.
    """
    rising = np.gradient(bounce) * RATE / (2 * np.pi / 0.55) + _IN_PHASE * bounce
    last = np.where(2 * span <= ticks(1.9), at + 2 * span, at + span)
    first, level = 2 * at - last, horizontal(motion.acceleration)
    surge = span_mean(level * rising, first, last) - span_mean(level, first, last) * span_mean(rising, first, last)
    surge /= np.sqrt(span_mean(rising**2, first, last)) + 1e-9
    return _GAIT_CONCENTRATION * np.tanh(np.abs(surge) / _FAINT_SURGE) * np.exp(1j * np.angle(surge))
