"""How `locate` scales, and what a particle costs. Run it on an otherwise idle machine.

    python -m experiments.benchmark_locate [DATA] [--quick]

The crowds are simulated, with a plan, known anchors and Bluetooth. With DATA it also maps the largest mall floor.
"""

import argparse
import logging
import resource
import time
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

import dslam
from dslam import Params, Recording, Settings
from dslam.compilation import jit
from dslam.estimators import locate
from dslam.model import plan
from dslam.sites.site import in_site
from experiments.real_walks import print_head, print_row

GROUP = {"users": 25, "walk_length": 60, "join_window": 4, "known_anchors": 30, "aps": 0}
SETTINGS = Settings()


def crowd(users: int) -> Recording:
    """Groups who walk in one building at one time. Each meets only its own, so that the density stays the same."""
    group = dslam.simulate(0, **GROUP).without_labels()
    tables = {
        name: pl.concat(table.with_columns(pl.col("^(user|peer)$") + f"-{i}") for i in range(users // GROUP["users"]))
        for name, table in group.tables().items()
        if "user" in table.columns
    }
    return in_site(group.replace(**tables), None, dslam.simulate_plan(0, **GROUP))


def timed(function: Callable[[], Any], warm_up: bool = True) -> tuple[float, float]:
    """Wall and CPU seconds."""
    if warm_up:
        jax.block_until_ready(function())
    wall, cpu = time.perf_counter(), time.process_time()
    jax.block_until_ready(function())
    return time.perf_counter() - wall, time.process_time() - cpu


def scaling(sizes: list[int]) -> None:
    print_head("People", "Walked for, s", "`track`, s", "CPU s", "Peak memory, GB")
    for users in sizes:
        recording = crowd(users)
        wall, cpu = timed(partial(dslam.track, recording))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print_row(users, f"{np.ptp(recording.steps['t'].to_numpy()):.0f}", f"{wall:.2f}", f"{cpu:.2f}", f"{peak:.2f}")


def parts(users: int) -> None:
    params, key = Params.load("testbed"), jax.random.key(0)
    events = jax.device_put(locate.prepare(locate.scene(crowd(users), SETTINGS), SETTINGS))
    ticks, slots = events.evidence.active.shape
    shape = slots, SETTINGS.user_particles
    cloud = 2 * jax.random.normal(key, (*shape, 2)) + 10 * jax.random.normal(key, (slots, 1, 2))

    def each_tick(function: Callable) -> Callable:
        return jit(
            lambda grid: jax.lax.fori_loop(0, ticks, lambda i, total: total + function(grid, i), jnp.zeros(shape))
        )

    def numbers(_: Any, i: jax.Array) -> jax.Array:
        return jax.random.normal(jax.random.fold_in(key, i), (2, *shape)).sum(0)

    def look_ups(grid: Any, i: jax.Array) -> jax.Array:
        return reduce(jnp.add, [plan.distances(grid, jnp.array(0), cloud + i + way / 3).wall for way in range(6)])

    run, random, looked = jit(locate.run, static_argnums=3), each_tick(numbers), each_tick(look_ups)
    cases = {
        "The whole tick": lambda: run(params, events, key, SETTINGS),
        "Two fresh normal numbers alone": lambda: random(None),
        "The plan's six look-ups alone": lambda: looked(events.rasters.plan),
    }
    print_head("For one particle and tick", "CPU ns")
    for label, case in cases.items():
        print_row(label, f"{1e9 * timed(case)[1] / (ticks * np.prod(shape)):.0f}")


def batch(count: int) -> None:
    """Of one walker with different seeds: what a batch adds, as users are batched already."""
    params, recording = Params.load("testbed"), crowd(25).of_users("u000-0")
    events = jax.device_put(locate.prepare(locate.scene(recording, SETTINGS), SETTINGS))
    keys = jax.random.split(jax.random.key(0), count)
    one = jit(locate.run, static_argnums=3)
    many = jit(jax.vmap(locate.run, (None, None, 0, None)), static_argnums=3)
    single = timed(lambda: [one(params, events, key, SETTINGS) for key in keys])
    batched = timed(lambda: many(params, events, keys, SETTINGS))
    for label, (wall, cpu) in ("one by one", single), ("by vmap", batched):
        print(f"\n{count} runs {label}: {wall:.2f} s ({cpu:.2f} CPU s)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--quick", action="store_true", help="crowds of 25 and 250, and not 500 and 5,000")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    sizes = [25, 250] if args.quick else [500, 5000]
    scaling(sizes)
    parts(sizes[0])
    batch(16)
    if args.data:
        folder = args.data / "malls/site1/F1"
        wall, cpu = timed(lambda: dslam.build_site(dslam.load(folder), plan=folder), warm_up=False)
        print(f"\nsite1/F1, from its logs to a site with the plan: {wall:.0f} s ({cpu:.0f} CPU s)")


if __name__ == "__main__":
    main()
