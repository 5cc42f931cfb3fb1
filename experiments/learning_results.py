"""Time `dslam fit` on a set's fit part, and score what it learned on the test part, beside the shipped defaults.

Run it as `python -m experiments.learning_results SET DATA`. Other flags go to `dslam fit`.
For timings, use an idle machine and `DSLAM_CACHE=`.
"""

import argparse
import logging
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import dslam
from experiments.learning_recovery import wrong_by
from experiments.real_walks import FIT, TEST

SETS = {
    "office": ("simulated/fit/office-*", "simulated/test/office-*"),
    "noisy": ("simulated/fit/noisy-*", "simulated/test/noisy-*"),
    "malls": (" ".join(FIT["Malls"]), " ".join(TEST["Malls"])),
    "floor": ("malls/site2/B1", "malls/site2/F3 malls/site2/F5 malls/site2/F1"),
    "museum": ("museum/fit", "museum/test museum/floors"),
}


def timed_fit(inputs: list[Path], folder: Path, start: dslam.Params | None, more: list[str]) -> dslam.Params:
    command = [sys.executable, "-m", "dslam", "fit", *map(str, inputs), "-o", str(folder / "fitted.json"), *more]
    if start:
        start.save(folder / "start.json")
        command += ["--params", str(folder / "start.json")]
    began = time.perf_counter()
    subprocess.run(command, check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{time.perf_counter() - began:.0f} s,",
        f"{used.ru_utime + used.ru_stime:.0f} CPU seconds, {used.ru_maxrss / 1e6:.1f} GB",
    )
    return dslam.Params.load(folder / "fitted.json")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("data", type=Path, help="the folder that holds simulated/, malls/ and museum/")
    parser.add_argument("--shipped-only", action="store_true", help="fit nothing")
    args, more = parser.parse_known_args()  # the rest goes to `dslam fit`
    logging.disable(logging.WARNING)
    seen, unseen = ([p for each in part.split() for p in sorted(args.data.glob(each))] for part in SETS[args.set])
    sets: dict[str, dslam.Params | str] = {"shipped": "testbed" if args.set in ("office", "noisy") else "phones"}
    wrong = wrong_by(3, dslam.Params())
    start = {"office": wrong, "noisy": wrong, "floor": dslam.Params()}.get(args.set)
    sets |= {"start": start} if start else {}
    if not args.shipped_only:
        with tempfile.TemporaryDirectory() as scratch:
            sets["fitted"] = timed_fit(seen, Path(scratch), start, more)
    recordings = [dslam.convert(dslam.load(path)) for path in unseen]
    for name, params in sets.items():
        for method in "dead-reckoning", "joint", "smooth":
            scores = [dslam.score(dslam.track(recording, params, method), recording) for recording in recordings]
            median, mean, coverage = np.array([(score.median, score.mean, score.coverage95) for score in scores]).T
            print(
                f"| {name} | {method} | {median.mean():.2f} | {coverage.mean():.0%} |",
                *(
                    f"{label} {each.round(2)}"
                    for label, each in (("median", median), ("mean", mean), ("covered", coverage))
                ),
                flush=True,
            )
