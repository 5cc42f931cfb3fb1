"""Which way is ahead on the phone's own axes: a hidden Markov model of one angle.

The motion tells the angle for any mounting, with an error that lasts. For a spell, as down stairs, it may mislead, and
then mostly points backwards. People mostly hold a phone square to their way, so the prior has a peak for each of its
edges, which the motion only has to choose among.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.special import expit, i0e

from dslam.sensing.motion import horizontal

_ANGLES = np.exp(2j * np.pi * np.arange(72) / 72)
_EDGES = np.array([0.8, 0.04, 0.02, 0.04])  # prior odds that the top, the left, the bottom or the right edge leads
_ASKEW = 0.25  # the odds that an edge leads only roughly, over those
_NEAR = 10.0  # the concentration about it then
_ANY = 0.2  # the odds that none does
_TEMPERING = 2.0  # of each step's evidence: most of the network's stated error is the lasting one
STEP_SCATTER = (0.1, 0.3)  # radians, of single steps about the angle: if the phone is held steady, and if not
_SPELLS = np.array([[0.98, 0.08], [0.02, 0.92]])  # transitions between fair steps and misleading ones
_BACKWARDS = 1.0  # concentration of misleading evidence
_REGRIP = (1e-7, 1e-2)  # chance at each step that the phone is turned, likewise
_TIPPED = 0.5  # radians between two steps, at which it has surely been put somewhere else
_LASTING = (
    0.04,
    0.55,
)  # radians of lasting error: the least, and at a concentration of 1. Vague evidence never adds up


def mounted_direction(
    attitude: Float[np.ndarray, "m 3 3"],
    evidence: Complex[np.ndarray, " m"],
    usual: Float[np.ndarray, " m"],
    in_hand: Bool[np.ndarray, " m"],
    memory: dict[str, Any],
) -> Complex[np.ndarray, " m"]:
    """The posterior mean of the unit direction in the level frame, which is the shorter the less it is known.

    `evidence` is each step's own direction, as long as its concentration, and `usual` the recent mean of that.
    """
    ahead, tipped = _reference(attitude, memory)
    seen = evidence / ahead / (1 / _TEMPERING + np.abs(evidence) * np.where(in_hand, *STEP_SCATTER) ** 2)
    beliefs = _von_mises(np.stack([seen, -seen / np.maximum(np.abs(seen) / _BACKWARDS, 1)], 1))
    belief = memory.get("angle", np.outer([0.8, 0.2], np.ones(len(_ANGLES))))
    moves = np.minimum(np.where(in_hand, *_REGRIP) + (tipped / _TIPPED) ** 8, 1)
    for own, moved in zip(beliefs, moves.tolist(), strict=True):
        own *= _SPELLS @ ((1 - moved) * belief + moved * belief.mean(1, keepdims=True))
        belief = np.divide(own, own.sum(), out=own)
    memory["angle"] = belief.copy()
    lasting = _LASTING[0] ** 2 + (_LASTING[1] / (usual + 1e-3)) ** 2
    angles = beliefs.sum(1)
    spectrum = np.fft.rfft(angles) * np.exp(-np.outer(lasting, np.arange(len(_ANGLES) // 2 + 1) ** 2) / 2)

    # An edge leads if the axis across it lies level, and the screen can be seen.
    across = np.stack([attitude[:, :, 0], attitude[:, :, 1], -attitude[:, :, 0], -attitude[:, :, 1]], 1)
    edges = np.exp(1j * np.angle(1j * (across[..., 0] + 1j * across[..., 1]))) / ahead[:, None]
    prior = _EDGES * in_hand[:, None] * expit((0.35 - np.abs(across[..., 2])) / 0.04) * expit(attitude[:, 2, 2:] / 0.1)
    square = prior * (angles[:, None] * _von_mises(edges / lasting[:, None])).sum(2)
    askew = np.fft.irfft(spectrum) * (_ANY + _ASKEW * (prior[..., None] * _von_mises(edges * _NEAR)).sum(1))
    return ahead * ((square * edges).sum(1) + askew @ _ANGLES) / (square.sum(1) + askew.sum(1))


def _von_mises(concentration: Complex[np.ndarray, "*m"]) -> Float[np.ndarray, "*m 72"]:
    """The density at each angle, relative to a uniform one."""
    size = np.abs(concentration)[..., None]
    return np.exp((concentration[..., None] * _ANGLES.conj()).real - size) / i0e(size)


def _reference(attitude: Float[np.ndarray, "m 3 3"], memory: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """A level direction that turns with the phone, and the angle by which the phone has tipped at each step."""
    ups = attitude[:, 2] / np.linalg.norm(attitude[:, 2], axis=1, keepdims=True)
    vector, last = memory.get("reference", np.stack([attitude[0, 0], ups[0]]))
    tipped = np.linalg.norm(np.diff(ups, axis=0, prepend=[last]), axis=1)
    vectors = np.empty_like(ups)
    for i, up in enumerate(ups):
        vector = vector - up * (up @ vector) + 1e-9 * attitude[i, 0]
        vectors[i] = vector = vector / np.sqrt(vector @ vector)
    memory["reference"] = np.stack([vector, ups[-1]])
    return np.exp(1j * np.angle(horizontal(np.einsum("mij,mj->mi", attitude, vectors)))), tipped
