"""Walks that lie far apart, brought near enough for float32, and back.

A filter holds positions relative to one centre, which 5,000 km away are good to half a metre. So a user who starts far
from all others gets a region of their own, which is moved to a place of a grid around that centre.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from dslam.events.arrays import Points
from dslam.schema import LABELS, TABLES

REACH = 15e3
"""Metres from a region's middle within which a start belongs to it."""
_GRID = sorted((complex(*at) for at in itertools.product(range(-8, 9), repeat=2)), key=abs)


@dataclass
class Regions:
    middles: list[list[float]] = field(default_factory=list)  # the centre first

    def folded(self, tables: Mapping[str, pl.DataFrame], centre: complex, known: set[str]) -> dict[str, pl.DataFrame]:
        """Those of the tables that change. Only the first point of a user who is not `known` can found a region."""
        self.middles = self.middles or [[centre.real, centre.imag]]
        placing = {name: rows for name, rows in tables.items() if TABLES[name].points and name not in LABELS}
        seen = set(known)
        for name in sorted(placing, key=lambda name: name != "starts"):
            points = placing[name].select(TABLES[name].points[0]).to_numpy() @ [1, 1j]
            users = placing[name].get_column("user", default=[None] * len(points))
            for row in np.flatnonzero(np.abs(points - centre) > REACH).tolist():
                is_far = users[row] not in seen and np.abs(self._true - points[row]).min() > REACH
                if is_far and len(self.middles) < len(_GRID):
                    self.middles.append([round(points[row].real), round(points[row].imag)])
                seen.add(users[row])
        return {name: _moved(rows, TABLES[name].points, self._true, self._near) for name, rows in placing.items()}

    def unfolded(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table of a result."""
        return _moved(table, [("x", "y")], self._near, self._true) if self.middles else table

    @property
    def _true(self) -> Points:
        return np.array(self.middles) @ [1, 1j]

    @property
    def _near(self) -> Points:
        return self._true[0] + 2 * REACH * np.array(_GRID[: len(self.middles)])


def _moved(table: pl.DataFrame, points: list | tuple, these: Points, those: Points) -> pl.DataFrame:
    for x, y in points if len(these) > 1 else ():
        given = table[x, y].to_numpy() @ [1, 1j]
        moved = given + (those - these)[np.abs(given[:, None] - these).argmin(1)]
        table = table.with_columns(pl.Series(x, moved.real), pl.Series(y, moved.imag))
    return table
