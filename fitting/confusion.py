"""Measure p(true kind | detected kind) on the labelled sets.

    python fitting/confusion.py DATA

A sighting counts for the labelled anchor at which it was made. One made where no anchor is labelled is counted apart:
it is a false alarm or an unlabelled anchor, which the matrix has no column for. Organic anchors have no truth but their
own signature, and no set has an escalator, so those rows are the prior's.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from labelled import Labelled, Span, doors, entrances, floor_walks, pocket_walks
from sensing_model import FIT, arguments, save

import dslam
from dslam.model.anchors import KINDS

PRIOR = 5 * np.eye(len(KINDS)) + 0.02  # in sightings
ORGANIC = ("magnetic", "wifi")
LATE = {"entrance": 15.0, "turn": 2.5}  # seconds by which a sighting may miss its label; 5 for other kinds
CORNER = np.radians(45)


def corners(data: Path) -> Iterator[Labelled]:
    """The fit walks, with a turn at each surveyed mark where the path bends."""
    for name in FIT:
        recording, spans = dslam.load(data / name), {}
        for (user,), marks in recording.truth.sort("t").group_by("user"):
            t, legs = marks["t"].to_numpy(), np.diff(marks["x"].to_numpy() + 1j * marks["y"].to_numpy())
            spans[user] = [
                Span("turn", at, at) for at in t[1:-1][np.abs(np.angle(legs[1:] * legs[:-1].conj())) > CORNER]
            ]
        for user in sorted(spans):
            yield Labelled(user, recording.of_users([user]), spans[user])


def labelled_walks(data: Path) -> Iterator[Labelled]:
    for name, recording, spans in pocket_walks(data):
        yield Labelled(name, recording, [s._replace(label="stairs") for s in spans if s.label in ("up", "down")])
    yield from entrances(data, "in_out_classifier")
    yield from entrances(data, "floor_cluster_test")
    yield from doors(data)
    yield from floor_walks(data)
    yield from corners(data)


def true_kind(t: float, detected: str, spans: list[Span]) -> str | None:
    late = LATE.get(detected, 5.0)
    here = [span.label for span in spans if span.start - late <= t <= span.end + late]
    if detected in ("stairs", "elevator") and here == ["entrance"]:
        return None  # that set has real stairs and lifts just behind its doors, with no labels
    return detected if detected in here else here[0] if here else None


def main() -> None:
    args = arguments("confusion", __doc__)
    logging.getLogger("dslam").setLevel(logging.ERROR)  # most of these sets lack most sensors
    counts, unlabelled = np.zeros((len(KINDS), len(KINDS)), int), Counter[str]()
    for _, recording, spans in labelled_walks(args.data):
        sightings = dslam.convert(recording.without_labels()).sightings
        for t, kind in sightings.select("t", "kind").rows():
            if kind in ORGANIC:
                continue
            if truth := true_kind(t, kind, spans):
                counts[KINDS.index(kind), KINDS.index(truth)] += 1
            else:
                unlabelled[kind] += 1
    matrix = (counts + PRIOR) / (counts + PRIOR).sum(axis=1, keepdims=True)
    provenance = {
        "data": "real: the sets of fitting/labelled.py, and the corners of " + ", ".join(FIT),
        "counts, a row for each detected kind": counts.tolist(),
        "sightings where nothing is labelled": dict(sorted(unlabelled.items())),
    }
    save(args.output, "confusion", provenance, {"kinds": KINDS, "confusion": matrix.round(8).tolist()})


if __name__ == "__main__":
    main()
