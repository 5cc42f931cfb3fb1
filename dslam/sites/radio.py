"""Where on a site's radio map a scan may have been made. The map is worked out tile by tile, as scans ask for it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from dslam.events.arrays import Floats, Ints, Points, stack, take, xy
from dslam.model import radio_map
from dslam.model.radio_map import Field, Mapped, RadioMap, Terms
from dslam.sites.reference import Found, References

REACH = 25.0
"""Metres from a mapped scan, beyond which a place counts as unmapped."""
PLACES = 12
_TILE, _MARGIN = 96.0, 30.0  # metres: its side, and how far around it scans count
_FINE = 8.0  # metres from a mapped scan, beyond which the map is so smooth that cells are twice as wide
_CELLS = 3000  # that a floor has, unless they would be under 0.7 or over 2.5 m
_MOST_POOLS = 900
_LOUDEST_STRANGER = 30.0  # dB: a transmitter that the site lacks may be new, and so must not decide much
_UNMAPPED_EVERY = 6  # cells
_DRAWS = 144
_BATCH = 64


def pooled(known: References, names: NDArray[np.uint32], centre: complex, most: int) -> Mapped:
    """In at most so many squares. It has a last transmitter for all others than `names`, which nobody has heard."""
    side = 1.0
    while len((squares := np.unique(np.round(known.position / side), return_inverse=True))[0]) > most:
        side *= 1.25
    count = np.bincount(pool := squares[1])
    mean = scipy.sparse.csr_array((1 / count[pool], (np.arange(len(pool)), pool)), dtype="f4")
    heard, level, _ = readings(known.values, known.names, names)
    columns = xy((known.position - centre) @ mean), count, known.variance @ mean
    fields = (np.pad((each.T @ mean).toarray()[:-1], ((0, 1), (0, 0))) for each in (heard, level))
    return Mapped._make(column.astype("f4") for column in (*columns, *fields))


def readings(values: NDArray[np.float32], named: NDArray[np.uint32], names: NDArray[np.uint32]) -> list[Any]:
    """For `radio_map.log_likelihood`, with a column for each of the sorted `names`, and one for all others."""
    heard = values > 0
    column = np.searchsorted(names, named[heard])
    column[np.append(names, 0)[column] != named[heard]] = len(names)
    rows, shape = np.append(0, np.cumsum(heard.sum(1))), (len(values), len(names) + 1)
    return [scipy.sparse.csr_array((values[heard] ** power, column, rows), shape) for power in range(3)]


class Cells(NamedTuple):
    position: Points
    floor: Ints
    side: Floats
    apart: Floats  # metres to the nearest mapped scan
    variance: Floats  # of the mappers' positions there


class Tile:
    """A square of one floor."""

    def __init__(self, model: RadioMap, known: References, corner: complex, side: float) -> None:
        count = round(_TILE / side)
        ticks = (np.arange(count) + 0.5) * _TILE / count
        position = (corner + ticks[:, None] + 1j * ticks).ravel()
        apart, nearest = scipy.spatial.KDTree(xy(known.position)).query(xy(position), [1, 2, 3])
        variance = np.nanmean(np.append(known.variance, np.nan)[nearest], 1)
        apart = apart[:, 0]
        width = np.where(apart < _FINE, 1, 2)
        kept = (apart < REACH) & (np.indices((count, count)).reshape(2, -1) % width == 0).all(0)
        floor = np.full(len(position), known.floor[0])
        self.cells = take(Cells(position, floor, width * _TILE / count, apart, variance), kept)
        self.names = np.unique(known.names[known.values > 0])
        self._model, self._known, self._corner = model, known, corner

    @cached_property
    def _terms(self) -> Terms:
        mapped = pooled(self._known, self.names, self._corner, _MOST_POOLS)
        field = radio_map.interpolate(self._model, mapped, xy(self.cells.position - self._corner).astype("f4"))
        others = radio_map.unmapped(self._model, Field._make(each[..., ::_UNMAPPED_EVERY] for each in field))
        return radio_map.terms(self._model, Field._make(map(np.hstack, zip(field, others, strict=True))))

    def log_weights(self, values: NDArray[np.float32], names: NDArray[np.uint32]) -> tuple[Floats, Floats]:
        """The scans' likelihood times the area: of each cell, and of all unmapped places that are like them."""
        found = radio_map.log_likelihood(self._model, self._terms, *readings(values, names, self.names))
        area = self.cells.side**2
        real, others = np.split(found, [len(area)], 1)
        stood_for = area[::_UNMAPPED_EVERY] * area.sum() / area[::_UNMAPPED_EVERY].sum()
        return real + np.log(area), scipy.special.logsumexp(others + np.log(stood_for), 1)


def tamed(values: NDArray[np.float32], is_known: NDArray[np.bool_]) -> NDArray[np.float32]:
    return np.where(is_known, values, np.minimum(values, _LOUDEST_STRANGER))


class RadioIndex:
    """The radio map of one source."""

    def __init__(self, known: References, model: RadioMap) -> None:
        self.tiles: list[Tile] = []
        self._names = np.unique(known.names[known.values > 0])
        for floor in np.unique(known.floor):
            here = take(known, known.floor == floor)
            area = len(np.unique(np.round(here.position / 20))) * 20**2
            side = np.clip(np.sqrt(area / _CELLS), 0.7, 2.5)
            origin = complex(*xy(here.position).min(0).round() - REACH - 1)
            around = xy(here.position[:, None] - origin + REACH * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]))
            for corner in origin + _TILE * np.unique(np.floor(around / _TILE) @ [1, 1j]):
                near = np.abs(xy(here.position - corner) - _TILE / 2).max(1) < _TILE / 2 + _MARGIN
                if len((tile := Tile(model, take(here, near), corner, side)).cells.side):
                    self.tiles.append(tile)
        listed = [np.append(np.isin(self._names, tile.names), False) for tile in self.tiles]
        self._listed = scipy.sparse.csr_array(np.transpose(listed), dtype="f4")

    def search(self, values: NDArray[np.float32], names: NDArray[np.uint32], nearness: float = 12.0) -> Found:
        """Each scan's posterior as a few kernels. The prior keeps to within about `nearness` metres of mapped scans."""
        found = Found.none(len(values), PLACES, 1)
        if not self.tiles:
            return found
        values = tamed(values, np.isin(names, self._names))
        shared = (readings(values, names, self._names)[1] @ self._listed).toarray()
        asks = (shared > 0) & (shared >= shared.max(1, keepdims=True) / 2)
        answered = np.flatnonzero(asks.any(1))
        for rows in (answered[first : first + _BATCH] for first in range(0, len(answered), _BATCH)):
            cells, weights, elsewhere = [], [], np.full(len(rows), -np.inf)
            for number in np.flatnonzero(asks[rows].any(0)):
                tile, own = self.tiles[number], asks[rows, number]
                cells.append(tile.cells)
                weights.append(np.full((len(rows), len(tile.cells.side)), -np.inf))
                weights[-1][own], others = tile.log_weights(values[rows[own]], names[rows[own]])
                elsewhere[own] = np.logaddexp(elsewhere[own], others)
            log_weight, every = np.hstack(weights), stack(*cells)
            log_odds = scipy.special.logsumexp(log_weight, 1) - elsewhere
            log_weight -= 2 * np.log1p((every.apart / nearness) ** 2)
            for column, part in zip(found, _clustered(every, log_weight, log_odds), strict=True):
                column[rows] = part
        return found


def _clustered(cells: Cells, log_weight: Floats, log_odds: Floats) -> Found:
    """Weighted k-means on cells that are drawn by the root of their weight, so that weak hypotheses get some."""
    root = np.exp((log_weight - log_weight.max(1, keepdims=True)) / 2)
    marks = (np.arange(_DRAWS) + 0.5) / _DRAWS
    index = np.array([np.searchsorted(total, marks * total[-1]) for total in np.cumsum(root, 1)])
    drawn, weight = take(cells, index[:, None]), np.take_along_axis(root, index, 1)[:, None]
    first = take(cells, index[:, _DRAWS // PLACES // 2 :: _DRAWS // PLACES, None])
    centre, level = first.position, drawn.floor == first.floor
    for _ in range(4):
        nearest = np.where(level, np.abs(drawn.position - centre), np.inf).argmin(1, keepdims=True)
        share = weight * level * (nearest == np.arange(PLACES)[:, None])
        mass = share.sum(2, keepdims=True)
        share /= mass + 1e-30
        centre = np.where(mass > 0, (share * drawn.position).sum(2, keepdims=True), centre)
    spread = (share * (np.abs(drawn.position - centre) ** 2 / 2 + drawn.side**2 / 12)).sum(2)
    score = log_odds[:, None, None] + np.log(mass / mass.sum(1, keepdims=True) + 1e-30)
    variance, apart = ((share * each).sum(2) for each in (drawn.variance, drawn.apart))
    return Found(mass[..., 0] > 0, centre[..., 0], first.floor[..., 0], variance, spread, apart, score)
