"""Fit the stride model on the fit floors of the malls and the fit walks of the museum.

    python fitting/stride.py DATA

The measure is the straight distance between a walk's labels, one to three apart, so the compass plays no part in it.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float
from labelled import windows
from scipy import sparse
from scipy.optimize import least_squares
from sensing_model import FIT, TEST, arguments, save

import dslam
from dslam.events.arrays import stack
from dslam.sensing.steps import DetectedSteps, stride_terms


class Chords:
    """The distances between labels, and what the steps between them make of those distances."""

    def __init__(self, folder: Path) -> None:
        recording = dslam.load(folder)
        walks: dict[str, DetectedSteps] = {}
        for window in windows(recording):
            walks[window.user] = stack(walks.get(window.user, DetectedSteps.empty()), window.steps.since(window.start))
        shares, distances, terms = [], [], []
        for user, steps in walks.items():
            t, x, y = recording.truth.filter(user=user).sort("t").select("t", "x", "y").to_numpy().T
            if len(steps.t) and len(t) > 1:
                i, j = np.array([(i, j) for i in range(len(t)) for j in range(i + 1, min(i + 4, len(t)))]).T
                taken = _taken(steps, t)
                shares.append(sparse.csr_array(taken[j] - taken[i]))
                distances.append(np.hypot(x[j] - x[i], y[j] - y[i]))
                terms.append(stride_terms(steps.amplitude, steps.period, steps.turning, steps.sets_off))
        self.names = list(terms[0])
        self.terms = np.concatenate([np.column_stack(list(own.values())) for own in terms])
        self.shares, self.distance = sparse.block_diag(shares, format="csr"), np.concatenate(distances)

    def walked(self, weights: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " chords"]:
        return np.abs(self.shares @ np.exp(self.terms @ weights))

    def residuals(self, weights: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " chords"]:
        return (self.walked(weights) - self.distance) / np.sqrt(self.distance + 3)


def _taken(steps: DetectedSteps, t: Float[np.ndarray, " labels"]) -> Complex[np.ndarray, "labels steps"]:
    """How much of each step is done at each time, along its heading."""
    began = np.r_[steps.t[0] - steps.period[0], steps.t[:-1]]
    return np.clip((t[:, None] - began) / (steps.t - began), 0, 1) * np.exp(1j * (steps.plain[:, 1] - steps.steering))


def main() -> None:
    args = arguments("stride", __doc__)
    parts = [Chords(args.data / name) for name in FIT]

    def residuals(weights: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " n"]:
        # Left free, a first step would shrink to nothing, and could then not be told from padding.
        return np.concatenate([*(part.residuals(weights) for part in parts), 2 * weights[-1:]])

    weights = least_squares(residuals, np.zeros(len(parts[0].names)), loss="soft_l1", f_scale=0.3).x.round(3)
    held_out = {}
    for name in TEST:
        part = Chords(args.data / name)
        held_out[name] = round(float(np.median(np.abs(part.walked(weights) - part.distance))), 2)
    provenance = {
        "data": "Indoor Location Competition 2.0 (MIT) and IPIN 2023 Track 3 (CC BY 4.0): " + ", ".join(FIT),
        "held-out median error of the distance between labels, m": held_out,
    }
    save(args.output, "stride", provenance, dict(zip(parts[0].names, weights.tolist(), strict=True)))


if __name__ == "__main__":
    main()
