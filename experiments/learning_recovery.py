"""Does the fit find known parameters? Run it as `python -m experiments.learning_recovery TASK`. All is simulated.

recovery   the direct fits from starts that are three times too high and too low
p0         fits from a p0 that is 100 times off, with and without the direct fits, beside a grid search
intervals  how often the 90% intervals of `--bayes` hold the truth
"""

import argparse
import logging
from collections.abc import Iterable
from itertools import product

import jax
import numpy as np

import dslam
from dslam import estimators
from dslam.compilation import use_disk_cache
from dslam.learning.bayes import posterior
from dslam.learning.direct import fit_directly
from dslam.learning.examples import build_examples, hold_out
from dslam.learning.space import values_of
from dslam.learning.validation import Validation
from dslam.model import radio
from dslam.model.anchors import KINDS
from dslam.model.params import Params
from dslam.simulation.scenes import default_truth
from dslam.tracking.job import Job

MOTION = tuple(
    f"motion.{name}" for name in ("length_noise", "heading_noise", "heading_bias", "stride_bias", "heading_drift")
)
SCALES = (*MOTION, "anchors.noise", "bluetooth.noise", "bluetooth.offset_noise", "bluetooth.slope", "ranges.noise")


def wrong_by(factor: float, params: Params, names: Iterable[str] = SCALES) -> Params:
    values = values_of(params)
    return params.replace({name: values[name] * factor for name in names})


def rss(params: Params, distance: np.ndarray) -> np.ndarray:
    return np.asarray(radio.expected(params.bluetooth.curve, distance))  # type: ignore[arg-type]


def recovery() -> None:
    true, settings = default_truth(), dslam.Settings()
    examples = build_examples([dslam.simulate(seed, true, aps=0, range_period=2) for seed in range(4)], settings)
    fits = [fit_directly(wrong_by(factor, true), examples, settings) for factor in (3, 1 / 3)]
    print("| Parameter | True | From 3 times too high | From 3 times too low |")
    for name in SCALES:
        found = [np.ravel(values_of(params)[name]) for params in (true, *fits)]
        print(f"| `{name}` |", " | ".join(f"{v[KINDS.index('door') if len(v) > 1 else 0]:.3g}" for v in found), "|")
    distance = np.geomspace(0.5, 15, 30)
    print(
        "Largest error of the RSS curve, in dB:", [np.abs(rss(p, distance) - rss(true, distance)).max() for p in fits]
    )


def p0(method: str) -> None:
    """Without encounters, so that the anchors carry the estimate."""
    true, settings = default_truth(), dslam.Settings(encounters="none")
    scenes = [dslam.simulate(seed, true, users=12, area=1500, anchors=15, join_window=60) for seed in range(8)]
    judge = Validation(hold_out(build_examples(scenes, settings))[0], Job(estimators.get(method), true, 0, settings))
    grid = {value: judge(true.replace({"anchors.p0": value})).median for value in np.geomspace(1e-7, 1, 15)}
    best = min(grid, key=lambda value: grid[value])
    print("Grid:", ", ".join(f"{value:.0e}: {error:.3f} m" for value, error in grid.items()))
    others = [name for name in values_of(true) if name != "anchors.p0"]
    for direct, factor in product((True, False), (100, 0.01)):
        start = true.replace({"anchors.p0": best * factor})
        found = dslam.fit(scenes, method, params=start, freeze=others, direct=direct, steps=18, settings=settings)
        before, after = (found.provenance["held_out"][stage]["median"] for stage in ("before", "after"))
        print(
            "Whole fit:" if direct else "Gradient steps alone:",
            f"p0 {best * factor:.0e} -> {found.anchors.p0:.1e}: {before:.3f} -> {after:.3f} m,",
            f"{after / grid[best]:.3f} of the grid's best",
        )


def intervals(repeats: int) -> None:
    """Each repeat draws its truth from around the defaults, so that no prior can sit on it by design."""
    rng, settings, start = np.random.default_rng(0), dslam.Settings(), default_truth()
    names = (*MOTION, "bluetooth.level", "bluetooth.slope", "bluetooth.noise", "bluetooth.offset_noise")
    hits, failed = [], 0
    for seed in range(repeats):
        values = values_of(start)
        change = {
            name: values[name] * np.exp(rng.normal(0, 0.05 if "level" in name or "slope" in name else 0.3))
            for name in names
        }
        true = start.replace(
            change | {f"motion.{name}": 1e-6 for name in ("shared_heading_bias", "shared_stride_bias", "turn_drift")}
        )
        scene = dslam.simulate(seed, true, users=8, area=400, walk_length=70, anchors=0, aps=0, join_window=5)
        examples = build_examples([scene], settings)
        found = posterior(start, fit_directly(start, examples, settings), examples, jax.random.key(seed))
        rows, failed = found["parameters"], failed + bool(found["warnings"])
        hits.append([rows[name]["q05"] <= change[name] <= rows[name]["q95"] for name in names])
        print(seed, np.array(hits[-1], int), *found["warnings"], flush=True)
    for name, count in zip(names, np.sum(hits, 0), strict=True):
        print(f"| `{name}` | {count} of {repeats} |")
    print(f"Covered: {np.mean(hits):.1%}. Repeats with a warning: {failed}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=("recovery", "p0", "intervals"))
    parser.add_argument("--method", default="joint", help="for p0")
    parser.add_argument("--repeats", type=int, default=20, help="for intervals")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    use_disk_cache()
    {"recovery": recovery, "p0": lambda: p0(args.method), "intervals": lambda: intervals(args.repeats)}[args.task]()
