"""A piece's raw tables as arrays by user, without the rows that no sensor can have given."""

import zlib
from collections import Counter, defaultdict

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from dslam.recording import Recording
from dslam.schema import RAW_SENSORS, TABLES

Samples = dict[str, Float[np.ndarray, "_ _"]]
"""By table: rows of (t, values...) in order of time."""

SOURCES = (*RAW_SENSORS, "wifi")
INERTIAL = ("accelerometer", "gyroscope", "magnetometer", "orientation")
# The least and the greatest length of a sample: m/s², rad/s, µT, and of a quaternion.
_LENGTHS = {"accelerometer": (1e-6, 400), "gyroscope": (0, 100), "magnetometer": (1e-6, 1e4), "orientation": (0.5, 2)}


def no_samples() -> Samples:
    return {name: np.empty((0, len(TABLES[name].dtypes) - 1)) for name in SOURCES}


def samples_by_user(piece: Recording, skipped: Counter[str]) -> dict[str, Samples]:
    users: dict[str, Samples] = defaultdict(dict)
    for name in SOURCES:
        table = getattr(piece, name)
        if not table.height:
            continue
        if name == "wifi":
            checksums = {ap: float(zlib.crc32(ap.encode())) for ap in table["ap"].drop_nulls().unique()}
            ap = pl.col("ap").replace_strict(checksums, default=None, return_dtype=pl.Float64)
            table = table.with_columns(ap, pl.col("age").fill_null(0.0))
        rows = table.drop("user").to_numpy()
        possible = _possible(name, rows)
        if name != "wifi":  # its rows go on to the estimator, which does its own counting
            skipped[f"impossible {name} samples"] += int((~possible).sum())
        for user, index in rows_by_user(table).items():
            own = rows[index[possible[index]]]
            if name in INERTIAL:
                own = own[np.argsort(own[:, 0], kind="stable")]  # only their order dates the samples of a burst
            elif not (np.diff(own[:, 0]) > 0).all():
                own = own[np.lexsort(own.T[::-1])]  # by every column, so that the order of the rows cannot matter
            if len(own):
                users[user][name] = own
    return users


def rows_by_user(table: pl.DataFrame) -> dict[str, Int[np.ndarray, " _"]]:
    """The numbers of each user's rows, in order."""
    groups = table.select("user").with_row_index().group_by("user").agg("index")
    ends = groups["index"].list.len().to_numpy().cumsum()
    return dict(zip(groups["user"], np.split(groups["index"].explode().to_numpy(), ends[:-1]), strict=True))


def _possible(name: str, rows: Float[np.ndarray, "n _"]) -> Bool[np.ndarray, " n"]:
    """A sensor that has not woken yet reports zeros, and a receiver without a fix a negative accuracy."""
    possible = np.isfinite(rows).all(axis=1)
    if name in _LENGTHS:
        least, most = _LENGTHS[name]
        with np.errstate(over="ignore"):
            length = np.linalg.norm(rows[:, 1:], axis=1)
        return possible & (length >= least) & (length <= most)
    if name == "barometer":
        return possible & (rows[:, 1] > 300) & (rows[:, 1] < 1200)
    if name == "gps":
        return possible & (np.abs(rows[:, 1]) <= 90) & (np.abs(rows[:, 2]) <= 180) & (rows[:, 3] > 0)
    return possible
