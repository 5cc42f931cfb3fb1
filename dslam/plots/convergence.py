"""The picture of a verification."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dslam.plots.canvas import USER_COLOURS, new_figure, save_figure

_USERS = ("user 1, who passes the anchor", "user 2", "user 3", "user 4")
_EXPECTED = "length of the expected error (m)"
_APART = "distance (standard deviations)"
# Title, the labels of the axes, the scale of x, and the legend.
_PANELS = {
    "theorem": ("One known anchor, one particle", "round", _EXPECTED, "linear", _USERS),
    "no anchor": ("No known anchor: the error stays", "round", _EXPECTED, "linear", ()),
    "noise floor": ("The real error keeps a floor", "round", "root mean squared error (m)", "linear", ()),
    "contraction": ("Contraction rate, by autodiff", "scale of P", "eigenvalue of I - K", "log", ("fast", "slow")),
    "matrix gain": ("A matrix gain: errors of 1 m grow", "elongation of P", _EXPECTED, "log", ()),
    "range only": ("Ranges to one point stop short", "update", "error (m)", "linear", ()),
    "rounds": ("Whole runs of {}", "round", "expected error (m)", "linear", _USERS[:3]),
    "particles": ("{} nears Kalman as 1/√N", "particles", _APART, "log", ()),
}


def draw(curves: Mapping[str, Sequence[np.ndarray]], path: Path) -> None:
    """A panel for each curve, against its closed form."""
    panels = [(key, panel) for name, panel in _PANELS.items() for key in curves if key.rpartition(", ")[2] == name]
    figure = new_figure(12, 0.6 + len(panels), dpi=90)
    figure.suptitle("Lines: closed forms. Dots and bands: the product's update, with Monte Carlo intervals (simulated)")
    for i, (name, (title, across, up, scale, legend)) in enumerate(panels):
        axes = figure.add_subplot(len(panels) // 3, 3, i + 1)
        x, *columns = curves[name]
        title = title.format(name.partition(", ")[0])
        for line, (expected, measured, margin) in enumerate(zip(*(np.atleast_2d(c.T) for c in columns), strict=True)):
            colour = USER_COLOURS[line]
            axes.plot(x, expected, color=colour, linewidth=1, label=legend[line] if legend else None)
            axes.plot(x, measured, ".", color=colour, markersize=4)
            axes.fill_between(x, measured - margin, measured + margin, color=colour, alpha=0.2, linewidth=0)
        axes.set(title=title, xlabel=across, ylabel=up, xscale=scale, ylim=(np.nanmin(columns[1], initial=0), None))
        if across == "particles":
            axes.set_xticks(x, list(map(str, x)))
            axes.minorticks_off()
        axes.grid(alpha=0.3)
        if legend:
            axes.legend()
    save_figure(figure, path)
