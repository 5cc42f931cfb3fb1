"""What is measured of a case, for each seed. A sample is (metric, place on a curve or None, value)."""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache

import numpy as np
import polars as pl

import dslam
from dslam import estimators
from dslam.estimators import dynamicslam
from dslam.evaluation.batch import Run, Shapes, run_all
from dslam.evaluation.programs import find_hardware
from dslam.evaluation.scoring import tracks_at
from dslam.events.arrays import Floats
from dslam.learning.curves import fit_curves, predict
from dslam.model import radio
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.result import Result
from dslam.simulation.scenario import Scenario
from dslam.tracking.job import Job
from experiments.paper.studies import Case

Sample = tuple[str, float | None, float]
SCHEMA = {"seed": pl.Int64, "metric": pl.String, "at": pl.Float64, "value": pl.Float64}

CROWD = 50
"""Scenes with this many users or more get a quarter of the seeds."""
_TIMED_SEEDS = 6
_CALIBRATION_SEEDS = (10**6, 10**6 + 1, 10**6 + 2)
_CDF_ERRORS = np.arange(0, 8.01, 0.1)
_TIME_BIN = 10.0  # seconds


@lru_cache(maxsize=2)
def _scenes(scenario: Scenario, seeds: tuple[int, ...]) -> list[Recording]:
    return [dslam.simulate(seed, **asdict(scenario)) for seed in seeds]


def _of_result(result: Result) -> Iterator[Sample]:
    score = dslam.score(result, result.recording)
    yield from ((name, None, getattr(score, name)) for name in ("p25", "median", "p75", "p90", "max", "coverage95"))
    errors = np.sort(score.errors["error"].to_numpy())
    yield from (("cdf", at, np.searchsorted(errors, at, "right") / len(errors)) for at in _CDF_ERRORS)
    bins = score.errors.group_by((pl.col("elapsed") // _TIME_BIN + 0.5) * _TIME_BIN)
    medians = bins.agg(pl.col("error").median(), walking=pl.col("user").n_unique()).sort("elapsed")
    yield from (("over_time", at, error) for at, error, walking in medians.iter_rows() if 2 * walking > score.users)
    minutes = score.errors.group_by("user").agg(pl.col("elapsed").max())["elapsed"].to_numpy().sum() / 60
    pairs = result.encounters.select(a=pl.min_horizontal("user", "peer"), b=pl.max_horizontal("user", "peer"))
    yield "people_met", None, 2 * pairs.n_unique() / score.users
    yield "rate", None, result.encounters.height / minutes


def _readings(recording: Recording, case: Case) -> tuple[Floats, Floats]:
    """The feature of each of the paper's encounters, and the true distance between its two users."""
    scene = dynamicslam.scene(recording.without_labels(), case.settings)
    found, names = scene.encounters, pl.Series(scene.walks.names)
    truth = recording.truth.with_columns(var_x=0.0, var_y=0.0, cov_xy=0.0)
    own, other = (
        tracks_at(truth, pl.DataFrame({"user": names.gather(user), "t": t}))["x", "y"].to_numpy()
        for user, t in ((found.user, found.t), (found.peer, found.peer_t))
    )
    feature = radio.paper_feature(radio.SOURCES.index(case.settings.encounters), found.reading)  # type: ignore[arg-type]
    return np.asarray(feature), np.linalg.norm(own - other, axis=1)


def _distance_errors(case: Case, scenes: list[Recording]) -> Iterator[list[Sample]]:
    """The paper's curve is fitted anew for each setting, on scenes of its own."""
    calibration = [_readings(recording, case) for recording in _scenes(case.scenario, _CALIBRATION_SEEDS)]
    feature, distance = map(np.concatenate, zip(*calibration, strict=True))
    grid = np.linspace(feature.min(), feature.max(), 512)  # one shape, and so one compilation
    curve = predict(fit_curves(feature, distance), getattr(case.settings, f"{case.settings.encounters}_model"), grid)
    for recording in scenes:
        heard, true = _readings(recording, case)
        guesses = {"distance_rmse": np.interp(heard, grid, curve), "distance_guess": distance.mean()}
        if len(true):
            errors = [(name, None, np.sqrt(np.mean((guess - true) ** 2))) for name, guess in guesses.items()]
            yield [*errors, ("reach", None, np.percentile(true, 90))]
        else:
            yield []


@dataclass
class Bench:
    params: Params
    seeds: int
    shapes: Shapes = field(default_factory=dict)

    def measure(self, case: Case, metrics: set[str]) -> pl.DataFrame:
        count = self.seeds if case.scenario.users < CROWD else max(self.seeds // 4, 2)
        scenes = _scenes(case.scenario, tuple(range(count)))
        method = estimators.get(case.method)
        runs = [Run(Job(method, self.params, seed, case.settings), scene) for seed, scene in enumerate(scenes)]
        found = dict(self._each(runs, lambda seed, result: (seed, list(_of_result(result())))))
        if "time" in metrics:
            for run in runs[:_TIMED_SEEDS]:
                began = time.process_time()
                (estimates,) = self._each([run], lambda _, result: result().tracks.height)
                found[run.job.seed].append(("time", None, (time.process_time() - began) / estimates * 1e6))
        if "distance_rmse" in metrics and case.method == "dynamicslam" and case.settings.encounters in radio.SOURCES:
            for seed, samples in enumerate(_distance_errors(case, scenes)):
                found[seed] += samples
        rows = [(seed, *sample) for seed in sorted(found) for sample in found[seed] if sample[0] in metrics]
        return pl.DataFrame(rows, SCHEMA, orient="row")

    def _each(self, runs: list[Run], then: Callable) -> list:
        return list(run_all(runs, then, find_hardware(), self.shapes))
