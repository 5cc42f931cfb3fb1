"""An animation of a run: people move, leave their tracks behind, and carry their uncertainty with them."""

from os import PathLike

import numpy as np
import polars as pl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from dslam.evaluation.scoring import tracks_at
from dslam.events.arrays import Floats
from dslam.files.atomic import atomic_file
from dslam.plots import floors
from dslam.plots.canvas import draw_lines, plain
from dslam.plots.floors import MET_COLOUR, colours
from dslam.progress import progress
from dslam.result import Result

_FRAME_MS = 100
_LAST_MS = 2000
_MET_SECONDS = 4.0  # for which an encounter is shown


def draw_animation(result: Result, path: str | PathLike[str], frames: int = 120) -> None:
    """Write a GIF. The anchors stand where the final map has them, and times with nobody about are skipped."""
    result, plan, note = floors.on_plan(result)
    tracks = floors.coloured_tracks(result)
    figure, panels = floors.floor_panels(tracks, [result.anchors], plan, side=8, legend=0, dpi=90)
    for floor, axes in panels.items():
        floors.draw_anchors(axes, result.anchors, floor, 0.92)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    caption = figure.text(0.02, 1 - 0.3 / figure.get_figheight(), "", fontsize=11)

    stays = tracks.group_by("user", "number", maintain_order=True).agg(first=pl.col("t").min(), last=pl.col("t").max())
    steps = tracks.with_columns(pl.col("x", "y", "floor").shift().over("user").name.prefix("from_"))
    steps = steps.filter(pl.col("floor") == pl.col("from_floor"))
    times = _frame_times(stays["first"].to_numpy(), stays["last"].to_numpy(), frames)
    pictures = []
    for before, now in progress(zip(np.append(-np.inf, times), times, strict=False), "Animating", len(times)):
        # Only what is new is drawn: steps stay on the canvas, and the rest is wiped after the frame.
        walked = steps.filter(pl.col("t").is_between(before, now, closed="right"))
        for floor, axes in panels.items():
            here = walked.filter(floor=floor)
            ends = here.select("from_x", "from_y", "x", "y").to_numpy().reshape(-1, 2, 2)
            _paint(axes, draw_lines(axes, ends, colors=colours(here), linewidths=0.9, alpha=0.55))
        background = canvas.copy_from_bbox(figure.bbox)
        about = stays.filter(pl.col("first") <= now, pl.col("last") >= now).with_columns(t=pl.lit(now))
        people = tracks_at(tracks, about).with_columns(about["number"])
        met = result.encounters.filter(pl.col("t").is_between(now - _MET_SECONDS, now))
        for floor, axes in panels.items():
            _paint_people(axes, people.filter(floor=floor), met)
        method = plain(str(result.run.get("method", "")))
        caption.set_text(f"{method}   {now - times[0]:,.0f} s   {about.height} present   {note}")
        figure.draw_artist(caption)
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        canvas.restore_region(background)
    _save_gif(pictures, path)


def _frame_times(first: Floats, last: Floats, frames: int) -> Floats:
    """Times that are evenly spread over the periods in which somebody is about."""
    if not len(first):
        return np.zeros(1)
    order = np.argsort(first)
    first = first[order]
    until = np.maximum.accumulate(last[order])
    begin = np.maximum(first, np.append(-np.inf, until[:-1]))
    ends = np.cumsum(until - begin)
    busy = np.linspace(0, ends[-1], max(frames, 2))
    period = np.minimum(np.searchsorted(ends, busy), len(ends) - 1)
    return until[period] - (ends[period] - busy)


def _paint(axes: Axes, artist: Artist) -> None:
    axes.draw_artist(artist)
    artist.remove()


def _paint_people(axes: Axes, people: pl.DataFrame, met: pl.DataFrame) -> None:
    places = people.select("user", "x", "y")
    pairs = met.select("user", "peer").unique(maintain_order=True).join(places, on="user", maintain_order="left")
    pairs = pairs.join(places, left_on="peer", right_on="user", maintain_order="left")
    ends = pairs.select("x", "y", "x_right", "y_right").to_numpy().reshape(-1, 2, 2)
    _paint(axes, draw_lines(axes, ends, colors=MET_COLOUR, linewidths=0.7, alpha=0.7))
    _paint(axes, floors.draw_ellipses(axes, people, 0.2))
    _paint(axes, axes.scatter(people["x"], people["y"], s=28, c=colours(people), edgecolors="k", linewidths=0.6))


def _save_gif(pictures: list[Image.Image], path: str | PathLike[str]) -> None:
    """One palette for all frames: they do not flicker, and only what changes is stored."""
    samples = np.vstack([np.asarray(pictures[len(pictures) * quarter // 4 - (quarter == 4)]) for quarter in (1, 2, 4)])
    palette = Image.fromarray(samples).quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    durations = [_FRAME_MS] * len(rest) + [_LAST_MS]
    with atomic_file(path) as staged:
        first.save(staged, "GIF", save_all=True, append_images=rest, duration=durations if rest else _LAST_MS, loop=0)
