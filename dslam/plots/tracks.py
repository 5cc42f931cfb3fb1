"""The picture of a result: tracks, anchors, encounters and uncertainty, over the truth and the floor plan."""

from os import PathLike
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dslam.evaluation.scoring import tracks_at
from dslam.files.merging import table_in_frame
from dslam.plots import floors
from dslam.plots.canvas import USER_COLOURS, draw_lines, plain, save_figure
from dslam.plots.floors import MET_COLOUR, MOST_NAMED, NAME_LETTERS, Legend, colours, mark, xy
from dslam.recording import Recording
from dslam.result import Result

_LABEL_COLOUR = "#555555"
_ELLIPSES = 12  # on a floor, where there are fewer stays than that
_MOST_ENCOUNTERS = 400
_MEETING_GAP = 20.0  # seconds of silence after which a pair meets anew
_DENSE_SECONDS = 1.5  # between labels up to which they make a line


def draw_tracks(result: Result, path: str | PathLike[str]) -> None:
    save_figure(tracks_figure(result), path)


def tracks_figure(result: Result) -> Figure:
    everybody = result.tracks["user"].n_unique()
    result, plan, note = floors.on_plan(result)
    recording = result.recording or Recording()
    tracks = floors.coloured_tracks(result)
    users = tracks["user"].unique(maintain_order=True).to_list()
    truth = table_in_frame(recording, "truth", result.origin).filter(pl.col("user").is_in(users)).sort("user", "t")
    estimate = tracks_at(tracks, truth)
    truth = truth.with_columns(pl.col("floor").fill_null(estimate["floor"]), at_x=estimate["x"], at_y=estimate["y"])
    true_anchors = table_in_frame(recording, "true_anchors", result.origin)
    meetings = _meetings(result.encounters, tracks)

    figure, panels = floors.floor_panels(tracks, [truth, result.anchors], plan)
    size = float(np.clip((8000 / max(tracks.height, 1)) ** 0.3, 0.45, 1.4))  # of lines and markers: small in a crowd
    legend: Legend = {"track": {"color": USER_COLOURS[0]}}
    if len(users) <= MOST_NAMED:
        # Trailing spaces keep apart names that are shortened alike, or that are also the names of other entries.
        legend = {name + " " * (i + 1): {"color": USER_COLOURS[i]} for i, name in enumerate(_short_names(users))}
    stands = pl.col("user").is_in(result.run.get("standing", []))
    for floor, axes in panels.items():
        here = pl.col("floor").fill_null(floor) == floor
        legend |= _draw_walks(axes, tracks.filter(~stands), floor, size)
        if len(users) <= MOST_NAMED and len(panels) > 1:
            legend |= _draw_elsewhere(axes, tracks.filter(~stands), floor)
        legend |= _draw_truth(axes, truth, floor, size, as_points=bool(tracks.filter(stands).height))
        legend |= _draw_scans(axes, tracks.filter(stands, here), size)
        legend |= mark(axes, meetings.filter(here), "encounter", marker="x", ms=3.5 * size, mew=0.7, c=MET_COLOUR)
        legend |= mark(axes, true_anchors.filter(here), "true anchor", ms=12 * size, mfc="none", mew=0.8, c="k")
        legend |= floors.draw_anchors(axes, result.anchors, floor, size)

    counts = [f"{n} {word}{'s' * (n != 1)}" for n, word in ((everybody, "user"), (result.anchors.height, "anchor"))]
    title = ", ".join(plain(part, 40) for part in (recording.name, result.run.get("method")) if part)
    floors.annotate(figure, (title and f"{title}: ") + ", ".join(counts) + (note and f" ({note})"), legend)
    return figure


def _short_names(users: list[str]) -> list[str]:
    """Long names without the beginning that they share, as the logs of one campaign do."""
    differing = (i for i, letters in enumerate(zip(*users, strict=False)) if len(set(letters)) > 1)
    shared = next(differing, 0) if any(len(user) > NAME_LETTERS for user in users) else 0
    return [plain(f"…{user[shared - 1 :]}" if shared > 2 else user, NAME_LETTERS) for user in users]


def _stretches(rows: pl.DataFrame, floor: int) -> list[pl.DataFrame]:
    """Each stay of a user on this floor."""
    stays = rows.with_columns(stay=pl.struct("user", "floor").rle_id())
    return stays.filter(pl.col("floor") == floor).partition_by("stay")


def _draw_walks(axes: Axes, tracks: pl.DataFrame, floor: int, size: float) -> Legend:
    stays = _stretches(tracks, floor)
    if not stays:
        return {}
    style = {"linewidth": size, "alpha": 0.9, "capstyle": "round", "zorder": 2}
    draw_lines(axes, map(xy, stays), colors=[colours(stay[0])[0] for stay in stays], **style)
    starts = tracks.filter(pl.col("user").is_first_distinct(), pl.col("floor") == floor)
    axes.scatter(starts["x"], starts["y"], 22 * size**2, colours(starts), edgecolors="white", lw=0.5, zorder=4)

    # An ellipse at the end of each stay, and more along the way where there is room.
    each = max(_ELLIPSES // len(stays), 1)
    shown = [stay[np.unique(np.linspace(stay.height - 1, 0, each, endpoint=False).astype(int))] for stay in stays]
    floors.draw_ellipses(axes, pl.concat(shown), 0.1 if len(stays) <= 50 else 0.05)
    point = {"linestyle": "none", "marker": "o", "color": USER_COLOURS[0]}
    legend: Legend = {"start": point | {"ms": 4}}
    if tracks.filter(floors.HAS_COVARIANCE).height:
        legend["95% ellipse"] = point | {"ms": 11, "mfc": (*USER_COLOURS[0][:3], 0.12), "mew": 0.6}
    return legend


def _draw_scans(axes: Axes, scans: pl.DataFrame, size: float) -> Legend:
    """Each was placed on its own, so no line joins them."""
    if scans.is_empty():
        return {}
    axes.scatter(scans["x"], scans["y"], 8 * size**2, colours(scans), lw=0, zorder=4)
    floors.draw_ellipses(axes, scans.gather_every(-(-scans.height // _ELLIPSES)), 0.04)
    return {"single scan": {"linestyle": "none", "marker": "o", "ms": 3, "color": USER_COLOURS[0]}}


def _draw_elsewhere(axes: Axes, tracks: pl.DataFrame, floor: int) -> Legend:
    """The whole walks of those who visit this floor, so that the pieces on the panels can be joined by eye."""
    walks = tracks.filter((pl.col("floor") == floor).any().over("user"), pl.col("floor").n_unique().over("user") > 1)
    if walks.is_empty():
        return {}
    style: dict[str, Any] = {"linestyle": ":", "linewidth": 0.8}
    for walk in walks.partition_by("user"):
        axes.plot(*xy(walk).T, color=colours(walk)[0], zorder=1.8, **style)
    return {"on another floor": style | {"color": USER_COLOURS[0]}}


def _draw_truth(axes: Axes, truth: pl.DataFrame, floor: int, size: float, *, as_points: bool) -> Legend:
    """Dense labels make a line. Sparse ones are points, each tied to the estimate at its time."""
    here = truth.filter(pl.col("floor") == floor)
    gaps = truth.select(pl.col("t").diff().over("user"))["t"].drop_nulls().to_numpy()
    if len(gaps) and np.median(gaps) <= _DENSE_SECONDS and not as_points:
        draw_lines(axes, map(xy, _stretches(truth, floor)), colors="#cccccc", linewidths=2.5 * size, zorder=1)
        return {"truth": {"color": "#cccccc", "linewidth": 2.5}}
    ties = here.select("x", "y", "at_x", "at_y").to_numpy().reshape(-1, 2, 2)
    draw_lines(axes, ties, colors=_LABEL_COLOUR, linewidths=0.5 * size, zorder=1)
    legend = mark(axes, here, "label", ms=2.5 * size, c=_LABEL_COLOUR, zorder=3)
    return legend and legend | {"error at a label": {"color": _LABEL_COLOUR, "linewidth": 0.5}}


def _meetings(encounters: pl.DataFrame, tracks: pl.DataFrame) -> pl.DataFrame:
    """Where users met: one point for each meeting, at the user's place when the pair was closest."""
    users = tracks["user"].unique().to_list()
    rows = encounters.filter(pl.col("user").is_in(users), pl.col("peer").is_in(users))
    rows = rows.select("t", user=pl.min_horizontal("user", "peer"), peer=pl.max_horizontal("user", "peer"))
    rows = rows.sort("user", "peer", "t")
    here = tracks_at(tracks, rows)
    there = tracks_at(tracks, rows.select("t", user="peer"))
    anew = pl.struct("user", "peer").is_first_distinct() | (pl.col("t").diff() > _MEETING_GAP)
    gap = (here["x"] - there["x"]) ** 2 + (here["y"] - there["y"]) ** 2
    rows = here.with_columns(peer=rows["peer"], gap=gap).with_columns(meeting=anew.cum_sum())
    closest = rows.sort("gap", maintain_order=True).filter(pl.col("meeting").is_first_distinct())
    return closest.head(_MOST_ENCOUNTERS)
