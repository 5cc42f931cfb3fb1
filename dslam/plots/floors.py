"""The stage on which tracks are drawn: a panel for each floor, with the floor plan where there is one."""

import io
import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from PIL import Image
from shapely.plotting import patch_from_polygon

from dslam.evaluation.scoring import CHI2_95
from dslam.plans import Plan
from dslam.plots.canvas import USER_COLOURS, draw_lines, new_figure, plain
from dslam.recording import FloorPlan
from dslam.result import IS_PLACED, Result

log = logging.getLogger(__name__)

MOST_FLOORS = 12
MOST_NAMED = 8  # users, and also kinds that are not built in
NAME_LETTERS = 22  # that fit into the legend
LEGEND_INCHES = 2.1
HAS_COVARIANCE = pl.all_horizontal(pl.col("var_x", "var_y", "cov_xy").is_finite())
MET_COLOUR = "#d62728"  # of encounters
_MARKERS = {"entrance": "*", "door": "s", "stairs": "^", "elevator": "D", "escalator": "v", "turn": "o"}
_MARKERS |= {"magnetic": "P", "wifi": "X"}
_AREAS = {"outline": ("#fafafa", "#8a8a8a"), "rooms": ("#ebebeb", "#c4c4c4"), "obstacles": ("#bdbdbd", "#8a8a8a")}

Legend = dict[str, dict[str, Any]]
"""The style of each entry, by its label."""


def coloured_tracks(result: Result) -> pl.DataFrame:
    """The tracks by user and time, with each user's `number`."""
    tracks = result.tracks.sort("user", "t", maintain_order=True)
    return tracks.with_columns(pl.col("floor").fill_null(0), number=pl.col("user").rle_id())


def colours(rows: pl.DataFrame) -> np.ndarray:
    return np.array(USER_COLOURS)[rows["number"].to_numpy() % len(USER_COLOURS)]


def xy(rows: pl.DataFrame) -> np.ndarray:
    return rows.select("x", "y").to_numpy()


def floor_panels(
    tracks: pl.DataFrame,
    others: list[pl.DataFrame],
    plan: Plan | FloorPlan | None,
    *,
    side: float = 10,
    legend: float = LEGEND_INCHES,
    dpi: int = 120,
) -> tuple[Figure, dict[int, Axes]]:
    """Panels to one scale that hold the tracks and `others`, about `side` inches in all, and `legend` inches beside.

    The layout is worked out here, as matplotlib's own would draw everything twice.
    """
    busiest = tracks.group_by("floor").len().sort("len", "floor", descending=[True, False])["floor"]
    floors = sorted(busiest.head(MOST_FLOORS)) or [0]
    if len(busiest) > MOST_FLOORS:
        log.warning("The picture shows only the %d busiest of %d floors", MOST_FLOORS, len(busiest))
    points = np.vstack([xy(table) for table in (tracks, *others)] + [np.zeros((int(tracks.is_empty()), 2))])
    centre = (points.max(0) + points.min(0)) / 2
    extent = np.ptp(points, axis=0) + 0.1 * np.ptp(points, axis=0).max() + 4
    extent = np.maximum(extent, extent.max() / 2.5)

    def scale_with(columns: int) -> float:
        return min(side / columns / extent[0], 0.8 * side / math.ceil(len(floors) / columns) / extent[1])

    columns = max(range(1, len(floors) + 1), key=scale_with)
    size = extent * scale_with(columns)
    cell = size + 0.9  # inches for the ticks, labels and title
    total = np.array([max(columns * cell[0] + legend, 0.7 * side), math.ceil(len(floors) / columns) * cell[1] + 0.25])
    figure = new_figure(*total, layout=None, dpi=dpi)
    panels = {}
    for i, floor in enumerate(floors):
        corner = cell * [i % columns, -1 - i // columns] + [0.75, total[1] + 0.3]
        axes = panels[floor] = figure.add_axes((*corner / total, *size / total))
        if plan:
            _draw_plan(axes, plan, floor)
        xlim, ylim = zip(centre - extent / 2, centre + extent / 2, strict=True)
        axes.set(xlim=xlim, ylim=ylim, xlabel="x (m)", ylabel="y (m)")
        axes.tick_params(labelsize=8)
        if len(busiest) > 1:
            axes.set_title(f"floor {floor}", fontsize=10, y=1.0)
    return figure, panels


def draw_ellipses(axes: Axes, rows: pl.DataFrame, opacity: float = 0.15) -> EllipseCollection:
    """The 95% ellipses of these rows of the tracks, where they have a covariance."""
    rows = rows.filter(HAS_COVARIANCE)
    xx, yy, cross = rows.select("var_x", "var_y", "cov_xy").to_numpy().T
    gap = np.hypot((xx - yy) / 2, cross)
    long, short = 2 * np.sqrt(CHI2_95 * np.maximum((xx + yy) / 2 + [gap, -gap], 0))
    fill = colours(rows) * [1, 1, 1, opacity]
    panel = max(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim()), 20)
    fill[short > panel, 3] = 0  # or an unknown start floods it
    ellipses = EllipseCollection(
        long,
        short,
        np.degrees(np.arctan2(2 * cross, xx - yy) / 2),
        units="xy",
        offsets=xy(rows),
        offset_transform=axes.transData,
        facecolors=fill,
        edgecolors=colours(rows) * [1, 1, 1, min(5 * opacity, 1)],
        linewidths=0.6,
        zorder=1.5,
    )
    axes.add_collection(ellipses, autolim=False)
    return ellipses


def mark(axes: Axes, rows: pl.DataFrame, label: str, **style: Any) -> Legend:
    if rows.is_empty():
        return {}
    style = {"linestyle": "none", "marker": "o", "zorder": 4, **style}
    axes.plot(*xy(rows).T, **style)
    return {label: style | {"ms": max(style["ms"], 4)}}


def draw_anchors(axes: Axes, anchors: pl.DataFrame, floor: int, size: float) -> Legend:
    anchors = anchors.filter(pl.col("floor").fill_null(floor) == floor)
    own = ~pl.col("kind").is_in(_MARKERS)
    anchors = anchors.with_columns(other=own & (pl.col("kind").filter(own).n_unique() > MOST_NAMED))
    legend: Legend = {}
    for (other, kind), rows in anchors.sort("other", "kind").group_by("other", "kind", maintain_order=True):
        style = {"marker": _MARKERS.get(kind, "h"), "c": "k", "mfc": "#ffd92f", "ms": 6.5 * size, "mew": 0.7}
        legend |= mark(axes, rows, "other anchors" if other else plain(kind, NAME_LETTERS), zorder=5, **style)
    return legend


def annotate(figure: Figure, title: str, legend: Legend, inches_down: float = 0.5) -> None:
    """Write the title over the panels, and the legend beside them."""
    width, height = figure.get_size_inches()
    figure.text(0.02, 1 - 0.3 / height, title, fontsize=12)
    handles = [Patch(**style) if "fc" in style else Line2D([], [], **style) for style in legend.values()]
    corner = 1 - LEGEND_INCHES / width, 1 - inches_down / height
    figure.legend(handles, list(legend), loc="upper left", bbox_to_anchor=corner, frameon=False, fontsize=8)


def on_plan(result: Result) -> tuple[Result, Plan | FloorPlan | None, str]:
    """What to draw, on which plan, and a note on unplaced tracks. These never appear on a plan."""
    recording = result.recording
    plan = ((recording.site and recording.site.plan) or recording.floor_plan) if recording else None
    note = f"{len(result.unplaced)} user(s) not placed" if result.unplaced else ""
    if not plan or "placed" not in result.tracks.columns:
        return result, plan, note
    placed = result.tracks.filter(pl.col("placed") != 0)
    if placed.is_empty():
        return result, None, f"{note}, so the plan is left out"
    return replace(result, tracks=placed, anchors=result.anchors.filter(IS_PLACED)), plan, note and f"{note} or drawn"


def _draw_plan(axes: Axes, plan: Plan | FloorPlan, floor: int) -> None:
    """In pale greys, as the tracks must stand out."""
    if isinstance(plan, FloorPlan):
        _draw_picture(axes, plan)
    elif drawn := plan.floor(floor):
        for name, (fill, edge) in _AREAS.items():
            areas = getattr(drawn, name).normalize()  # matplotlib leaves a hole open only if it runs the other way
            axes.add_artist(patch_from_polygon(areas, fc=fill, ec=edge, lw=0.6, zorder=0))
        draw_lines(axes, drawn.coordinates()["walls"], colors="#8a8a8a", lw=0.8, zorder=0.1)


def _draw_picture(axes: Axes, plan: FloorPlan) -> None:
    try:
        image = Image.open(io.BytesIO(plan.png)).convert("RGBA")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        log.warning("The floor plan is no readable picture, so it is not drawn")
        return
    image.thumbnail((2000, 2000))
    grey = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("L")
    pale = grey.point(lambda value: 130 + value * 125 // 255).convert("RGB")
    axes.imshow(np.asarray(pale), extent=(0, plan.width, 0, plan.height), aspect="auto", zorder=0)
