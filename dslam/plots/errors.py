"""Position errors of one or more runs: their distribution, their course over time, and the ellipses' honesty."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from dslam.evaluation.scoring import Score
from dslam.plots.canvas import BLUE, SERIES_COLOURS, new_figure, plain, save_figure

_MOST_BINS = 30


def draw_errors(
    scores: Mapping[str, Score], folder: str | PathLike[str], title: str = "", formats: Sequence[str] = ("png",)
) -> None:
    """Write error_cdf, error_over_time and, if any has covariances, calibration, with a curve for each named score."""
    drawings = {"error_cdf": _distribution, "error_over_time": _over_time}
    drawings |= {"calibration": _calibration} if any(each.nees is not None for each in scores.values()) else {}
    for name, draw in drawings.items():
        figure = new_figure(6.4, 4.2, layout=None)
        axes = figure.add_axes((0.11, 0.12, 0.86, 0.8 if title else 0.85))
        axes.set_title(title, y=1.0)
        axes.grid(alpha=0.3)
        draw(axes, scores)
        for suffix in formats:
            save_figure(figure, Path(folder, f"{name}.{suffix}"))


def _styled(scores: Mapping[str, Score]) -> Iterator[tuple[str, Score, dict[str, Any]]]:
    """Dashes tell the curves apart in print, and where the colours run out."""
    styles = zip(cycle(SERIES_COLOURS if len(scores) > 1 else [BLUE]), cycle(["-", "--", "-.", ":", (0, (6, 1))]))
    for (name, score), (colour, dashes) in zip(scores.items(), styles, strict=False):
        yield "\u200b" + plain(name), score, {"color": colour, "linestyle": dashes}  # a legend hides "_name"


def _calibration(axes: Axes, scores: Mapping[str, Score]) -> None:
    stated = np.linspace(0, 0.999, 200)
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.6)
    for name, score, style in _styled(scores):
        if score.nees is not None:
            held = np.searchsorted(score.errors["mahalanobis"].sort(), -2 * np.log1p(-stated)) / score.points
            axes.plot(stated, held, label=f"{name}: NEES {score.nees:.3g}", **style)
    axes.set(xlabel="share that the ellipse promises", ylabel="share of the labels in it", xlim=(0, 1), ylim=(0, 1))
    axes.legend(loc="lower right", fontsize=9)


def _distribution(axes: Axes, scores: Mapping[str, Score]) -> None:
    shares = np.linspace(0, 1, 501)
    for name, score, style in _styled(scores):
        errors = np.quantile(score.errors["error"].to_numpy(), shares)
        axes.plot(errors, shares, label=f"{name}: median {score.median:.2f} m", **style)
    widest = max(1.4 * max(score.p90 for score in scores.values()), 0.1)
    axes.set(xlabel="error (m)", ylabel="share of the labels", xlim=(0, widest), ylim=(0, 1))
    axes.legend(loc="lower right", fontsize=9)


def _over_time(axes: Axes, scores: Mapping[str, Score]) -> None:
    """The median error by the time since each user's start, in a band from the 25th to the 75th percentile."""
    for name, score, style in _styled(scores):
        # Bins hold equally many labels, so that the few longest walks do not end the curve in noise.
        bins = int(np.clip(score.points // 10, 1, _MOST_BINS))
        rows = score.errors.sort("elapsed").group_by(pl.int_range(pl.len()) * bins // pl.len(), maintain_order=True)
        quartiles = [pl.col("error").quantile(q, "linear").alias(str(q)) for q in (0.25, 0.5, 0.75)]
        t, low, median, high = rows.agg(pl.col("elapsed").median(), *quartiles).to_numpy().T[1:]
        (line,) = axes.plot(t, median, marker=".", ms=4, label=name, **style)
        axes.fill_between(t, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
    axes.set(xlabel="time since the user's start (s)", ylabel="median error and quartiles (m)", xlim=0, ylim=0)
    axes.legend(loc="upper left", fontsize=9)
