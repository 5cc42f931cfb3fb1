"""Single scans in a site that a survey has made. Run it as `python -m experiments.surveys DATA`. All is real.

Each set's training part is mapped, and about 600 of its test scans are placed. The error is in space.
"""

import argparse
import logging
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import dslam
from experiments.real_walks import print_head, print_row
from fitting.surveys import SETS, loaded, survey_table


def main(data: Path, folder: Path) -> None:
    print_head("Set", "Mean error", "Coverage", "Right floor", "Unplaced", "Reading and mapping")
    errors = []
    for name in SETS:
        training, test = (survey_table(data, name, part) for part in ("training", "test"))
        test = test.gather_every(-(-test.height // 640))
        began = time.perf_counter()
        site = dslam.build_site(loaded(training, folder))
        seconds = time.perf_counter() - began
        result = dslam.track(scans := loaded(test, folder), site=site)
        found = result.tracks.join(
            training.group_by("floor").agg(pl.col("height").median()), "floor", maintain_order="left"
        )
        errors.append(np.linalg.norm((found["x", "y", "height"] - test["x", "y", "height"]).to_numpy(), axis=1).mean())
        score, unplaced = (
            dslam.score(result, scans),
            1 - np.mean(found.get_column("placed", default=pl.Series([1])).to_numpy()),
        )
        shares = (f"{share:.0%}" for share in (score.coverage95, score.floor_accuracy, unplaced))
        print_row(name, f"{errors[-1]:.2f} m", *shares, f"{seconds:.0f} s")
    print(f"\nMean: {np.mean(errors):.2f} m. Memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds radio/fingerprints")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().data, Path(scratch))
