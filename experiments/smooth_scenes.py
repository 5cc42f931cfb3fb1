"""Accuracy, coverage and cost of `smooth` on labelled scenes, by kind. It prints the table of docs/smooth.md.

    python experiments/smooth_scenes.py SCENE... [--params NAME] [--false SHARE]

A scene's kind is its folder's name up to the last dash, as in `office-11`.
"""

import argparse
import logging
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import polars as pl

import dslam
from dslam import Recording


def spoilt(recording: Recording, share: float) -> Recording:
    """Move a share of the sightings to a random user and time, and give as many Bluetooth readings a random peer."""
    random, seen, heard = np.random.default_rng(0), recording.sightings, recording.bluetooth
    false_seen, false_heard = (random.random(table.height) < share for table in (seen, heard))
    steps = recording.steps[random.integers(0, recording.steps.height, false_seen.sum())]
    peers = recording.starts["user"].gather(random.integers(0, recording.starts.height, false_heard.sum()))
    return recording.replace(
        sightings=pl.concat([seen.filter(~false_seen), seen.filter(false_seen).with_columns(steps["user", "t"])]),
        bluetooth=pl.concat([heard.filter(~false_heard), heard.filter(false_heard).with_columns(peer=peers)]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", type=Path, nargs="+")
    parser.add_argument("--params", default="testbed")
    parser.add_argument("--false", type=float, default=0.0, help="share of sightings and readings to falsify")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    kinds = defaultdict(list)
    for folder in args.scenes:
        kinds[folder.name.rpartition("-")[0] or folder.name].append(folder)
    print("| Scenes | Median error | Coverage | Anchors missed | False anchors | CPU-seconds |\n" + "|---" * 6 + "|")
    for kind, folders in kinds.items():
        rows = []
        for folder in folders:
            recording = spoilt(dslam.load(folder), args.false)
            began = time.process_time()
            result = dslam.track(recording, args.params, "smooth")
            seconds, score = time.process_time() - began, dslam.score(result, recording)
            anchors = (score.map.missed, score.map.false) if score.map else (np.nan, np.nan)
            rows.append((score.median, score.coverage95, *anchors, seconds))
        print("| {} | {:.2f} m | {:.1%} | {:.1f} | {:.1f} | {:.1f} |".format(kind, *np.mean(rows, 0)), flush=True)


if __name__ == "__main__":
    main()
