"""The rows of the registered factors as arrays."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from dslam.events.arrays import Floats, Ints, codes
from dslam.events.walks import Walks
from dslam.model.factor import Factor
from dslam.model.params import table_factors
from dslam.recording import Recording


class FactorRows(NamedTuple):
    """Sorted by time. The peer is the user, unless the factor is between users."""

    user: Ints
    t: Floats
    peer: Ints
    columns: dict[str, Floats]  # measured and given; points are relative to the walks' centre


def _rows(kind: type[Factor], table: pl.DataFrame, walks: Walks, skipped: Counter[str]) -> FactorRows:
    names = (*kind.measured, *kind.given)
    if not table.height:
        none = np.zeros(0, np.int64)
        return FactorRows(none, np.zeros(0), none, dict.fromkeys(names, np.zeros(0)))
    user, peer = (codes(table[who], walks.names) for who in ("user", "peer" if kind.between_users else "user"))
    t = table["t"].to_numpy()
    columns = {name: table[name].to_numpy() for name in names}
    for x, y in kind.points:
        columns |= {x: columns[x] - walks.centre.real, y: columns[y] - walks.centre.imag}
    rows = np.lexsort((*columns.values(), peer, user, t))
    rows = rows[(walks.present(user, t) & walks.present(peer, t) & ((user != peer) == kind.between_users))[rows]]
    skipped[f"{kind.table} of an unknown or absent user"] += len(t) - len(rows)
    level = walks.floor(user[rows], t[rows]) == walks.floor(peer[rows], t[rows])
    skipped[f"{kind.table} across floors"] += int((~level).sum())
    rows = rows[level]
    return FactorRows(user[rows], t[rows], peer[rows], {name: values[rows] for name, values in columns.items()})


def build_factors(
    piece: Recording, walks: Walks, skipped: Counter[str], *, wanted: Callable[[str], bool], framed: bool
) -> dict[str, FactorRows]:
    """By table, those that are `wanted`. Points on the map mean nothing unless the walks are `framed` by that map."""
    found = {}
    for table, kind in table_factors().items():
        rows = getattr(piece, table)
        if not wanted(table):
            skipped[f"{table} that this method does not use"] += rows.height
            continue
        if kind.points and not framed:
            skipped[f"{table} that came after the first user had defined the frame"] += rows.height
            rows = rows.clear()
        found[table] = _rows(kind, rows, walks, skipped)
    return found
