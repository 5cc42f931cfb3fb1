"""`calibrate`: how well does a reading tell a distance, by each model, on recordings or devices held out?"""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import polars as pl

from dslam._version import __version__
from dslam.compilation import jit, use_disk_cache
from dslam.errors import InputError
from dslam.events.arrays import Floats
from dslam.files.atomic import atomic_folder
from dslam.files.params import resolve_params
from dslam.files.radio import UNITS
from dslam.files.tables import write_table
from dslam.learning import curves
from dslam.learning.provenance import sources
from dslam.learning.radio import FEWEST_READINGS, LabelledReadings, fit_likelihood
from dslam.learning.samples import Samples, read_samples
from dslam.learning.space import matching
from dslam.model import radio
from dslam.model.params import Params
from dslam.progress import progress
from dslam.recording import Recording
from dslam.settings import Settings, with_options

log = logging.getLogger(__name__)

BASELINE = "guess the mean"
_GRID_POINTS = 128  # readings and distances at which the likelihood is tabulated
_MOST_READINGS = 6000  # for the likelihood; packets of one pair are too alike for more to help
Predictor = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` found."""

    scores: pl.DataFrame
    """A row for each measure and model: readings, held_out_by, folds, rmse and median_error in metres, `gain` (the
    share of the baseline's RMSE that the model saves), and in how many folds it beat the baseline."""
    params: Params
    """The starting parameters with the radio models that all the readings give."""
    skipped: dict[str, int]
    _fits: list[tuple[Samples, dict[str, Predictor]]]

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write scores.csv, params.json and calibration.png, whole or not at all."""
        from dslam.plots.calibration import draw_calibration  # matplotlib is slow to import

        with atomic_folder(folder, overwrite=overwrite) as staged:
            write_table(self.scores, staged / "scores.csv")
            self.params.save(staged / "params.json")
            draw_calibration(self._fits, self.scores, staged / "calibration.png")

    def __repr__(self) -> str:
        return f"Calibration({', '.join(self.scores['measure'].unique(maintain_order=True))})"


def _likelihood(start: Params, samples: Samples) -> dict[str, np.ndarray]:
    zeros = np.zeros(len(samples.reading))
    device = samples.device
    measured = samples.reading, samples.distance, zeros, zeros + samples.limit
    readings = LabelledReadings(*measured, device, device, zeros + np.inf, elapsed=zeros, site=zeros, weight=zeros + 1)
    spread = "bluetooth.offset_noise"
    # A survey holds no false encounters, and a share of outliers that was free would only stand in for wider noise.
    frozen = [*matching(["*.outliers", "bluetooth.blocked*"]), *[spread] * (len(np.unique(device)) < 3)]
    values = fit_likelihood(start, readings.thinned(_MOST_READINGS), samples.source, frozen).values
    if spread in values:  # one offset stood for both phones of a pair
        values[spread] = values[spread] * np.sqrt(2)
    return values


@jit
def _posterior_mean(params: Params, source: Any, limit: Any, reading: Any, distance: Any) -> Any:
    curve = radio.curves(params, source)
    offsets = 2 * (source == radio.BLUETOOTH) * params.bluetooth.offset_noise**2  # a new pair's are unknown
    curve = curve._replace(noise=jnp.sqrt(curve.noise**2 + offsets))
    weight = jnp.exp(radio.log_likelihood(curve, reading[:, None], distance, limit))
    return (weight * distance).sum(1) / weight.sum(1)


def _predictors(start: Params, samples: Samples) -> tuple[dict[str, Predictor], dict[str, np.ndarray]]:
    """Each model fitted to the samples, and the parameters of the likelihood where tracking has one."""

    def curve(model: str) -> Predictor:
        return lambda reading: curves.predict(fitted, model, curves.feature_of(samples.source, reading))

    reading, distance = samples.reading, samples.distance
    fitted = curves.fit_curves(curves.feature_of(samples.source, reading), distance)
    models: dict[str, Predictor] = {BASELINE: lambda x: np.full(len(x), distance.mean())}
    models |= {model: curve(model) for model in curves.MODELS}
    if samples.limit == radio.NO_LIMIT:
        return models, {}
    level, slope = np.linalg.lstsq(np.log10(distance + 0.1)[:, None] ** [0, 1], reading)[0]
    models["inverted path loss"] = lambda x: np.maximum(10 ** np.minimum((x - level) / min(slope, -1e-3), 3) - 0.1, 0)
    start = start.replace({"bluetooth.blocked": Params().bluetooth.blocked})  # a survey has no crowd in the way
    values = _likelihood(start, samples)
    grid = np.linspace(reading.min(), reading.max(), _GRID_POINTS)
    prior = np.quantile(distance, (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS)
    means = np.asarray(_posterior_mean(start.replace(values), samples.source, samples.limit, grid, prior))
    return models | {"likelihood": lambda x: np.interp(x, grid, means)}, values


def _enough(samples: Samples) -> bool:
    return len(samples.reading) >= FEWEST_READINGS and bool(np.ptp(samples.reading) * np.ptp(samples.distance))


def _cross_validate(start: Params, samples: Samples) -> list[dict[str, Any]]:
    errors: dict[str, list[Floats]] = {}
    for fold in progress(np.unique(samples.folds[0]), samples.name):
        training = samples.take((samples.folds != fold).all(0))
        test = samples.take(samples.folds[0] == fold)
        for name, model in _predictors(start, training)[0].items() if _enough(training) else ():
            errors.setdefault(name, []).append(np.abs(model(test.reading) - test.distance))
    rows = []
    for name, folds in errors.items():
        error = np.concatenate(folds)
        ours, guessed = (np.array([(fold**2).sum() for fold in each]) for each in (folds, errors[BASELINE]))
        row = {"measure": samples.name, "model": name, "readings": len(error), "held_out_by": samples.held_out_by}
        row |= {"folds": len(folds), "rmse": round(np.sqrt((error**2).mean()), 4)}
        row |= {"median_error": round(np.median(error), 4), "gain": round(1 - np.sqrt(ours.sum() / guessed.sum()), 4)}
        rows.append(row | {"folds_won": int((ours < guessed).sum())})
    return rows


def calibrate(
    *paths: str | PathLike[str],
    by: str | None = None,
    unit: str | None = None,
    pool: int = 1,
    params: Params | str | PathLike[str] = "phones",
    settings: Settings | None = None,
    **options: Any,
) -> Calibration:
    """Fit and compare the radio models on tables of RSS and distance, scans with positions, or labelled recordings.

    `by` names what is held out in turn: "file", "device" or any column; by default recordings, and else devices.
    `unit` is that of distances whose column does not name one. `pool` takes the median of that many packets in a row.
    """
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        raise InputError("calibrate takes one or more paths of tables, or of labelled recordings")
    if unit not in (None, *UNITS):
        raise InputError(f"unit must be one of {', '.join(UNITS)}, not {unit!r}")
    if not (isinstance(pool, Integral) and pool >= 1):
        raise InputError(f"pool must be a whole number of 1 or more, not {pool!r}")
    start = resolve_params(params, Recording())
    settings = with_options(settings, options)
    skipped = Counter[str]()
    use_disk_cache()
    rows = []
    fits = []
    values = {}
    for samples in read_samples(list(map(Path, paths)), by and by.strip().lower(), unit, int(pool), settings, skipped):
        if not (_enough(samples) and (scores := _cross_validate(start, samples))):
            log.warning("%s is left out: its %d readings are too few, or too alike", samples.name, len(samples.reading))
            continue
        models, found = _predictors(start, samples)
        if samples.source == radio.BLUETOOTH or not found:
            model = getattr(settings, f"{radio.SOURCES[samples.source]}_model")
            found |= curves.curve_values(samples.source, samples.reading, samples.distance, model)
        rows += scores
        fits.append((samples, models))
        values |= found
    if not rows:
        cause = f"it takes {FEWEST_READINGS} readings at two or more distances, besides those that are held out"
        raise InputError(f"too little to calibrate: {cause}", paths[0] if len(paths) == 1 else None)
    story: dict[str, Any] = {"dslam_version": __version__, "data": [Path(path).resolve().name for path in paths]}
    story |= {"method": "radio calibration", "calibrated": sorted(values), "held_out": rows}
    story["sources"] = sources(start, start.replace(values), f"calibrated on {', '.join(story['data'])}")
    return Calibration(pl.DataFrame(rows), replace(start.replace(values), provenance=story), dict(+skipped), fits)
