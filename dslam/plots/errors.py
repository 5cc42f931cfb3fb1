"""Position errors of one or more runs: their distribution, and their course over time."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from dslam.evaluation.scoring import Score
from dslam.plots.canvas import BLUE, SERIES_COLOURS, new_figure, plain, save_figure

_MOST_BINS = 30


def draw_errors(scores: Mapping[str, Score], folder: str | PathLike[str], title: str = "Position error") -> None:
    """Write error_cdf.png and error_over_time.png, with a curve for each named score."""
    for file, draw in ("error_cdf.png", _distribution), ("error_over_time.png", _over_time):
        figure = new_figure(6.4, 4.2, layout=None)
        axes = figure.add_axes((0.11, 0.12, 0.86, 0.8))
        axes.set_prop_cycle(color=SERIES_COLOURS if len(scores) > 1 else [BLUE])
        axes.set_title(title, y=1.0)
        axes.grid(alpha=0.3)
        draw(axes, scores)
        save_figure(figure, Path(folder, file))


def _distribution(axes: Axes, scores: Mapping[str, Score]) -> None:
    shares = np.linspace(0, 1, 501)
    for name, score in scores.items():
        errors = np.quantile(score.errors["error"].to_numpy(), shares)
        axes.plot(errors, shares, label=f"{plain(name)}: median {score.median:.2f} m")
    widest = max(1.4 * max(score.p90 for score in scores.values()), 0.1)
    axes.set(xlabel="error (m)", ylabel="share of the labels", xlim=(0, widest), ylim=(0, 1))
    axes.legend(loc="lower right", fontsize=9)


def _over_time(axes: Axes, scores: Mapping[str, Score]) -> None:
    """The median error by the time since each user's start, in a band from the 25th to the 75th percentile."""
    for name, score in scores.items():
        # Bins hold equally many labels, so that the few longest walks do not end the curve in noise.
        bins = int(np.clip(score.points // 10, 1, _MOST_BINS))
        rows = score.errors.sort("elapsed").group_by(pl.int_range(pl.len()) * bins // pl.len(), maintain_order=True)
        quartiles = [pl.col("error").quantile(q, "linear").alias(str(q)) for q in (0.25, 0.5, 0.75)]
        t, low, median, high = rows.agg(pl.col("elapsed").median(), *quartiles).to_numpy().T[1:]
        (line,) = axes.plot(t, median, marker=".", ms=4, label=plain(name))
        axes.fill_between(t, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
    axes.set(xlabel="time since the user's start (s)", ylabel="median error and quartiles (m)", xlim=0, ylim=0)
    axes.legend(loc="upper left", fontsize=9)
