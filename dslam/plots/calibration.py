"""The picture of a radio calibration: for each measure, the fitted curves over the data, and their held-out errors."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from dslam.learning.samples import Samples
from dslam.plots.canvas import BLUE, GREEN, GREY, ORANGE, PINK, RED, new_figure, plain, save_figure

_COLOURS = (GREY, ORANGE, PINK, GREEN, RED, BLUE)
_MOST_DOTS = 4000


def _curves(axes: Axes, samples: Samples, models: Mapping[str, Callable]) -> None:
    rng = np.random.default_rng(0)
    shown = samples.take(rng.permutation(len(samples.reading))[:_MOST_DOTS])
    top = 1.15 * np.quantile(samples.distance, 0.99)
    whole = np.array_equal(shown.reading, shown.reading.round())  # whole dB are spread out, to show their number
    reading = shown.reading + whole * rng.uniform(-0.5, 0.5, len(shown.reading))
    axes.scatter(reading, shown.distance, 5, "black", alpha=min(400 / len(reading), 0.5), linewidths=0)
    grid = np.linspace(np.quantile(samples.reading, 0.001), np.quantile(samples.reading, 0.999), 200)
    for model, colour in zip(models.values(), _COLOURS, strict=False):
        axes.plot(grid, model(grid), color=colour)
    axes.set(title=samples.name, xlabel="reading (dB)", ylabel="distance (m)", ylim=(0, top))


def _errors(axes: Axes, scores: pl.DataFrame) -> None:
    rmse = scores["rmse"].to_numpy()
    longest = 1.5 * rmse[0]
    bars = axes.barh(scores["model"].to_list(), np.minimum(rmse, longest), 0.65, color=_COLOURS[: len(rmse)])
    axes.bar_label(bars, [f"{value:.2f}" + " (cut)" * int(value > longest) for value in rmse], padding=3)
    axes.set(title=f"Held out by {plain(scores['held_out_by'][0])}", xlabel="RMSE (m)", xlim=(0, 1.4 * longest))
    axes.invert_yaxis()


def draw_calibration(
    fits: Sequence[tuple[Samples, Mapping[str, Callable]]], scores: pl.DataFrame, path: str | PathLike[str]
) -> None:
    figure = new_figure(10, 3.4 * len(fits))
    for (left, right), (samples, models) in zip(figure.subplots(len(fits), 2, squeeze=False), fits, strict=True):
        _curves(left, samples, models)
        _errors(right, scores.filter(pl.col("measure") == samples.name))
    save_figure(figure, path)
