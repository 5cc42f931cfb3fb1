"""Peer-to-peer tracking against dead reckoning and `joint`, with messages that are lost, late, repeated or false."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

import dslam
from dslam.estimators import peer_to_peer
from dslam.estimators.peer_to_peer import messages
from dslam.estimators.peer_to_peer.replay import KEY, Link, faultless, replay
from dslam.tracking.tables import chapter_of, track_table

LIE = 20.0  # metres


def lossy(rng: np.random.Generator, liar: str) -> Link:
    return lambda message, sender, listener: [(0, message)] * (rng.random() >= 0.3)


def late_and_repeated(rng: np.random.Generator, liar: str) -> Link:
    return lambda message, sender, listener: [(delay, message) for delay in rng.integers(0, 8, 2).tolist()]


def lying(rng: np.random.Generator, liar: str) -> Link:
    """The liar holds the key, and shifts every position in its messages the same way, so that they agree."""
    lie = LIE * np.exp(2j * np.pi * rng.random())

    def link(data: bytes, sender: str, listener: str) -> Iterable[tuple[int, bytes]]:
        if sender == liar:
            message = messages.decode(data, KEY)
            data = messages.encode(message._replace(start=message.start + lie), KEY)
        return [(0, data)]

    return link


CASES = {
    "peer-to-peer": lambda rng, liar: faultless,
    "30% of messages lost": lossy,
    "each message twice, 0-14 s late": late_and_repeated,
    "one user lies by 20 m (the others)": lying,
}


def figures(recording: dslam.Recording, params: dslam.Params, cases: list[str]) -> dict[str, tuple[float, ...]]:
    """By case: the median error, dead reckoning's for the same users, and the coverage."""
    scene = peer_to_peer.METHOD.scene(recording.without_labels(), dslam.Settings())
    liar = scene.walks.names[np.bincount(scene.encounters.peer).argmax()]  # the user who is heard most
    plain = dslam.track(recording, params, "dead-reckoning")
    results = {"dead-reckoning": plain, "joint, on a server": dslam.track(recording, params)}
    for case in cases:
        estimate = replay(scene, params, dslam.Settings(), CASES[case](np.random.default_rng(0), liar))[0]
        tracks = track_table(chapter_of(scene, estimate).rows, scene.walks)
        results[case] = dslam.Result(tracks=tracks, anchors=plain.anchors)
    honest = recording.replace(truth=recording.truth.filter(pl.col("user") != liar))
    found: dict[str, tuple[float, ...]] = {}
    for case, result in results.items():
        score, baseline = (dslam.score(r, honest if CASES.get(case) is lying else recording) for r in (result, plain))
        found[case] = score.median, baseline.median, score.coverage95
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="+", help="labelled recordings, such as simulated/test/office-*")
    parser.add_argument("--params", default="testbed")
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), choices=range(len(CASES)))
    args = parser.parse_args()
    params, cases = dslam.Params.load(args.params), [list(CASES)[i] for i in args.cases]
    scenes = [figures(dslam.load(path), params, cases) for path in args.scenes]
    print("| | Median error, m | Below dead reckoning | 95% coverage | Its least in a scene |\n" + "|---" * 5 + "|")
    for case in scenes[0]:
        median, baseline, coverage = np.mean([scene[case] for scene in scenes], 0)
        least = min(scene[case][2] for scene in scenes)
        print(f"| {case} | {median:.2f} | {1 - median / baseline:.0%} | {coverage:.0%} | {least:.0%} |")


if __name__ == "__main__":
    main()
