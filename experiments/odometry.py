"""The odometry on real walks, and the speed of sensing. It prints figures of docs/results.md.

    python -m experiments.odometry DATA [--held-out PERSON=FILE ...] [--adapt] [--quick]
    python -m experiments.odometry DATA --turned FLOOR...

A FILE comes from `python -m fitting.odometry DATA --hold-out PERSON -o FILE`. A person without one is scored with the
shipped network, which was trained on them.
"""

import argparse
import json
import logging
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from scipy.spatial.transform import Rotation

import dslam
from dslam import Params, Recording, Result
from fitting.odometry import PEOPLE

LEG, SHORTEST_LEG = 3.0, 1.2  # seconds and metres


def by_carry(result: Result, recording: Recording) -> dict[str, list[tuple[float, ...]]]:
    """For each walk: the median error of a leg over its length, the share of the distance, and that in the ellipse."""
    found = defaultdict(list)
    for (user,), labels in recording.truth.sort("t").group_by("user"):
        (t, *true), track = labels.select("t", "x", "y").to_numpy().T, result.tracks.filter(user=user)
        x, y, var_x, var_y, cov = (np.interp(t, track["t"], track[c]) for c in ("x", "y", "var_x", "var_y", "cov_xy"))
        dx, dy = x - true[0], y - true[1]
        inside = (var_y * dx**2 - 2 * cov * dx * dy + var_x * dy**2 < 5.991 * (var_x * var_y - cov**2))[1:].mean()
        starts = t[(t > t[0] + LEG) & (t < t[-1] - 2 * LEG)]
        starts = starts[np.abs(t[np.searchsorted(t, starts + LEG - 0.1)] - starts - LEG) < 0.3]
        paths = (t, true[0] + 1j * true[1]), (track["t"], track["x"].to_numpy() + 1j * track["y"].to_numpy())
        legs, got = (np.diff(np.interp([starts, starts + LEG], *path), axis=0)[0] for path in paths)
        legs, missed, got = np.abs([legs, got - legs, got])[:, np.abs(legs) > SHORTEST_LEG]
        walks = len(got) > 0.4 * len(starts)  # who mostly stands has no legs to judge
        figures = (np.median(missed / legs), got.sum() / legs.sum()) if walks else (np.nan, np.nan)
        found[user.split("-")[-1]].append((*figures, inside))
    return found


def show(title: str, recording: Recording, params: Params) -> None:
    result = dslam.track(recording.without_labels(), params, "dead-reckoning")
    rows = [(carry, *walk) for carry, walks in by_carry(result, recording).items() for walk in walks]
    table = pl.DataFrame(rows, ["carry", "error", "distance", "in ellipse"], orient="row").fill_nan(None)
    table = table.group_by("carry").mean().sort("carry")
    changed = result.tracks.filter(pl.col("floor") != 0)["user"].n_unique()
    error, covered = table["error"].to_numpy(), dslam.score(result, recording).coverage95
    print(f"\n{title}: mean error {np.nanmean(error):.3f}, coverage {covered:.1%}; {changed} walks change floor")
    for carry, *figures in table.iter_rows():
        print(f"  {carry:14}", *("   -" if figure is None else f"{figure:.2f}" for figure in figures), flush=True)


def turned(recording: Recording, rotation: Rotation) -> Recording:
    """As if the phone had been mounted otherwise, and had no rotation vector."""
    tables = {name: getattr(recording, name) for name in ("accelerometer", "gyroscope", "magnetometer")}
    for name, table in tables.items():
        x, y, z = rotation.as_matrix() @ table["x", "y", "z"].to_numpy().T
        tables[name] = table.with_columns(x=x, y=y, z=z)
    return recording.replace(**tables, orientation=recording.orientation.clear())


def mountings(data: Path, floors: list[str]) -> None:
    turns = {f"{angle}°": Rotation.from_euler("z", angle, degrees=True) for angle in (0, 90, 180, -12, 12, 45)}
    turns |= {f"random {seed}": Rotation.random(rng=seed) for seed in range(4)}
    recordings = [dslam.load(data / "malls" / floor) for floor in floors]
    for name, rotation in turns.items():
        given = (turned(recording.without_labels(), rotation) for recording in recordings)
        scores = [
            dslam.score(dslam.track(g, method="dead-reckoning"), r) for g, r in zip(given, recordings, strict=True)
        ]
        print(f"{name:10}", *(f"{s.median:.2f} m ({s.coverage95:.0%})" for s in scores), flush=True)


def speed(data: Path, floor: str) -> None:
    began = time.process_time()
    recording = dslam.load(data / "malls" / floor)
    loaded = time.process_time()
    converted = dslam.convert(recording.without_labels())
    sensed = time.process_time()
    dslam.track(converted)
    seconds = recording.accelerometer.group_by("user").agg(pl.col("t").max() - pl.col("t").min())["t"].sum()
    print(f"\n{floor}: sensing runs {seconds / (sensed - loaded):.0f} times faster than real time")
    print(f"  {time.process_time() - began:.1f} CPU-s from logs to the result of `joint`")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds carried/ and malls/")
    parser.add_argument("--held-out", nargs="+", default=[], metavar="PERSON=FILE")
    parser.add_argument("--turned", nargs="+", metavar="FLOOR", help="only these mall floors, with the sensors turned")
    parser.add_argument("--adapt", action="store_true", help="also fit on `disturbed`, and score `clean` again")
    parser.add_argument("--quick", action="store_true", help="only the speed, on a small floor")
    args = parser.parse_args()
    logging.getLogger("dslam").setLevel(logging.ERROR)
    if args.turned:
        mountings(args.data, args.turned)
        return
    files = dict(entry.split("=", 1) for entry in args.held_out)
    print("carry, error of a 3 s leg over its length, share of the distance, share in the 95% ellipse")
    for person in () if args.quick else PEOPLE:
        weights = json.loads(Path(files[person]).read_text(encoding="utf-8"))["values"] if person in files else {}
        params = replace(Params.load("phones"), odometry=weights)
        walks = {field: dslam.load(args.data / "carried" / person / field) for field in ("clean", "disturbed")}
        for field, recording in walks.items():
            show(f"{person}, {field}, {'held out' if weights else 'trained on'}", recording, params)
        if args.adapt:
            params = dslam.fit(walks["disturbed"], "dead-reckoning", params=params, steps=0, freeze="*.*")
            show(f"{person}, clean, after a fit ({params.provenance['odometry']})", walks["clean"], params)
    speed(args.data, "site2/F3" if args.quick else "site1/F1")


if __name__ == "__main__":
    main()
