"""What real Bluetooth adds to simulated steps. Run it as `python -m experiments.real_bluetooth DATA [--held-out]`.

Each cell is the mean error over dead reckoning's, and the share in the 95% ellipse, over five seeds of steps.
"""

import argparse
import logging
from pathlib import Path

import numpy as np

import dslam
from fitting.crowds import AMONG_PEOPLE, SCENES, among_people, crowd, fit_crowds
from fitting.real_radio import surveyed
from fitting.recipe import group

SEEDS = 5


def row(name: str, data: Path, scene: str, params: dslam.Params | None) -> None:
    scenes, cells = [crowd(data, scene, seed) for seed in range(SEEDS)], []
    for method, given in ("dead-reckoning", None), ("joint", params), ("smooth", params), ("locate", params):
        scores = [dslam.score(dslam.track(each.without_labels(), given, method), each) for each in scenes]
        cells.append(np.mean([(score.mean, score.coverage95) for score in scores], 0))
    texts = (f"{error / cells[0][0]:.2f} ({coverage:.0%})" for error, coverage in cells[1:])
    print(f"| {scene}, {name} | {cells[0][0]:.2f} m | {' | '.join(texts)} |", flush=True)


def held_out(data: Path, scenes: list[str]) -> None:
    """The recipe of `phones` from a radio that has seen no crowd, without each scene in turn."""
    start = surveyed(data, dslam.Params.load("phones").replace(group(dslam.Params(), *AMONG_PEOPLE)))
    for scene in scenes:
        fitted = fit_crowds(data, start, [other for other in SCENES if other != scene])
        row("held out", data, scene, fitted)
        row("held out, with the step noise of `phones`", data, scene, among_people(start, fitted))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds crowds/ and radio/")
    parser.add_argument("--held-out", action="store_true", help="fit on the other two scenes, in place of `phones`")
    parser.add_argument("--scenes", nargs="+", default=list(SCENES), choices=SCENES)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    if args.held_out:
        held_out(args.data, args.scenes)
    for name in () if args.held_out else args.scenes:
        row("`phones`", args.data, name, None)
