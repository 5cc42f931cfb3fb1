"""The figures of docs/paper.md. Run `python -m experiments.paper_methods TASK DATA`, for speed on an idle machine."""

import argparse
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dslam
from dslam.compilation import jit, use_disk_cache
from dslam.estimators import dynamicslam, paper
from dslam.estimators.paper.events import Events
from dslam.model.params import Params
from dslam.settings import Settings
from experiments import numpy_filter

MALLS = ("site1/F1", "site2/F1", "site2/B1")
VARIANTS: dict[str, dict[str, Any]] = {
    "dead-reckoning": {"method": "dead-reckoning"},
    "semanticslam": {"method": "semanticslam"},
    "dynamicslam": {},
    "dynamicslam, Bluetooth only": {"encounters": "bluetooth"},
    "dynamicslam, WiFi only": {"encounters": "wifi"},
    "semanticslam, literal": {"method": "semanticslam", "literal": True},
    "dynamicslam, literal": {"literal": True},
}


def accuracy(folders: list[Path], variants: list[str], seeds: int) -> None:
    recordings = [dslam.convert(dslam.load(folder)) for folder in folders]
    for name in variants:
        track = partial(dslam.track, **{"method": "dynamicslam"} | VARIANTS[name])
        scores = [[dslam.score(track(r, seed=seed), r) for seed in range(seeds)] for r in recordings]
        median, coverage = np.mean([[(s.median, s.coverage95) for s in row] for row in scores], 1).T
        print(f"| {name} | {median.mean():.2f} | {coverage.mean():.0%} | each: {median.round(2)}", flush=True)


def timed(label: str, call: Callable[[], Any], repeats: int = 5) -> np.ndarray:
    """The best (wall, CPU) seconds of the calls after the first, which compiles."""
    times = []
    for _ in range(repeats + 1):
        began = np.array([time.perf_counter(), time.process_time()])
        jax.block_until_ready(call())
        times.append([time.perf_counter(), time.process_time()] - began)
    warm = np.min(times[1:], 0)
    print(f"{label:<22} first {times[0][0]:6.2f} s, warm {warm[0]:.3f} s, of CPU {warm[1]:.3f} s", flush=True)
    return warm


def speed(folder: Path, batch: int) -> None:
    recording, params, settings, key = dslam.load(folder), Params.load("testbed"), Settings(), jax.random.key(0)

    def ratio(label: str, a: np.ndarray, b: np.ndarray) -> None:
        print(f"=> {label}: {a[0] / b[0]:.1f} (by CPU time {a[1] / b[1]:.1f})", flush=True)

    def events_of(recording: dslam.Recording) -> Events:
        return dynamicslam.prepare(dynamicslam.scene(recording, settings), settings)

    def loss(params: Params, events: Events) -> jax.Array:
        found = paper.run(params, events, key, settings)
        return found.position.sum() + found.cov.sum()

    whole = timed("dslam.track", lambda: dslam.track(recording, params, "dynamicslam"))
    ratio("NumPy / JAX", timed("NumPy version", lambda: numpy_filter.track(recording, params)), whole)
    run, events = jit(paper.run, static_argnums=3), jax.device_put(events_of(recording))
    one = timed("run", lambda: run(params, events, key, settings))
    alone = timed("NumPy run", lambda: numpy_filter.run(params, events, key, settings), 2)
    ratio("NumPy / JAX, the run alone", alone, one)
    ratio("gradient / run", timed("gradient", partial(jit(jax.grad(loss)), params, events), 2), one)
    many, keys = jit(jax.vmap(paper.run, (None, None, 0, None)), static_argnums=3), jax.random.split(key, batch)
    ratio(
        "one by one / batch", batch * one, timed(f"batch of {batch}", lambda: many(params, events, keys, settings), 1)
    )
    more = Settings(particles=10 * settings.particles)
    ratio("ten times the particles", timed("750 particles", lambda: run(params, events, key, more), 2), one)
    walks = [dslam.simulate(walk_length=length, join_window=1) for length in (250, 2500)]
    short, long = (timed("simulated walks", partial(run, params, events_of(r), key, settings), 2) for r in walks)
    ratio("ten times the duration", long, short)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("office", "malls", "speed"))
    parser.add_argument("data", type=Path, help="the folder that holds simulated/ and malls/")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--batch", type=int, default=256)
    args = parser.parse_args()
    logging.disable()
    use_disk_cache()
    if args.task == "office":
        accuracy(sorted(args.data.glob("simulated/test/office-*")), list(VARIANTS), args.seeds)
    elif args.task == "malls":
        accuracy([args.data / "malls" / floor for floor in MALLS], list(VARIANTS)[:3], args.seeds)
    else:
        speed(args.data / "simulated/test/office-11", args.batch)


if __name__ == "__main__":
    main()
