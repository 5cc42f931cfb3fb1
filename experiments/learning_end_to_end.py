"""What gradient steps add to the direct fits, and their cost beside a search without gradients.

Run it as `python -m experiments.learning_end_to_end DATA`. The scenes are simulated. The fit starts with every noise
three times too large, sees `fit/KIND-*`, and is scored on `test/KIND-*`.
"""

import argparse
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import dslam
from dslam import estimators
from dslam.compilation import use_disk_cache
from dslam.estimators.filter import Filter
from dslam.learning.descent import UNITS, Descent
from dslam.learning.direct import fit_directly
from dslam.learning.examples import build_examples, hold_out
from dslam.learning.pieces import cut
from dslam.learning.pipeline import STEPS
from dslam.learning.space import shifted, values_of
from dslam.learning.validation import Validation
from dslam.model.params import Params
from dslam.tracking.job import Job

SETTINGS = dslam.Settings()


def wrong_start() -> Params:
    values = values_of(Params())
    scales = [name for name in values if name.endswith(("noise", "_bias", "_drift", "p0"))]
    return Params().replace({name: 3 * values[name] for name in scales})


def evolve(score: Callable[[Params], float], base: Params, names: list[str], seconds: float) -> tuple[Params, int]:
    """A (1+1) evolution strategy with the one-fifth rule, in the descent's own coordinates, for as much CPU time."""
    rng, shapes, end = np.random.default_rng(0), values_of(base), time.process_time() + seconds
    best, least, size, trials = base, score(base), 0.15, 0
    while time.process_time() < end:
        units = {name: size * UNITS.get(name.partition(".")[2], 1.0) for name in names}
        trial = shifted(best, {name: rng.normal(0, units[name], shapes[name].shape) for name in names})  # type: ignore[misc]
        if better := (value := score(trial)) < least:
            best, least = trial, value
        size, trials = size * (1.4 if better else 1.4**-0.25), trials + 1
    return best, trials


def stages(recordings: list[dslam.Recording], method: Filter) -> Iterator[tuple[str, Params, float]]:
    """Each stage's parameters and CPU seconds. No held-out scene picks among them, and compilation is left out."""
    start, key = wrong_start(), jax.random.key(0)
    yield "The wrong start", start, 0.0
    examples = hold_out(build_examples(recordings, SETTINGS))[0]
    began = time.process_time()
    direct = fit_directly(start, examples, SETTINGS)
    yield "Direct fits", direct, time.process_time() - began

    descent = Descent(start, cut(examples, method, SETTINGS), method, key, SETTINGS)
    began = time.process_time()
    list(descent.steps(direct, 1, ()))
    print(f"Compiling the gradient, and one step: {time.process_time() - began:.0f} CPU seconds", flush=True)
    training = Validation([replace(e, held=~e.held) for e in examples], Job(method, start, 0, SETTINGS))
    training(direct)
    names = [name for name, value in values_of(direct).items() if not np.array_equal(value, values_of(start)[name])]
    for name, base in ("Direct fits", direct), ("The wrong start", start):
        began = time.process_time()
        tuned = list(descent.steps(base, STEPS, ()))[-1][1]
        yield f"{name}, then {STEPS} gradient steps", tuned, (seconds := time.process_time() - began)
        evolved, trials = evolve(lambda params: training(params).score, base, names, seconds)
        yield f"{name}, then {trials} trials without gradients", evolved, seconds
    descent.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds simulated/")
    parser.add_argument("--kind", choices=("office", "noisy"), default="office")
    parser.add_argument("--method", choices=("joint", "dynamicslam", "semanticslam"), default="joint")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    use_disk_cache()
    seen, unseen = (
        [dslam.load(p) for p in sorted((args.data / "simulated" / part).glob(f"{args.kind}-*"))]
        for part in ("fit", "test")
    )
    chosen = estimators.get(args.method)
    assert isinstance(chosen, Filter)
    for stage, params, seconds in stages(seen, chosen):
        scores = [dslam.score(dslam.track(recording, params, args.method), recording) for recording in unseen]
        median, coverage = np.mean([(score.median, score.coverage95) for score in scores], 0)
        print(f"| {stage} | {median:.3f} | {coverage:.1%} | {seconds:.0f} |", flush=True)
