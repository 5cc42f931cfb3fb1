"""A floor plan under the tracks, and what of a result may be drawn on it."""

import io
import logging
from dataclasses import replace

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from PIL import Image
from shapely.plotting import patch_from_polygon

from dslam.plans import Plan
from dslam.plots.canvas import draw_lines
from dslam.recording import FloorPlan
from dslam.result import IS_PLACED, Result

log = logging.getLogger(__name__)

_AREAS = {"outline": ("#fafafa", "#8a8a8a"), "rooms": ("#ebebeb", "#c4c4c4"), "obstacles": ("#bdbdbd", "#8a8a8a")}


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


def draw_plan(axes: Axes, plan: Plan | FloorPlan, floor: int) -> None:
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
