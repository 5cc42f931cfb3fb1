"""Does learning find known parameters? Run it as `python -m experiments.learning_recovery TASK`. All is simulated.

recovery   fits of six small scenes, from noises that are wrong by a factor of 2 or 3 and a level that is 20 dB off
intervals  how often the 90% intervals of `--bayes` hold the truth
p0         fits from a p0 that is 100 times off, beside a grid search
own-loop   60 Adam steps on `dslam.objective`, with labels and without
"""

import argparse
import logging
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import optax

import dslam
from dslam.learning.space import matching, values_of
from dslam.model.params import Params
from dslam.simulation.scenes import default_truth

SMALL: dict[str, Any] = {"users": 6, "area": 400, "walk_length": 100, "anchors": 6, "aps": 0, "join_window": 5}
STEP_NOISES = ("motion.length_noise", "motion.heading_noise")
MOTION = (*STEP_NOISES, "motion.heading_bias", "motion.stride_bias", "motion.heading_drift")
SCALES = (*MOTION, "anchors.noise", "bluetooth.noise", "bluetooth.offset_noise", "ranges.noise")
RECOVERED = (*STEP_NOISES, "bluetooth.level", "bluetooth.slope", "bluetooth.noise")


def wrong_by(factor: float, params: Params, names: Iterable[str] = SCALES, decibels: float = 0.0) -> Params:
    values = values_of(params)
    level = {"bluetooth.level": values["bluetooth.level"] + decibels}
    return params.replace({name: values[name] * factor for name in names} | level)


def median_error(params: Params, scenes: list[dslam.Recording], **options: Any) -> float:
    return float(np.mean([dslam.score(dslam.track(scene, params, **options), scene).median for scene in scenes]))


def recovery() -> None:
    true, errors = default_truth(), []
    print("Error of", ", ".join(RECOVERED))
    for seed, factor in enumerate((3, 1 / 3, 2, 1 / 2, 3, 1 / 2)):
        start = wrong_by(factor, true, decibels=20 if seed % 3 else -20)
        found = values_of(dslam.fit(dslam.simulate(seed, **SMALL), params=start))
        errors.append([found[name] / values_of(true)[name] - 1 for name in RECOVERED])
        print(f"Seed {seed}:", *(f"{error:+.0%}" for error in errors[-1]), flush=True)
    print("Mean:  ", *(f"{error:+.0%}" for error in np.mean(errors, 0)))


def intervals(seeds: Iterable[int] = range(40)) -> None:
    true, hits, outside, warned = values_of(default_truth()), [], 0, 0
    for seed in seeds:
        start = wrong_by(2.0 ** (-1) ** seed, default_truth(), decibels=20 if seed % 3 else -20)
        fitted = dslam.fit(dslam.simulate(seed, **SMALL), "dead-reckoning", params=start, steps=0, bayes=True)
        rows, values = fitted.provenance["posterior"]["parameters"], values_of(fitted)
        warned += bool(fitted.provenance["posterior"]["warnings"])
        outside += sum(not row["q05"] <= values[name] <= row["q95"] for name, row in rows.items() if name in values)
        hits.append([rows[name]["q05"] <= true[name] <= rows[name]["q95"] for name in RECOVERED])
        print(seed, np.array(hits[-1], int), *fitted.provenance["posterior"]["warnings"], flush=True)
    for name, share in zip(RECOVERED, np.mean(hits, 0), strict=True):
        print(f"| `{name}` | {share:.0%} |")
    print(f"Covered: {np.mean(hits):.0%}. Scenes with a warning: {warned}. Values outside their interval: {outside}.")


def p0() -> None:
    """Without encounters, so that the anchors carry the estimate."""
    true = default_truth()
    scenes = [dslam.simulate(seed, users=12, area=1500, anchors=15, join_window=60, aps=0) for seed in range(12)]

    def error(params: Params) -> float:
        return median_error(params, scenes[4:], encounters="none")

    grid = {value: error(true.replace({"anchors.p0": value})) for value in np.geomspace(1e-7, 1, 15)}
    best = min(grid, key=lambda value: grid[value])
    print("Grid:", ", ".join(f"{value:.0e}: {metres:.3f} m" for value, metres in grid.items()))
    for labels in True, False:
        for start in (true.replace({"anchors.p0": best * factor}) for factor in (100, 0.01)):
            frozen = matching("*") - {"anchors.p0"}
            found = dslam.fit(scenes[:4], params=start, labels=labels, freeze=frozen, encounters="none")
            print(
                f"Labels {labels}: p0 {start.anchors.p0:.0e} -> {found.anchors.p0:.1e},",
                f"error over the grid's best {error(start) / grid[best]:.3f} -> {error(found) / grid[best]:.3f}",
                flush=True,
            )


def adam(problem: Any, steps: int = 60, rate: float = 0.1) -> Params:
    optimiser = optax.adam(rate)
    free, state = problem.initial, optimiser.init(problem.initial)
    gradient = jax.jit(jax.grad(problem))
    for step in range(steps):
        change, state = optimiser.update(gradient(free, jax.random.key(step)), state)
        free = optax.apply_updates(free, change)
    return problem.params(free)


def own_loop(method: str = "joint") -> None:
    scenes = [dslam.simulate(seed, **SMALL | {"users": 10, "area": 800}) for seed in range(11)]
    start = wrong_by(3, default_truth(), STEP_NOISES, 8.0)
    least = median_error(default_truth(), scenes[3:], method=method)
    print(f"True: {least:.3f} m. The start: {median_error(start, scenes[3:], method=method) / least:.2f} times that")
    for labels in True, False:
        found = adam(dslam.objective(scenes[:3], method, start, labels))
        ratio = median_error(found, scenes[3:], method=method) / least
        print(
            f"Labels {labels}: {ratio:.2f};",
            *(f"{name} {values_of(found)[name]:.3g}" for name in RECOVERED),
            flush=True,
        )


if __name__ == "__main__":
    tasks: dict[str, Any] = {"recovery": recovery, "intervals": intervals, "p0": p0, "own-loop": own_loop}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=tasks)
    logging.disable(logging.WARNING)
    tasks[parser.parse_args().task]()
