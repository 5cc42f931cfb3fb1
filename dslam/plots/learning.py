"""The picture of a fit: its loss curve, the held-out error of each stage, and any posterior intervals."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dslam.plots.canvas import BLUE, ORANGE, new_figure, save_figure

_PALE = "#b0b0b0"


def _curve(axes: Axes, curve: Mapping[str, list[float]]) -> None:
    axes.set(title="Loss", xlabel="gradient step", ylabel="score (lower is better)")
    if not curve["training"]:
        axes.text(0.5, 0.5, "no gradient steps were taken", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    axes.plot(curve["training"], ".-", color=BLUE, label="training batch")
    axes.plot(curve["held_out_steps"], curve["held_out"], ".-", color=ORANGE, label="held out")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)


def _stages(axes: Axes, held: Mapping[str, Any], kept: str) -> None:
    stages = {"start": held["before"], **held["candidates"]}
    stages = {name: figures for name, figures in stages.items() if figures["median"] is not None}
    names = [name.replace(", ", ",\n") + "\n(kept)" * (name == kept) for name in stages]
    colours = [BLUE if name == kept else _PALE for name in stages]
    bars = axes.barh(names, [figures["median"] for figures in stages.values()], 0.6, color=colours)
    axes.bar_label(bars, [f"{f['median']:.2f} m\n{f['coverage95']:.0%} covered" for f in stages.values()], padding=4)
    axes.set(title="Held-out error", xlabel="median (m)", xmargin=0.4)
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
    figure = new_figure(14 if intervals else 9, 4.2 if intervals else 3.4)
    panels = figure.subplots(1, 3 if intervals else 2)
    _curve(panels[0], provenance["loss_curve"])
    if "before" in provenance["held_out"]:
        _stages(panels[1], provenance["held_out"], provenance["kept"])
    else:
        panels[1].set_axis_off()
    if intervals:
        _intervals(panels[2], intervals)
    save_figure(figure, path)
