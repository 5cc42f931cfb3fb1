"""Fit the classifier that tells level steps from steps up and down stairs, for a phone in a pocket.

    python fitting/stairs.py DATA

The score is of the whole detector, with each person held out in turn. Level walks in six carrying positions by one more
person are trained on too, so that a brisk gait is not taken for stairs.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from labelled import Span, pocket_walks, step_counts, windows
from scipy.optimize import minimize
from scipy.special import log_softmax
from sensing_model import arguments, save

from dslam.sensing import FloorChange, Window
from dslam.sensing.detectors.stairs import detect, gait

CLASSES = ("walk", "up", "down")
PENALTY = 0.1


class Segment(NamedTuple):
    person: str
    label: int
    features: dict[str, Float[np.ndarray, " steps"]]


def segments(person: str, shown: list[Window], spans: list[Span]) -> list[Segment]:
    parts = [(w.motion, steps) for w in shown if len((steps := w.steps.since(w.start)).t)]
    t, gaits = np.concatenate([steps.t for _, steps in parts]), [gait(*part) for part in parts]
    features = {name: np.concatenate([own[name] for own in gaits]) for name in gaits[0]}
    return [
        Segment(person, CLASSES.index(label), {name: f[(t > start) & (t < end)] for name, f in features.items()})
        for label, start, end in spans
        if label in CLASSES
    ]


def train(examples: list[Segment]) -> dict[str, list[float]]:
    """Multinomial logistic regression, with equal weight on each segment."""
    blocks = [np.column_stack(list(segment.features.values())) for segment in examples]
    sizes, x = np.array([len(block) for block in blocks]), np.concatenate(blocks)
    wanted = np.repeat(np.eye(3)[[segment.label for segment in examples]] / sizes[:, None], sizes, axis=0)
    mean, scale = np.r_[0, x[:, 1:].mean(0)], np.r_[1, x[:, 1:].std(0)]
    z, penalty = (x - mean) / scale, PENALTY * (np.arange(x.shape[1]) > 0)[:, None]

    def loss(flat: Float[np.ndarray, " n"]) -> tuple[float, Float[np.ndarray, " n"]]:
        w = flat.reshape(-1, 3)
        logs = log_softmax(z @ w, axis=1)
        gradient = z.T @ (np.exp(logs) * wanted.sum(1, keepdims=True) - wanted) + 2 * penalty * w
        return (penalty * w**2).sum() - (wanted * logs).sum(), gradient.ravel()

    weights = minimize(loss, np.zeros(3 * x.shape[1]), jac=True, method="L-BFGS-B").x.reshape(-1, 3) / scale[:, None]
    weights[0] -= mean @ weights
    return dict(zip(examples[0].features, weights.round(3).tolist(), strict=True))


def main() -> None:
    args = arguments("stairs", __doc__)
    walks = [(person, windows(recording), spans) for person, recording, spans in pocket_walks(args.data)]
    examples = [segment for walk in walks for segment in segments(*walk)]
    for _, recording, _ in step_counts(args.data):
        examples += segments("another", windows(recording), [Span("walk", 10, 185)])
    outcomes: Counter[str] = Counter()
    for person, shown, spans in walks:
        weights = train([segment for segment in examples if segment.person != person])
        memory: dict[str, float] = {}
        changes = [e for window in shown for e in detect(window, memory, weights) if isinstance(e, FloorChange)]
        for label, start, end in spans:
            floors = [change.floors for change in changes if start < change.t < end]
            outcomes[f"{label} as {'level' if not floors else 'up' if sum(floors) > 0 else 'down'}"] += 1
    provenance = {
        "data": "Andreas Lien's pocket recordings (MIT) and the Oxford step counter's validation set (CC BY 4.0)",
        "classes": CLASSES,
        "segments, holding out each person in turn": dict(sorted(outcomes.items())),
    }
    save(args.output, "stairs", provenance, train(examples))


if __name__ == "__main__":
    main()
