"""`compare`: several methods' tracks against the same labels, as tables and figures for a paper."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import polars as pl

from dslam.errors import InputError, listing
from dslam.evaluation.intervals import mean_intervals
from dslam.evaluation.scoring import WINDOW, Score, pooled, score
from dslam.files.atomic import atomic_folder
from dslam.files.papers import write_for_papers
from dslam.files.tracks import GivenTracks, holds_result, resolve_tracks
from dslam.inputs.scenes import Scenes, named_scenes
from dslam.recording import Recording

log = logging.getLogger(__name__)

COLUMNS = ("median", "p75", "p90", "mean", "ate", "rte", "ipin", "floor_accuracy", "nees", "coverage50", "coverage95")
_ERROR = pl.col("error")
_PAIRED = {"mean": _ERROR.mean(), "median": _ERROR.median(), "ate": (_ERROR**2).mean().sqrt()}


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found."""

    table: pl.DataFrame
    """A row for each method, with the figures of `score` over all labels."""
    differences: pl.DataFrame
    """Each method less the first, by metric: the mean over users or scenes, and its 95% interval."""
    scores: dict[str, Score]

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write both tables as CSV, Markdown and LaTeX, and the figures as PNG and PDF, whole or not at all."""
        from dslam.plots.errors import draw_errors  # matplotlib is slow to import

        with atomic_folder(folder, overwrite=overwrite) as staged:
            write_for_papers(self.table, staged / "table")
            write_for_papers(self.differences, staged / "differences")
            draw_errors(self.scores, staged, formats=("png", "pdf"))


def compare(
    tracks: Mapping[str, GivenTracks | Sequence[GivenTracks]],
    labels: Scenes | Sequence[Scenes],
    *,
    window: float = WINDOW,
    over: str | None = None,
) -> Comparison:
    """Score each named method's tracks, and pair them with the first's.

    `labels` are labelled recordings or their paths, each a scene. A method has what `score` takes: one for all scenes,
    a list with one for each, or a folder with an entry named after each. The intervals are `over` "users" or "scenes";
    by default over scenes where there are several, since the users of one scene share its luck.
    """
    if not (isinstance(tracks, Mapping) and tracks):
        raise InputError('compare takes tracks by name, as in {"mine": table, "theirs": result}')
    scenes = named_scenes(labels)
    if (over := over or ("scenes" if len(scenes) > 1 else "users")) not in ("users", "scenes"):
        raise InputError(f"intervals are over users or scenes, not {over!r}")
    scores, errors = {}, {}
    for name, given in tracks.items():
        try:
            each = [score(*pair, window=window) for pair in zip(_by_scene(given, scenes), scenes.values(), strict=True)]
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        scores[str(name)] = pooled(each)
        errors[str(name)] = pl.concat(s.errors.with_columns(scene=number) for number, s in enumerate(each))
    if len({found.points for found in scores.values()}) > 1:
        log.warning("The methods have tracks for different users: the differences are of those whom both have")
    rows = [{"method": n} | {c: getattr(s, c) for c in ("points", "tracked", *COLUMNS)} for n, s in scores.items()]
    table = pl.DataFrame(rows, schema_overrides=dict.fromkeys(COLUMNS, pl.Float64))
    return Comparison(table, _paired(errors, over), scores)


def _by_scene(given: GivenTracks | Sequence[GivenTracks], scenes: dict[str, Recording]) -> Sequence[GivenTracks]:
    if isinstance(given, list | tuple):
        if len(given) != len(scenes):
            raise InputError(f"there are {len(scenes)} scene(s), and {len(given)} sets of tracks")
        return given
    if isinstance(given, str | PathLike) and Path(given).is_dir() and not holds_result(Path(given)):
        entries = {name: [Path(given, name), Path(given, f"{name}.csv")] for name in scenes}
        found = {name: path for name, paths in entries.items() for path in paths if path.exists()}
        if missing := [name for name in scenes if found and name not in found]:
            raise InputError(f"has no tracks for the scene(s) {listing(missing)}", given)
        if found:
            return list(found.values())
    users = pl.concat(scene.truth["user"].unique() for scene in scenes.values())
    if len(twice := users.filter(users.is_duplicated())):
        raise InputError(f"several scenes have a user {min(twice)!r}, so each needs tracks of its own, named after it")
    return [resolve_tracks(given, users.to_list())] * len(scenes)  # type: ignore[arg-type]


def _paired(errors: dict[str, pl.DataFrame], over: str) -> pl.DataFrame:
    first, unit = next(iter(errors)), ["scene", "user"][: 1 + (over == "users")]
    parts = []
    for name, own in errors.items():
        ours, theirs = (
            a.join(b, ["scene", "user"], how="semi").group_by(unit).agg(**_PAIRED).sort(unit).drop(unit)
            for a, b in ((own, errors[first]), (errors[first], own))
        )
        parts.append((ours - theirs).unpivot(variable_name="metric").with_columns(method=pl.lit(name)))
    found = mean_intervals(pl.concat(parts).filter(pl.col("method") != first), ["method", "metric"])
    return found.select("method", pl.lit(first).alias("less"), pl.exclude("method")).rename({"samples": over})
