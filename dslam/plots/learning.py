"""The picture of a fit: its loss curve, the held-out error of each stage, and any posterior intervals."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dslam.plots.canvas import BLUE, ORANGE, new_figure, save_figure

_PALE = "#b0b0b0"


def _curves(axes: Axes, curves: Mapping[str, list[float | None]], *, labels: bool) -> None:
    loss = "score" if labels else "negative log evidence"
    axes.set(title="Change of the loss", xlabel="gradient step", ylabel=f"{loss} (nats)")
    if not curves:
        axes.text(0.5, 0.5, "no gradient steps were taken", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    for (method, curve), colour in zip(curves.items(), (BLUE, ORANGE), strict=False):
        axes.plot(np.array(curve, float), ".-", color=colour, label=method)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False)


def _stages(axes: Axes, stages: Mapping[str, Any]) -> None:
    colours = [_PALE] * (len(stages) - 1) + [BLUE]
    bars = axes.barh(list(stages), [figures["median"] for figures in stages.values()], 0.6, color=colours)
    axes.bar_label(bars, [f"{f['median']:.2f} m\n{f['coverage95']:.0%} covered" for f in stages.values()], padding=4)
    axes.set(title="Held-out error", xlabel="median (m)", xmargin=0.6)
    axes.invert_yaxis()


def _intervals(axes: Axes, rows: Mapping[str, Mapping[str, float]]) -> None:
    low, middle, high = np.abs([[row[column] for row in rows.values()] for column in ("q05", "median", "q95")])
    axes.hlines(range(len(rows)), low / (middle + 1e-12), high / (middle + 1e-12), color=BLUE, linewidth=3)
    axes.axvline(1, color=_PALE, linewidth=1)
    axes.set_yticks(range(len(rows)), [f"{name} = {row['median']:.3g}" for name, row in rows.items()], fontsize=7)
    axes.set(title="90% intervals", xlabel="ratio to the median", xscale="log")
    axes.invert_yaxis()


def draw_fit(provenance: Mapping[str, Any], path: str | PathLike[str]) -> None:
    """Draw the `provenance` of parameters that `dslam.fit` gave."""
    intervals = provenance.get("posterior", {}).get("parameters")
    stages = {name: f for name, f in provenance.get("held_out", {}).items() if name != "labels" and f["median"]}
    count = 1 + bool(stages) + bool(intervals)
    figure = new_figure(4.6 * count, 5.5 if intervals else 3.4)
    panels = figure.subplots(1, count, squeeze=False)[0]
    _curves(panels[0], provenance["loss_curve"], labels=provenance["labels"])
    if stages:
        _stages(panels[1], stages)
    if intervals:
        _intervals(panels[-1], intervals)
    save_figure(figure, path)
