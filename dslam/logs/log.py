"""What a reader hands back, and how that becomes one user's recording."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool

from dslam.errors import InputError
from dslam.files.bounds import measured, possible
from dslam.files.limits import LimitError
from dslam.files.order import clock_runs, in_time_order
from dslam.files.tables import without_duplicates
from dslam.geo import to_local
from dslam.recording import Recording
from dslam.schema import RAW_SENSORS, TABLES

logger = logging.getLogger(__name__)

DAMAGED = "damaged or cut-off log records"
UNKNOWN = "log records of an unknown type"
CACHED = "cached WiFi readings"
REPEATED = "repeated log records"
STALE = "stale samples from before the recording began"
STALE_SECONDS = 30.0
_SCAN_SECONDS = 0.25
_FASTEST_SPEED = 50.0  # m/s: a log may begin in a car or a train
_RUN_SECONDS = 1e7  # longer than any log


@dataclass
class Log:
    """One phone's measurements."""

    tables: dict[str, pl.DataFrame]
    """Tables of `dslam.schema.TABLES` without `user`, with null for what could not be parsed. Labels go in `truth`,
    where `lat` and `lon` may stand for `x` and `y`."""
    skipped: Counter[str] = field(default_factory=Counter)
    site: str | None = None
    """What the labels' frame belongs to. Logs of two sites cannot be tracked together."""
    floor: tuple[str, int | None] | None = None
    """The name that the log gives its floor, and the number that this was read as."""
    unread: set[str] = field(default_factory=set)
    """The sensors that it holds and that are not read, by the app's names."""
    spare: set[str] = field(default_factory=set)
    """Those that are only another form of one that is read."""
    unreadable: list[InputError] = field(default_factory=list)

    @contextmanager
    def part(self) -> Iterator[None]:
        """Around the reading of one file of an export, so that a bad one costs only itself."""
        try:
            yield
        except LimitError:
            raise
        except InputError as error:
            self.unreadable.append(error)

    def add_gravity(self, path: Path, remedy: str) -> None:
        """Make `accelerometer` of the tables `linear` and `gravity`, where the log has only those."""
        parts = {name: self.tables.pop(name) for name in ("linear", "gravity") if name in self.tables}
        if "accelerometer" in self.tables:
            self.spare.update(parts)
        elif len(parts) == 2:
            self.tables["accelerometer"] = with_gravity(**parts)
        elif "linear" in parts:
            report_no_gravity(self.tables, path, remedy)
        else:
            self.unread.update(parts)

    def recording(self, user: str, path: Path) -> Recording:
        """The good rows, in order of time. The first label is the start, and the origin if it is geographic."""
        skipped = Counter(self.skipped)
        tables = {name: _good_rows(name, table, skipped) for name, table in self.tables.items() if table.height}
        tables = {name: table for name, table in tables.items() if table.height}
        if "gps" in tables:
            tables["gps"] = kept(tables["gps"], ~_left_over(tables), STALE, skipped)
        if not tables.keys() - {"truth"}:
            if self.unreadable:
                raise self.unreadable[0]
            reasons = ", ".join(f"{count} {reason}" for reason, count in (+skipped).items())
            only = ", ".join(filter(None, [reasons, *sorted(self.unread)[:10]]))
            raise InputError("holds no readable sensor record" + (f", only {only}" if only else ""), path)
        origin = None
        if (truth := tables.get("truth")) is not None:
            if "lat" in truth.columns:
                origin = (truth["lat"][0], truth["lon"][0])
                x, y = to_local(truth["lat"], truth["lon"], origin)
                truth = truth.with_columns(x=x, y=y)
            tables |= {"truth": truth, "starts": truth.head(1)}
        named: dict[str, Any] = {name: table.with_columns(user=pl.lit(user)) for name, table in tables.items()}
        return Recording(name=user, origin=origin, skipped=dict(+skipped), **named)


def _good_rows(name: str, table: pl.DataFrame, skipped: Counter[str]) -> pl.DataFrame:
    if name == "orientation" and "w" not in table.columns:
        table = _with_scalar_part(table)
    table = measured(table, skipped)
    table = kept(table, possible(name, table, TABLES[name].optional), DAMAGED, skipped)
    interval = np.diff(table["t"].to_numpy())
    if (interval > 0).all():
        return table
    table = without_duplicates(table, skipped, REPEATED)
    if (interval >= 0).all():
        return table
    return in_time_order(table) if name in RAW_SENSORS else table.sort("t", maintain_order=True)


def _left_over(tables: dict[str, pl.DataFrame]) -> Bool[np.ndarray, " fixes"]:
    """A phone first hands over its last known position. It predates the log, or the next fixes disown it."""
    t, lat, lon, accuracy = tables["gps"].select("t", "lat", "lon", "accuracy").to_numpy().T
    same = np.logical_and.accumulate((lat == lat[0]) & (lon == lon[0]))
    last = same.sum() - 1
    later = np.flatnonzero(~same)[:3]
    distance = np.hypot(*to_local(lat[later], lon[later], (lat[0], lon[0])))
    reach = 3 * (accuracy[last] + accuracy[later]) + _FASTEST_SPEED * np.abs(t[later] - t[last])
    if len(later) > 1 and (distance > reach).all():
        return same
    begun = min((table["t"][0] for name, table in tables.items() if name != "gps"), default=-np.inf)
    return same & (t < min(begun, t[later].min(initial=np.inf)) - STALE_SECONDS)


def kept(table: pl.DataFrame, keep: Bool[np.ndarray, " rows"], reason: str, skipped: Counter[str]) -> pl.DataFrame:
    """The rows to keep. The others are counted under `reason`."""
    skipped[reason] += int((~keep).sum())
    return table if keep.all() else table.filter(keep)


def _with_scalar_part(rotation: pl.DataFrame) -> pl.DataFrame:
    """Android's rotation vector is the x, y and z of a unit quaternion whose w is not negative."""
    with np.errstate(over="ignore"):
        rest = 1 - sum(rotation[axis].to_numpy() ** 2 for axis in "xyz")
    return rotation.hstack([pl.Series("w", np.where(rest > -0.01, np.sqrt(np.maximum(rest, 0)), np.nan))])


def with_gravity(linear: pl.DataFrame, gravity: pl.DataFrame) -> pl.DataFrame:
    """Acceleration as the sensor feels it, from the two parts into which the phone split it."""
    parts = linear.drop_nulls("t"), gravity.drop_nulls()
    runs = [clock_runs(part["t"].to_numpy()) for part in parts]
    alike = runs[0].max(initial=0) == runs[1].max(initial=0)
    # A clock that jumped back gives a time twice. A part's place counts the runs too, so each pairs with its own.
    linear, gravity = (
        part.with_columns(place=pl.col("t") + pl.Series(_RUN_SECONDS * run * alike)).sort("place", maintain_order=True)
        for part, run in zip(parts, runs, strict=True)
    )
    both = linear.join_asof(gravity, on="place", strategy="nearest", tolerance=0.25, suffix="_g")
    return both.select("t", *(pl.col(axis) + pl.col(f"{axis}_g") for axis in "xyz"))


def report_no_gravity(tables: dict[str, pl.DataFrame], path: Path, remedy: str) -> None:
    """For a log whose acceleration lacks gravity: refuse it, unless its other sensors are of some use."""
    cause = f"its acceleration lacks gravity, so no steps can be found: {remedy}"
    if not any(table.height for table in tables.values()):
        raise InputError(cause, path)
    logger.warning("%s: %s", path.name, cause)


def in_scans(wifi: pl.DataFrame) -> pl.DataFrame:
    """Rows that follow each other closely are one scan, and all get the time of the first."""
    t = pl.col("t")
    first = pl.when((t.diff() > _SCAN_SECONDS).fill_null(True)).then(t).forward_fill()
    return wifi.sort("t", maintain_order=True).with_columns(t=first)
