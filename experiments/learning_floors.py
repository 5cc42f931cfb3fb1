"""Do gradient steps on real walks carry over to another floor? Run it as `python -m experiments.learning_floors DATA`.

Each of the malls' fit floors is left out in turn. The steps start from the shipped set `phones`, and nothing picks
among them. No test floor is read.
"""

import argparse
import logging
from pathlib import Path

import jax

import dslam
from dslam.compilation import use_disk_cache
from dslam.learning.descent import Descent
from dslam.learning.examples import build_examples
from dslam.learning.pieces import build_pieces
from dslam.learning.pipeline import STEPS
from experiments.real_walks import FIT, converted, print_head, print_row

METHODS = ("joint", "smooth")


def stepped(start: dslam.Params, floors: list[dslam.Recording]) -> dslam.Params:
    settings = dslam.Settings()
    pieces = build_pieces(build_examples(floors, settings), "joint", settings)
    descent = Descent(start, pieces, "joint", jax.random.key(0), settings)
    params = list(descent.steps(start, STEPS, ()))[-1][1]
    descent.close()
    return params


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds malls/")
    data = parser.parse_args().data
    logging.disable(logging.WARNING)
    use_disk_cache()
    floors, start = {name: converted(data / name) for name in FIT["Malls"]}, dslam.Params.load("phones")
    print_head("Floor left out", *(f"`{method}`, {when}" for method in METHODS for when in ("before", "after")))
    for name, floor in floors.items():
        learned = stepped(start, [other for other in floors.values() if other is not floor])
        scores = [dslam.score(dslam.track(floor, p, method), floor) for method in METHODS for p in (start, learned)]
        print_row(name, *(f"{score.mean:.2f} m, {score.coverage95:.0%}" for score in scores))
