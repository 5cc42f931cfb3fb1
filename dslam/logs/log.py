"""What a reader hands back, and how that becomes one user's recording."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from dslam.errors import InputError
from dslam.files.bounds import NO_RSS, possible
from dslam.geo import to_local
from dslam.recording import Recording
from dslam.schema import TABLES

logger = logging.getLogger(__name__)

DAMAGED = "damaged or cut-off log records"
UNKNOWN = "log records of an unknown type"
CACHED = "cached WiFi readings"
REPEATED = "repeated log records"
_SCAN_SECONDS = 0.25


@dataclass
class Log:
    """One phone's measurements."""

    tables: dict[str, pl.DataFrame]
    """Tables of `dslam.schema.TABLES` without `user`, with null for what could not be parsed. Labels go in `truth`,
    where `lat` and `lon` may stand for `x` and `y`."""
    skipped: Counter[str] = field(default_factory=Counter)
    site: str | None = None
    """What the labels' frame belongs to. Logs of two sites cannot be tracked together."""

    def recording(self, user: str, path: Path) -> Recording:
        """The good rows, in order of time. The first label is the start, and the origin if it is geographic."""
        skipped = Counter(self.skipped)
        tables = {name: _good_rows(name, table, skipped) for name, table in self.tables.items() if table.height}
        tables = {name: table for name, table in tables.items() if table.height}
        if not tables.keys() - {"truth"}:
            raise InputError("holds no readable sensor record", path)
        origin = None
        if (truth := tables.get("truth")) is not None:
            if "lat" in truth.columns:
                origin = (truth["lat"][0], truth["lon"][0])
                x, y = to_local(truth["lat"], truth["lon"], origin)
                truth = truth.with_columns(x=x, y=y)
            tables |= {"truth": truth, "starts": truth.head(1)}
        named = {name: table.select(pl.lit(user).alias("user"), pl.all()) for name, table in tables.items()}
        return Recording(origin=origin, skipped=dict(+skipped)).replace(**named)


def _good_rows(name: str, table: pl.DataFrame, skipped: Counter[str]) -> pl.DataFrame:
    def keep(rows: pl.DataFrame, reason: str) -> pl.DataFrame:
        skipped[reason] += table.height - rows.height
        return rows

    if "rssi" in table.columns:
        table = keep(table.filter(pl.col("rssi").ne_missing(127)), NO_RSS)
    table = keep(table.filter(possible(name, table, TABLES[name].optional)), DAMAGED)
    t = table["t"].to_numpy()
    if (t[1:] > t[:-1]).all():
        return table
    return keep(table.unique(maintain_order=True), REPEATED).sort("t", maintain_order=True)


def split_fields(data: bytes, separator: str, count: int) -> pl.DataFrame:
    """The first `count` fields of each line as text, in columns "0", "1", ...; null where a line has fewer."""
    if not data.endswith(b"\n"):
        # The last field may be cut short. Without it, its record is whole only if the field is not needed.
        data = data[: max(data.rfind(separator.encode()), data.rfind(b"\n")) + 1] + b"\n"
    header = separator.join(map(str, range(count))).encode() + b"\n"
    return pl.read_csv(
        header + data,
        separator=separator,
        quote_char=None,
        infer_schema=False,
        truncate_ragged_lines=True,
        encoding="utf8-lossy",
    )


def number(column: int | str | pl.Expr) -> pl.Expr:
    """A text field as a number; null where it is none."""
    text = column if isinstance(column, pl.Expr) else pl.col(str(column))
    return text.cast(pl.Float64, strict=False)


def with_scalar_part(rotation: pl.DataFrame) -> pl.DataFrame:
    """Android's rotation vector is the x, y and z of a unit quaternion whose w is not negative."""
    rest = 1 - pl.col("x") ** 2 - pl.col("y") ** 2 - pl.col("z") ** 2
    return rotation.with_columns(w=pl.when(rest > -0.01).then(rest.clip(0).sqrt()))


def with_gravity(linear: pl.DataFrame, gravity: pl.DataFrame) -> pl.DataFrame:
    """Acceleration as the sensor feels it, from the two parts into which the phone split it."""
    gravity = gravity.drop_nulls().sort("t")
    both = linear.drop_nulls("t").sort("t").join_asof(gravity, on="t", strategy="nearest", tolerance=0.25, suffix="_g")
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
