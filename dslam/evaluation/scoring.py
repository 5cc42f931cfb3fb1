"""`score`: how far a result's tracks and map are from the labels."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from dslam.errors import InputError, checked
from dslam.events.arrays import Floats, Ints, Points
from dslam.files.merging import table_in_frame
from dslam.files.tracks import NO_MAP, GivenTracks, resolve_tracks
from dslam.inputs.scenes import NO_LABELS
from dslam.recording import Recording

log = logging.getLogger(__name__)

CHI2_95, CHI2_50 = 5.991, 1.386
"""The squared Mahalanobis distances within which 95% and 50% of a Gaussian in the plane lie."""
WINDOW = 60.0
"""Seconds over which `rte` takes displacements."""
FLOOR_PENALTY = 15.0
"""Metres that the IPIN competitions add for each floor that is wrong."""
_STANDING = 10.0  # seconds for which a user may stand at a label, before their first step or after their last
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
    coverage50: float | None
    nees: float | None
    """The mean squared Mahalanobis distance. It is 2 for honest ellipses, and more for ones that are too small."""
    ate: float
    """The absolute trajectory error: `rmse`, with no alignment."""
    rte: float | None
    """The root mean square error of the displacement over `window` seconds. None if no walk is labelled for so long."""
    ipin: float | None
    """The third quartile of the error plus 15 m for each wrong floor. None if only the labels tell floors apart."""
    tracked: float
    """The share of all labels that lie within 10 s of their user's track. Beyond its ends, a track stands still."""
    users: int
    untracked_users: int
    """Users who have labels and no track. They are in none of the figures."""
    floor_accuracy: float | None
    """The share of the labels with a floor at which the track is on that floor."""
    map: MapScore | None
    """None without true anchors."""
    errors: pl.DataFrame = field(repr=False, compare=False)
    """A row for each label: user, t, elapsed (seconds since the user's start), error, covered, right_floor,
    mahalanobis (squared), penalised (the error as `ipin` counts it), drift (of the window that begins there)."""
    labels: int = field(default=0, repr=False)
    """How many there are, with those of users who have no track."""

    def as_dict(self) -> dict[str, Any]:
        """The figures, fit for JSON."""
        figures = {name: value for name, value in vars(self).items() if name != "errors"}
        return figures | {"map": self.map and asdict(self.map)}


def score(result: GivenTracks, recording: Recording, *, window: float = WINDOW) -> Score:
    """Compare tracks with the labels of a recording. Tracks are interpolated linearly to the labels' times.

    They are a `Result`, a table with user, t, x and y, or the path of either or of TUM files. A table may also have
    floor, var_x, var_y and cov_xy.
    """
    if not isinstance(recording, Recording):
        raise InputError(f"score takes a Result and a Recording, or a table for the Result, not {recording!r:.40}")
    window = checked("window", window, 1e-3, 1e6, Real)
    result = resolve_tracks(result, set(recording.truth["user"].unique()))
    name = recording.name or None
    truth = table_in_frame(recording, "truth", result.origin).sort("user", "t", "x", "y")
    labels = truth.filter(~pl.col("user").is_first_distinct())  # the first is the start, which is given
    if labels.is_empty():
        raise InputError(NO_LABELS, name)
    untracked = sorted(set(labels["user"].unique()) - set(result.tracks["user"].unique()))
    if len(untracked) == labels["user"].n_unique():
        raise InputError(f"none of its users, such as {untracked[0]!r}, has a track: is it this result's input?", name)
    if untracked:
        log.warning("%d labelled user(s), such as %r, have no track and are not scored", len(untracked), untracked[0])

    labelled, tracked = labels["t"].to_numpy(), result.tracks["t"].to_numpy()
    gap = max(labelled.min() - tracked.max(), tracked.min() - labelled.max())
    if gap > 3600:
        raise InputError("its labels are over an hour from all the tracks: are they on the same clock?", name)
    errors = _errors(labels.filter(~pl.col("user").is_in(untracked)), result.tracks, window)
    if (beyond := 1 - errors["is_tracked"].to_numpy().mean()) > 0.05:
        cause = "%.0f%% of the labels lie outside their tracks' time, and are scored against the tracks' ends%s"
        log.warning(cause, 100 * beyond, ": are they on the same clock?" * int(gap > 0))
    true_anchors = table_in_frame(recording, "true_anchors", result.origin)
    mapped = _score_map(result.anchors, true_anchors) if true_anchors.height and result.run != NO_MAP else None
    return _summary(errors, labels.height, errors["user"].n_unique(), len(untracked), mapped)


def pooled(scores: Sequence[Score]) -> Score:
    """Of the labels of several scenes together."""
    counts = np.sum([(each.labels, each.users, each.untracked_users) for each in scores], 0).tolist()
    return _summary(pl.concat(each.errors for each in scores), *counts) if len(scores) > 1 else scores[0]


def _summary(errors: pl.DataFrame, labels: int, users: int, untracked: int, mapped: MapScore | None = None) -> Score:
    error, squares, penalised, drift = errors["error", "mahalanobis", "penalised", "drift"].to_numpy().T
    p25, median, p75, p90, largest = np.percentile(error, [25, 50, 75, 90, 100]).tolist()
    floors, drift = errors["right_floor"].drop_nulls().to_numpy(), drift[np.isfinite(drift)]
    rmse, stated = float(np.sqrt((error**2).mean())), not np.isnan(squares).any()
    return Score(
        *(len(error), p25, median, p75, p90, largest, float(error.mean()), rmse),
        coverage95=float(np.mean(squares < CHI2_95)) if stated else None,
        coverage50=float(np.mean(squares < CHI2_50)) if stated else None,
        nees=float(squares.mean()) if stated else None,
        ate=rmse,
        rte=float(np.sqrt((drift**2).mean())) if len(drift) else None,
        ipin=None if np.isnan(penalised).any() else float(np.percentile(penalised, 75)),
        tracked=int(errors["is_tracked"].sum()) / labels,
        users=users,
        untracked_users=untracked,
        floor_accuracy=float(floors.mean()) if len(floors) else None,
        map=mapped,
        errors=errors,
        labels=labels,
    )


def tracks_at(tracks: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """The tracks at the `user` and `t` of `rows`, in their order, with the seconds `elapsed` and `left`.

    A track stays at its ends. Every one of these users must have one.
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
    more = {"floor": tracks["floor"].gather(before).fill_null(0), "elapsed": t - times[first], "left": times[last] - t}
    return pl.DataFrame({"user": rows["user"], "t": t} | between | more).fill_nan(None)


def _errors(labels: pl.DataFrame, tracks: pl.DataFrame, window: float) -> pl.DataFrame:
    """The labels are sorted by user and time."""
    at = tracks_at(tracks, labels)
    if tracks["floor"].is_null().all():
        at = at.with_columns(floor=pl.lit(None, pl.Int32))
    dx, dy = (at[["x", "y"]].to_numpy() - labels[["x", "y"]].to_numpy()).T
    noise = np.nan_to_num(labels["sigma"].to_numpy()) ** 2
    xx, yy, xy = at["var_x"].to_numpy() + noise, at["var_y"].to_numpy() + noise, at["cov_xy"].to_numpy()
    xx, yy = xx + 1e-12, yy + 1e-12  # a point covers only itself
    squares = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / np.maximum(xx * yy - xy**2, 1e-12 * xx * yy)
    wrong = np.abs(at["floor"].to_numpy() - labels["floor"].to_numpy().astype(float))
    is_level = labels["floor"].drop_nulls().n_unique() < 2
    penalty = FLOOR_PENALTY * np.where(np.isnan(wrong) & (is_level | labels["floor"].is_null().to_numpy()), 0, wrong)
    columns = {
        "error": (error := np.hypot(dx, dy)),
        "covered": pl.Series(squares).fill_nan(None) < CHI2_95,
        "right_floor": at["floor"] == labels["floor"],
        "mahalanobis": squares,
        "penalised": error + penalty,
        "drift": _drift(labels["user"].rle_id().to_numpy(), at["t"].to_numpy(), dx + 1j * dy, window),
        "is_tracked": np.minimum(at["elapsed"].to_numpy(), at["left"].to_numpy()) >= -_STANDING,
    }
    return pl.DataFrame({name: at[name] for name in ("user", "t", "elapsed")} | columns).fill_nan(None)


def _drift(user: Ints, t: Floats, error: Points, window: float) -> Floats:
    """By how much the error changes in the window after each label. Between labels it changes evenly."""
    drift = np.full(len(t), np.nan)
    for rows in np.split(np.arange(len(t)), np.flatnonzero(np.diff(user)) + 1):
        since = t[rows] - t[rows[0]]
        change = np.interp(since + window, since, error[rows]) - error[rows]
        drift[rows] = np.where(since + window <= since[-1] + 1e-6, np.abs(change), np.nan)
    return drift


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
