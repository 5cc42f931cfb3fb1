"""`score`: how far a result's tracks and map are from the labels."""

import logging
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files.merging import table_in_frame
from dslam.recording import Recording
from dslam.result import Result

log = logging.getLogger(__name__)

CHI2_95 = 5.991
"""The squared Mahalanobis distance within which 95% of a Gaussian in the plane lies."""
MATCH_RADIUS = 3.0
"""Metres within which a mapped anchor may stand for a true one."""


@dataclass(frozen=True)
class MapScore:
    """True and mapped anchors are paired one to one. The errors, in metres, are None where there is no pair."""

    matched: int
    missed: int  # true anchors with no partner, whether anybody passed them or not
    false: int  # mapped anchors with no partner, duplicates included
    wrong_kind: int  # among the matched
    median: float | None
    mean: float | None
    max: float | None


@dataclass(frozen=True)
class Score:
    """Position errors in metres, at each user's labels after their first."""

    points: int
    p25: float
    median: float
    p75: float
    p90: float
    max: float
    mean: float
    rmse: float
    coverage95: float | None
    """The share of the labels inside the 95% ellipse, widened by their own `sigma`. None without covariances."""
    users: int
    untracked_users: int
    """Users who have labels and no track. They are in none of the figures."""
    floor_accuracy: float | None
    """The share of the labels with a floor at which the track is on that floor."""
    map: MapScore | None
    """None without true anchors."""
    errors: pl.DataFrame = field(repr=False, compare=False)
    """A row for each label: user, t, elapsed (seconds since the user's start), error, covered, right_floor."""

    def as_dict(self) -> dict[str, Any]:
        """The figures, fit for JSON."""
        figures = {name: value for name, value in vars(self).items() if name != "errors"}
        return figures | {"map": self.map and asdict(self.map)}


def score(result: Result, recording: Recording) -> Score:
    """Compare a result with the labels of a recording. Tracks are interpolated linearly to the labels' times."""
    if not (isinstance(result, Result) and isinstance(recording, Recording)):
        raise InputError(
            f"score takes a Result and a Recording, not {type(result).__name__} and {type(recording).__name__}"
        )
    name = recording.name or None
    truth = table_in_frame(recording, "truth", result.origin).sort("user", "t", "x", "y")
    labels = truth.filter(~pl.col("user").is_first_distinct())  # the first is the start, which is given
    if labels.is_empty():
        raise InputError("has no labels to score against: it needs truth.csv, or logs with two or more waypoints", name)
    untracked = sorted(set(labels["user"].unique()) - set(result.tracks["user"].unique()))
    if len(untracked) == labels["user"].n_unique():
        raise InputError(f"none of its users, such as {untracked[0]!r}, has a track: is it this result's input?", name)
    if untracked:
        log.warning("%d labelled user(s), such as %r, have no track and are not scored", len(untracked), untracked[0])

    labelled, tracked = labels["t"].to_numpy(), result.tracks["t"].to_numpy()
    gap = max(labelled.min() - tracked.max(), tracked.min() - labelled.max())
    if gap > 3600:
        raise InputError("its labels are over an hour from all the tracks: are they on the same clock?", name)
    if gap > 30:  # a user may stand for a while before their last label
        log.warning("All labels are %.0f s or more outside the tracks' time: are they on the same clock?", gap)

    errors = _errors(labels.filter(~pl.col("user").is_in(untracked)), result.tracks)
    error = errors["error"].to_numpy()
    p25, median, p75, p90, largest = np.percentile(error, [25, 50, 75, 90, 100]).tolist()
    floors = errors["right_floor"].drop_nulls().to_numpy()
    true_anchors = table_in_frame(recording, "true_anchors", result.origin)
    return Score(
        *(len(error), p25, median, p75, p90, largest, float(error.mean()), float(np.sqrt((error**2).mean()))),
        coverage95=None if errors["covered"].has_nulls() else float(errors["covered"].to_numpy().mean()),
        users=errors["user"].n_unique(),
        untracked_users=len(untracked),
        floor_accuracy=float(floors.mean()) if len(floors) else None,
        map=_score_map(result.anchors, true_anchors) if true_anchors.height else None,
        errors=errors,
    )


def tracks_at(tracks: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """The tracks at the `user` and `t` of `rows`, in their order, with `elapsed`. A track stays at its ends.

    Every one of these users must have a track.
    """
    tracks = tracks.sort("user", "t", maintain_order=True)
    users = pl.Enum(tracks["user"].unique(maintain_order=True))
    owner, user = (table["user"].cast(users).to_physical().to_numpy() for table in (tracks, rows))
    times, t = tracks["t"].to_numpy(), rows["t"].to_numpy()
    first = np.searchsorted(owner, user)
    last = np.searchsorted(owner, user, side="right") - 1
    before = np.clip(np.searchsorted(owner + 1j * times, user + 1j * t, side="right") - 1, first, last)
    after = np.minimum(before + 1, last)
    share = np.clip((t - times[before]) / np.maximum(times[after] - times[before], 1e-9), 0, 1)
    columns = {name: tracks[name].to_numpy() for name in ("x", "y", "var_x", "var_y", "cov_xy")}
    between = {name: values[before] + share * (values[after] - values[before]) for name, values in columns.items()}
    floor = tracks["floor"].gather(before).fill_null(0)
    return pl.DataFrame(
        {"user": rows["user"], "t": t, **between, "floor": floor, "elapsed": t - times[first]}
    ).fill_nan(None)


def _errors(labels: pl.DataFrame, tracks: pl.DataFrame) -> pl.DataFrame:
    estimate = tracks_at(tracks, labels)
    dx, dy = (estimate[axis] - labels[axis] for axis in "xy")
    noise = labels["sigma"].fill_null(0) ** 2
    xx, yy, xy = estimate["var_x"] + noise, estimate["var_y"] + noise, estimate["cov_xy"]
    mahalanobis = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (xx * yy - xy**2).clip(lower_bound=1e-12)
    return estimate.select("user", "t", "elapsed").with_columns(
        error=(dx**2 + dy**2).sqrt(),
        covered=(mahalanobis < CHI2_95) & ((xx + yy > 0) | (dx**2 + dy**2 == 0)),  # a point covers only itself
        right_floor=estimate["floor"] == labels["floor"],
    )


def _score_map(mapped: pl.DataFrame, true: pl.DataFrame) -> MapScore:
    from scipy.optimize import linear_sum_assignment  # slow to import, and real recordings seldom have true anchors

    ours, theirs = (table["x"].to_numpy() + 1j * table["y"].to_numpy() for table in (mapped, true))
    apart = np.abs(mapped["floor"].to_numpy().astype(float)[:, None] - true["floor"].to_numpy().astype(float)) > 0
    distance = np.where(apart, np.inf, np.abs(ours[:, None] - theirs))
    a, b = linear_sum_assignment(np.minimum(distance, MATCH_RADIUS))
    near = distance[a, b] < MATCH_RADIUS
    a, b = a[near], b[near]
    median, mean, largest = (float(f(distance[a, b])) if len(a) else None for f in (np.median, np.mean, np.max))
    wrong_kind = int((mapped["kind"].gather(a) != true["kind"].gather(b)).sum())
    return MapScore(len(a), true.height - len(a), mapped.height - len(a), wrong_kind, median, mean, largest)
