"""Sightings and known anchors as arrays."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.events.arrays import Floats, Ints, bucket, codes, pad, take
from dslam.events.walks import Walks
from dslam.schema import SIGNATURE_SIZE

KNOWN_SIGMA = 0.1
"""Metres, for a known anchor that comes with no uncertainty."""


class Sightings(NamedTuple):
    """Sorted by time."""

    user: Ints
    t: Floats
    kind: Ints
    floor: Ints
    signature: Floats  # [sightings, SIGNATURE_SIZE], zero where there is no number


class KnownAnchors(NamedTuple):
    position: Floats  # [anchors, 2], relative to the walks' centre
    cov: Floats  # [anchors, 2, 2]
    kind: Ints
    floor: Ints
    signature: Floats
    sightings: Ints  # in the runs that mapped them

    def padded(self, size: int | None = None) -> "KnownAnchors":
        """Lengthened to `size`, or else to one of few sizes. Padding has the kind -1."""
        size = (len(self.kind) and bucket(len(self.kind))) if size is None else size
        return KnownAnchors(*(pad(column, size) for column in self))._replace(kind=pad(self.kind, size, -1))


def parse_signatures(column: pl.Series) -> Floats:
    """[rows, SIGNATURE_SIZE], with zero where there is no number."""
    numbers = np.zeros((column.len(), SIGNATURE_SIZE))
    for row, text in enumerate(column.to_list()):
        if text is None:
            continue
        try:
            values = np.array(text.split(), float)
            numbers[row, : len(values)] = np.asarray_chkfinite(values)
        except ValueError:
            cause = f"the signature {text!r} is not up to {SIGNATURE_SIZE} numbers with spaces between"
            raise InputError(cause) from None
        numbers[row, : len(values)][values == 0] = 1e-9  # zero is kept for "no number"
    return numbers


def format_signature(numbers: Floats) -> str | None:
    """The text that `parse_signatures` reads."""
    given = numbers[: np.flatnonzero(numbers).max(initial=-1) + 1]
    return " ".join(f"{number:.5g}" for number in given) or None


def all_kinds(kinds: list[str], *tables: pl.DataFrame) -> list[str]:
    """`kinds`, followed by the other kinds that the tables name."""
    return kinds + sorted({kind for table in tables for kind in table["kind"].to_list()} - set(kinds))


def build_sightings(table: pl.DataFrame, walks: Walks, kinds: list[str], skipped: Counter[str]) -> Sightings:
    """Those by users who have joined. The others are counted."""
    rows, user, t = walks.covered(table)
    skipped["sightings by an unknown or absent user"] += table.height - len(rows)
    kind = codes(table["kind"], kinds)[rows]
    found = Sightings(user, t, kind, walks.floor(user, t), parse_signatures(table["signature"])[rows])
    return take(found, np.lexsort((kind, user, t)))


def build_known(table: pl.DataFrame, walks: Walks, kinds: list[str]) -> KnownAnchors:
    """From an `anchors` table, with defaults for what it leaves out."""

    def column(name: str, default: Floats | float) -> Floats:
        values = table[name].to_numpy().astype(float)
        return np.where(np.isnan(values), default, values)

    variance = column("sigma", KNOWN_SIGMA) ** 2
    xx = column("var_x", variance) + 1e-6
    yy = column("var_y", variance) + 1e-6
    cross = column("cov_xy", 0.0)
    cross = np.clip(cross, -0.999 * np.sqrt(xx * yy), 0.999 * np.sqrt(xx * yy))  # a file's digits are rounded
    return KnownAnchors(
        np.stack([column("x", 0.0) - walks.centre.real, column("y", 0.0) - walks.centre.imag], -1),
        np.stack([xx, cross, cross, yy], -1).reshape(-1, 2, 2),
        codes(table["kind"], kinds),
        column("floor", 0.0).astype(np.int64),
        parse_signatures(table["signature"]),
        column("sightings", 0.0).astype(np.int64),
    )
