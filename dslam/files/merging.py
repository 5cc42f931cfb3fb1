"""Several recordings as one, in one frame."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence

import polars as pl

from dslam.errors import InputError
from dslam.files.tables import without_duplicates
from dslam.geo import Origin, to_geographic, to_local
from dslam.recording import Recording
from dslam.schema import COVARIANCE, TABLES

logger = logging.getLogger(__name__)


def merge(parts: Sequence[Recording], name: str, *, apart: bool = False) -> Recording:
    """`apart` promises that no two parts have a user in common, which spares the search for repeated rows."""
    origin = _shared_origin(parts)
    skipped = sum((Counter(part.skipped) for part in parts), Counter[str]())
    tables = {}
    for table in TABLES:
        if pieces := [table_in_frame(part, table, origin) for part in parts if getattr(part, table).height]:
            tables[table] = pl.concat(pieces, how="diagonal", rechunk=False)
            if not apart and _may_overlap(pieces):
                tables[table] = without_duplicates(tables[table], skipped)
    if "starts" in tables and (twice := tables["starts"].filter(pl.col("user").is_duplicated())).height:
        cause = f"user {twice['user'][0]!r} has two different starts"
        raise InputError(f"{cause}: inputs that are tracked together need distinct user ids")
    plans = {part.floor_plan for part in parts if part.floor_plan}
    suited = {part.parameters for part in parts if part.parameters or part.steps.height or part.accelerometer.height}
    return Recording(
        name=name,
        origin=origin,
        floor_plan=plans.pop() if len(plans) == 1 else None,
        from_phones=any(part.from_phones for part in parts),
        parameters=suited.pop() if len(suited) == 1 else "",
        skipped=dict(+skipped),
    ).replace(**tables)


def _shared_origin(parts: Sequence[Recording]) -> Origin | None:
    """That of the earliest start, so that nothing recorded later can move the frame."""
    started = [part for part in parts if part.starts.height]
    if geographic := [part for part in started if part.origin]:
        if len(geographic) < len(started):
            logger.warning("Only some inputs are georeferenced: the others' x and y are taken to share their origin")
        return min(geographic, key=lambda part: part.starts.select("t", "user").sort("t", "user").row(0)).origin
    # Starts in a frame of their own say nothing of the globe, whatever a map beside them says.
    placed = [part for part in parts if part.origin and (not started or part.tables().keys() - {"anchors"})]
    return min(placed, key=lambda part: part.tables().keys() <= {"anchors"}).origin if placed else None


def table_in_frame(part: Recording, name: str, origin: Origin | None) -> pl.DataFrame:
    """The table with its points about another origin. Where either is not georeferenced, the frames are one."""
    table = getattr(part, name)
    if origin is None or part.origin in (None, origin) or table.is_empty():
        return table
    for x, y in TABLES[name].points:
        moved = to_local(*to_geographic(table[x], table[y], part.origin), origin)
        table = table.with_columns(map(pl.Series, (x, y), moved))
    return table


def _may_overlap(pieces: list[pl.DataFrame]) -> bool:
    if len(pieces) == 1 or "user" not in pieces[0].columns:
        return len(pieces) > 1
    users = pl.concat([piece["user"].unique() for piece in pieces])
    return users.n_unique() < users.len()


def scaled(table: pl.DataFrame, points: Iterable[tuple[str, str]], ratio: float) -> pl.DataFrame:
    """The table with these points, and their covariances, in another unit."""
    squares = [name for name in COVARIANCE if name in table.columns]
    return table.with_columns(pl.col(squares) * ratio**2, *(pl.col(point) * ratio for point in points))
