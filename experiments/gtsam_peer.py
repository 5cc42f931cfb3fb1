"""The same tracking problem in GTSAM, as a peer for `smooth` (Levenberg-Marquardt) and `joint` (iSAM2).

    python experiments/gtsam_peer.py SCENE... [--params NAME] [--repeats N]

Scenes are labelled recordings with true anchors. The peer is told which anchor each sighting is of, and uses GTSAM's
compiled factors only. A pose's angle is the user's heading bias. `Pose2` has no scale, so the stride bias counts as
noise along the path, and a Bluetooth reading becomes a robust range. Both choices were tuned on the fit scenes. Its
time runs from the loaded recording to the positions, and leaves out the covariances that dslam's includes.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gtsam
import jax.numpy as jnp
import numpy as np
import polars as pl

import dslam
from dslam import Params, Recording, Result, Settings
from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.estimators.smooth import kernels
from dslam.events.arrays import Floats, Ints, Points, run_starts, xy
from dslam.events.scene import EVERYTHING, Scene, build_scene
from dslam.files.params import resolve_params
from dslam.model import radio
from dslam.schema import MAP
from dslam.tracking.tables import chapter_of, track_table

STRIDE_MEMORY = 3.0
"""Metres over which the stride bias is taken to add up."""
FARTHEST = 3.5
"""Metres; a weaker reading is left out, as the cut-off biases its range."""
BATCH_PERIOD = 4.0
"""Most seconds between poses in the batch solution. Sightings and readings add their own."""


class Problem(NamedTuple):
    scene: Scene
    rows: Ints  # of the walks; a pose's key is its row, and the anchors' keys follow the rows
    path: Points  # corrected steps summed, by row
    factors: list[tuple[float, gtsam.NonlinearFactor]]  # each with the time at which it is known
    births: list[tuple[float, int, int, complex]]  # time, key, and a first guess as an offset from a key (-1: origin)


def true_associations(recording: Recording, scene: Scene) -> Ints:
    """For each sighting, the true anchor nearest to where the user truly was."""
    seen, places = scene.sightings, recording.true_anchors["x", "y"].to_numpy() @ [1, 1j]
    at = np.zeros(len(seen.t), complex)
    for user in np.unique(seen.user):
        t, x, y = recording.truth.filter(user=scene.walks.names[user]).sort("t")["t", "x", "y"].to_numpy().T
        at[seen.user == user] = np.interp(seen.t[seen.user == user], t, x + 1j * y)
    return np.abs(at[:, None] - places).argmin(1)


def _pose(point: complex) -> gtsam.Pose2:
    return gtsam.Pose2(point.real, point.imag, 0.0)


def build(scene: Scene, anchor: Ints, params: Params, period: float) -> Problem:
    walks, seen, found, p = scene.walks, scene.sightings, scene.encounters, params.motion
    shift, noise, distance, _, _, drift, _ = kernels.moves(p, *walks.steps())
    along = shift[:, :, None] * shift[:, None] / np.maximum(distance, 1e-9)[:, None, None]
    path, drifted = np.cumsum(shift @ [1, 1j]), np.cumsum(drift)
    noise = np.cumsum(noise + float(p.stride_bias) ** 2 * STRIDE_MEMORY * along, 0)

    def nearest_row(user: Ints, t: Floats) -> Ints:
        row = walks.row(user, t)
        ahead = np.minimum(row + 1, len(walks.t) - 1)
        return np.where(~walks.is_head[ahead] & (walks.t[ahead] - t < t - walks.t[row]), ahead, row)

    curve = radio.curves(params, jnp.asarray(found.source))
    ranges = np.asarray(radio.implied_distance(curve, jnp.asarray(found.reading)))
    spread = np.asarray(curve.noise / np.abs(radio.steepness(curve, jnp.asarray(ranges))))
    near = np.flatnonzero((found.source == radio.RANGES) | ((found.source == radio.BLUETOOTH) & (ranges < FARTHEST)))
    own, other = nearest_row(found.user, found.t)[near], nearest_row(found.peer, found.peer_t)[near]
    sighted = nearest_row(seen.user, seen.t)
    regular = np.flatnonzero(walks.is_head | np.roll(run_starts(walks.user, walks.t // period), -1))
    rows = np.unique(np.concatenate([regular, own, other, sighted]))

    t, births, models = walks.t.tolist(), [], gtsam.noiseModel
    factors: list[tuple[float, gtsam.NonlinearFactor]] = []
    cov = np.zeros((len(rows), 3, 3))
    cov[1:, :2, :2], cov[1:, 2, 2] = np.diff(noise[rows], axis=0), np.diff(drifted[rows])
    for before, row, block in zip(np.roll(rows, 1).tolist(), rows.tolist(), cov + 1e-9 * np.eye(3), strict=True):
        if walks.is_head[row]:
            start, sigma = walks.start[walks.user[row]], np.hypot(walks.sigma[walks.user[row]], float(p.start_noise))
            model = models.Diagonal.Sigmas(np.array([sigma, sigma, float(p.heading_bias)]))
            factors.append((t[row], gtsam.PriorFactorPose2(row, _pose(start), model)))
            births.append((t[row], row, -1, start))
        else:
            step = path[row] - path[before]
            factors.append(
                (t[row], gtsam.BetweenFactorPose2(before, row, _pose(step), models.Gaussian.Covariance(block)))
            )
            births.append((t[row], row, before, step))

    sigmas = np.sqrt(kernels.kinds(params.anchors, np.arange(scene.kind_slots))[0])[seen.kind]
    offsets, mapped = walks.at(seen.user, seen.t) - walks.path[sighted], set()
    for row, key, offset, sigma in sorted(
        zip(sighted.tolist(), (len(t) + anchor).tolist(), offsets, sigmas, strict=True), key=lambda seen: t[seen[0]]
    ):
        model = models.Diagonal.Sigmas(np.array([sigma, sigma, 10.0]))  # an anchor has no direction
        factors.append((t[row], gtsam.BetweenFactorPose2(row, key, _pose(offset), model)))
        if key not in mapped:
            mapped.add(key)
            births.append((t[row], key, row, offset))
    huber = models.mEstimator.Huber.Create(1.345)
    for a, b, length, sigma in zip(
        own.tolist(), other.tolist(), ranges[near].tolist(), spread[near].tolist(), strict=True
    ):
        robust = models.Robust.Create(huber, models.Isotropic.Sigma(1, sigma))
        factors.append((max(t[a], t[b]), gtsam.RangeFactorPose2(a, b, length, robust)))
    return Problem(scene, rows, path, factors, births)


def levenberg_marquardt(problem: Problem) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
    graph, values, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values(), {-1: 0j}
    for _, factor in problem.factors:
        graph.add(factor)
    for _, key, base, offset in problem.births:
        guesses[key] = guesses[base] + offset + 1e-6 * np.exp(1j * key)  # a range has no slope at zero
        values.insert(key, _pose(guesses[key]))
    return graph, gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()


def isam2(problem: Problem) -> dict[int, gtsam.Pose2]:
    """Each pose as it was estimated at the end of its own second."""
    factors: dict[int, gtsam.NonlinearFactorGraph] = defaultdict(gtsam.NonlinearFactorGraph)
    births: dict[int, list[tuple[int, int, complex]]] = defaultdict(list)
    online: dict[int, gtsam.Pose2] = {}
    for t, factor in problem.factors:
        factors[int(t)].add(factor)
    for t, key, base, offset in problem.births:
        births[int(t)].append((key, base, offset))
    solver = gtsam.ISAM2()
    for second in sorted(factors):
        values = gtsam.Values()
        for key, base, offset in births[second]:
            known = values.atPose2 if base >= 0 and values.exists(base) else solver.calculateEstimatePose2
            values.insert(key, (known(base) if base >= 0 else gtsam.Pose2()).compose(_pose(offset + 1e-6j * (key % 7))))
        solver.update(factors[second], values)
        online |= {key: solver.calculateEstimatePose2(key) for key, *_ in births[second]}
    return online


def positions(problem: Problem, pose_at: Callable[[int], gtsam.Pose2]) -> Points:
    """Every row of the walks, dead-reckoned from the pose before it."""
    x, y, angle = np.array([(p.x(), p.y(), p.theta()) for p in map(pose_at, problem.rows.tolist())]).T
    last = np.searchsorted(problem.rows, np.arange(len(problem.path)), "right") - 1
    return (x + 1j * y)[last] + np.exp(1j * angle[last]) * (problem.path - problem.path[problem.rows[last]])


def track(recording: Recording, params: Params, anchor: Ints, *, online: bool) -> Result:
    scene = build_scene(recording.without_labels().replace(wifi=recording.wifi.clear()), Settings(), EVERYTHING)
    problem = build(scene, anchor, params, 1.0 if online else BATCH_PERIOD)
    points = positions(problem, isam2(problem).__getitem__ if online else levenberg_marquardt(problem)[1].atPose2)
    estimate = Estimate(xy(points), np.tile(np.eye(2), (len(points), 1, 1)), AnchorMap.none())
    return Result(tracks=track_table(chapter_of(scene, estimate).rows, scene.walks), anchors=MAP.empty())


def measure(run: Callable[[], Result], recording: Recording, repeats: int) -> dict[str, float]:
    """The first run warms up and is scored; the times are the best of the others."""
    error, wall, cpu = dslam.score(run(), recording).median, [], []
    for _ in range(repeats):
        began, used = time.perf_counter(), time.process_time()
        run()
        wall.append(time.perf_counter() - began)
        cpu.append(time.process_time() - used)
    return {"median error, m": error, "seconds": min(wall), "CPU-seconds": min(cpu)}


def main() -> None:
    names = "GTSAM Levenberg-Marquardt", "smooth", "GTSAM iSAM2", "joint"
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", type=Path, nargs="+")
    parser.add_argument("--params", default="testbed")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=("offline", "online"))
    args = parser.parse_args()
    rows = []
    for folder in args.scenes:
        recording = dslam.load(folder)
        params = resolve_params(args.params, recording)
        anchor = true_associations(
            recording, build_scene(recording, replace(Settings(), encounters="none"), EVERYTHING)
        )
        peer, ours = partial(track, recording, params, anchor), partial(dslam.track, recording, params)
        runs = partial(peer, online=False), partial(ours, "smooth"), partial(peer, online=True), partial(ours, "joint")
        chosen: slice = {"offline": slice(2), "online": slice(2, 4), None: slice(4)}[args.only]
        for name, run in list(zip(names, runs, strict=True))[chosen]:
            rows.append({"method": name} | measure(run, recording, max(args.repeats, 1)))
    with pl.Config(
        tbl_formatting="MARKDOWN", float_precision=2, tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True
    ):
        print(pl.DataFrame(rows).group_by("method", maintain_order=True).mean())


if __name__ == "__main__":
    main()
