"""The results of the studies as tables and as one picture."""

from pathlib import Path
from typing import Any

import polars as pl
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dslam.evaluation.intervals import mean_intervals
from dslam.plots.canvas import SERIES_COLOURS, new_figure, save_figure
from experiments.paper.studies import Study

LABELS = {
    **{name: f"{name} error (m)" for name in ("p25", "median", "p75", "p90", "max")},
    "change": "median error less the default's (m)",
    "coverage95": "share in the 95% ellipse",
    "distance_rmse": "distance RMSE (m)",
    "distance_guess": "RMSE of guessing the mean (m)",
    "reach": "distance of 90% of encounters (m)",
    "time": "CPU time per estimate (µs)",
    "people_met": "people met by each user",
    "rate": "readings per user and minute",
}
_CURVES = {"cdf": ("error (m)", "share of the labels"), "over_time": ("seconds since the start", "median error (m)")}
_DRAWN = ("distance_rmse", "median", "time", *_CURVES)
_KEYS = ("study", "x", "method", "metric", "at")
_METHODS = ("dead-reckoning", "semanticslam", "dynamicslam", "joint", "smooth", "locate")
METHOD_COLOURS = dict(zip(_METHODS, SERIES_COLOURS, strict=True))
_COLUMNS = 5


def summarise(samples: pl.DataFrame, studies: dict[str, Study]) -> pl.DataFrame:
    """Means over the seeds. All values of a study have the same seeds, so `change` is a paired difference."""
    medians = samples.filter(metric="median")
    is_default = pl.col("x") == pl.col("study").replace_strict({name: str(s.default) for name, s in studies.items()})
    default = medians.filter(is_default).select("study", "method", "seed", default="value")
    paired = medians.filter(~is_default).join(default, on=["study", "method", "seed"], maintain_order="left")
    change = paired.with_columns(metric=pl.lit("change"), value=pl.col("value") - pl.col("default")).drop("default")
    return mean_intervals(pl.concat([samples, change]), _KEYS)


def tables(summary: pl.DataFrame, studies: dict[str, Study]) -> str:
    """Markdown, with a row for each method and metric."""
    lines = []
    for name, study in studies.items():
        xs = list(dict.fromkeys(str(x) for x, _ in study.cases))
        lines += [f"## {study.title}", "", f"| {study.axis} | {' | '.join(xs)} |", "|---" * (len(xs) + 1) + "|"]
        for metric, label in LABELS.items():
            for (method,), rows in summary.filter(study=name, metric=metric).group_by("method", maintain_order=True):
                cells = {row["x"]: _cell(row) for row in rows.iter_rows(named=True)}
                lines.append(f"| `{method}`: {label} | {' | '.join(cells.get(x, '') for x in xs)} |")
        lines.append("")
    return "\n".join(lines)


def _cell(row: dict[str, Any]) -> str:
    digits = 3 if row["metric"] == "change" else 2
    return f"{row['mean']:.{digits}f}" + ("" if row["high"] is None else f" ± {row['high'] - row['mean']:.{digits}f}")


def draw(summary: pl.DataFrame, studies: dict[str, Study], title: str, path: Path) -> None:
    panels = [
        (name, metric)
        for name, study in studies.items()
        for metric in study.metrics
        if metric in _DRAWN and (name, metric) != ("comparison", "median")
    ]
    columns = min(len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    figure = new_figure(max(2.6 * columns, 7), 2.05 * rows + 0.7, dpi=90)
    for place, (name, metric) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, place + 1)
        _panel(axes, summary.filter(study=name, metric=metric), studies[name], metric)
    shown = [method for method in METHOD_COLOURS if method in summary["method"]]
    handles = [Line2D([], [], color=METHOD_COLOURS[method], label=method) for method in shown]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(shown), frameon=False)
    figure.suptitle(title, fontsize=11)
    save_figure(figure, path)


def _panel(axes: Axes, table: pl.DataFrame, study: Study, metric: str) -> None:
    xs = list(dict.fromkeys(x for x, _ in study.cases))
    named = isinstance(xs[0], str) and metric not in _CURVES
    if metric in _CURVES:  # a curve ends where some scenes' walks do
        table = table.filter(pl.col("samples") == pl.col("samples").max())
    for (method,), rows in table.group_by("method", maintain_order=True):
        x = pl.col("at") if metric in _CURVES else pl.col("x").replace_strict(xs, range(len(xs))) if named else "x"
        numbers = rows.select(place=x, mean="mean", low="low", high="high").cast(pl.Float64).sort("place")
        place, mean, low, high = numbers.to_numpy().T
        colour = METHOD_COLOURS[str(method)]
        if named:
            axes.errorbar(place, mean, high - mean, fmt="o", color=colour, ms=4, capsize=3)
        else:
            axes.plot(place, mean, color=colour, marker="" if metric in _CURVES else "o", ms=3)
            axes.fill_between(place, low, high, color=colour, alpha=0.2, linewidth=0)
    if named:
        axes.set(xticks=range(len(xs)), xticklabels=xs, xlim=(-0.5, len(xs) - 0.5))
    elif study.log:
        axes.set_xscale("log")
        axes.set_xticks(xs, map(str, xs))
        axes.minorticks_off()
    xlabel, ylabel = _CURVES.get(metric) or (study.axis, LABELS[metric])
    axes.set_title(study.title, fontsize=10)
    axes.set_xlabel(xlabel, fontsize=8)
    axes.set_ylabel(ylabel, fontsize=8)
    axes.set_ylim(0, 1 if metric == "cdf" else 1.1 * axes.get_ylim()[1])
    axes.tick_params(labelsize=7)
    axes.grid(alpha=0.3)
