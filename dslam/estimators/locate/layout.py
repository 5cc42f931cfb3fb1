"""What `locate` runs on: a grid of ticks and slots, and tables of what happened. Row 0 of a table is no event."""

import zlib
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from dslam.estimators.layout import Events, Sizes, Sizing, assemble
from dslam.events.arrays import Floats, Ints, Points, bucket, ranks, run_starts, scatter, xy
from dslam.events.scene import Scene
from dslam.events.slots import share_slots
from dslam.events.ticks import TICK, path_at_end, tick_of
from dslam.model.params import table_factors
from dslam.model.plan import PlanGrid
from dslam.model.radio import RANGES, SOURCES, Reading
from dslam.model.site import Lookalikes, TrafficGrid
from dslam.settings import Settings

MOST_SIGHTINGS, MOST_MEETINGS, MOST_ROWS = 2, 4, 2
"""For a user in one tick: sightings, the nearest peers, and a factor's latest rows. So the cost of a tick is fixed."""
_FEWEST_ROWS = 4096  # of a table: padding costs nothing, and each new shape a compilation
_LANES = 8  # slots that users who never meet are spread over


class Turns(NamedTuple):
    """One user's tick, in a grid [ticks, slots]. Users who are never there at once share a slot."""

    active: Bool[Array, "*grid"]
    floor: Int[Array, "*grid"]  # at its end, by the start, the changes and the fixes
    is_told: Bool[Array, "*grid"]  # whether a fix names that floor now
    climb: Int[Array, "*grid"]
    matches: dict[int, Int[Array, "*grid"]]  # by source; these four are rows of their `Tables`
    sightings: Int[Array, "*grid most"]
    meetings: Int[Array, "*grid most"]
    factors: dict[str, Int[Array, "*grid most"]]


Back = Float[Array, "rows 2"]
"""The raw path from an event to the end of its tick."""


class TurnSightings(NamedTuple):
    back: Back
    kind: Int[Array, " rows"]
    signature: Float[Array, "rows size"]


class Sides(NamedTuple):
    """Where the two users of some rows were. A row between two users comes once from each side."""

    back: Back
    peer: Int[Array, " rows"]  # a slot
    peer_ahead: Float[Array, "rows 2"]  # the peer's raw path since the tick began
    is_own: Bool[Array, " rows"]  # or else it is the peer's row


class Meetings(NamedTuple):
    sides: Sides
    source: Int[Array, " rows"]
    rows: Reading


class Ground(NamedTuple):
    """The site's rasters."""

    plan: PlanGrid | None
    traffic: TrafficGrid | None


class Tables(NamedTuple):
    """What the turns refer to."""

    seed: UInt32[Array, "ticks slots"]  # from the user's name and the tick, so that no layout changes a draw
    matches: dict[int, tuple[Back, Lookalikes]]
    sightings: TurnSightings
    meetings: Meetings
    factors: dict[str, tuple[Sides, dict[str, Float[Array, " rows"]]]]


class Grid:
    """The (user, tick) in which anything happens, and the cell of each. A live tracker gives the slots, by user."""

    def __init__(self, scene: Scene, sized: Sizing, slot: Ints | None) -> None:
        self.live = slot is not None
        user, t = scene.events()
        self.walks, self._keys = scene.walks, np.unique(user + 1j * tick_of(t))
        self.user, self.tick = self._keys.real.astype(int), self._keys.imag.astype(int)
        self.first = run_starts(self.user)
        together = len(scene.encounters.t) or any((rows.user != rows.peer).any() for rows in scene.factors.values())
        if slot is None and not together:  # nobody waits for anybody, so the walks lie end to end
            before = np.flatnonzero(self.first)[self.user]
            self.slot = before * min(_LANES, len(self.walks.names)) // len(before)
            self.row = ranks(self.slot)
        else:
            self.row = np.unique(self.tick, return_inverse=True)[1]
            slot = share_slots(self.row[self.first], self.row[np.roll(self.first, -1)]) if slot is None else slot
            self.slot = slot[self.user]
        self.count = int(self.row.max()) + 1
        needed = Sizes(int(self.slot.max()) + 1, rows=len(self.walks.t), ticks=self.count)
        least = Sizes() if self.live else Sizes(rows=_FEWEST_ROWS, ticks=32)
        self.sizes = sized(Sizes(*map(max, needed, least)))
        self.shape = self.sizes.ticks, self.sizes.users
        self.begin, self.end = (self._last_row(self.tick + later) for later in (0, 1))
        """The rows of the walks at which each cell begins and ends."""

    def _last_row(self, tick: Ints) -> Ints:
        before = self.walks.row(self.user, np.nextafter(tick * TICK, -np.inf))
        return np.maximum(before, np.flatnonzero(self.walks.is_head)[self.user])

    def cell(self, user: Ints, t: Floats) -> Ints:
        return np.minimum(np.searchsorted(self._keys, user + 1j * tick_of(t)), len(self._keys) - 1)

    def back(self, user: Ints, t: Floats, path: Points | None = None) -> Floats:
        """The raw path to the end of the tick, from `path` or from where the user was at `t`."""
        return xy(path_at_end(self.walks, user, tick_of(t)) - (self.walks.at(user, t) if path is None else path))

    def pairs(self, user: Ints, t: Floats, peer: Ints, peer_t: Floats, sides: int) -> tuple[Sides, Ints, Ints]:
        """Rows from the user's side, and with two `sides` from the peer's as well; the cells of both."""
        count = sides * len(t)
        user, peer = np.append(user, peer)[:count], np.append(peer, user)[:count]
        t, peer_t = np.append(t, peer_t)[:count], np.append(peer_t, t)[:count]
        other = self.cell(peer, t)
        ahead = xy(self.walks.at(peer, peer_t) - self.walks.path[self.begin[other]])
        columns: Any = self.back(user, t), self.slot[other], ahead, np.arange(count) < count // sides
        return Sides(*columns), self.cell(user, t), other

    def dense(self, values: np.ndarray) -> Any:
        """From a value for each cell to [ticks, slots]."""
        return scatter(self.shape, (self.row, self.slot), values)

    def table(self, table: Any, cell: Ints, rows: Ints, most: int) -> tuple[Any, Any]:
        """The first `most` of these rows in each cell, as a padded table and as indices [ticks, slots, most] to it."""
        rows = rows[np.argsort(cell[rows], kind="stable")]
        rows = rows[ranks(cell[rows]) < most]
        at = self.row[cell[rows]], self.slot[cell[rows]], ranks(cell[rows])
        size = len(rows) + 1
        size = most * self.shape[1] + 1 if self.live else bucket(size, _FEWEST_ROWS)
        table = jax.tree.map(lambda column: scatter((size,), (np.arange(len(rows)) + 1,), column[rows]), table)
        return table, scatter((*self.shape, most), at, np.arange(len(rows)) + 1)


def _matches(scene: Scene, grid: Grid, source: int) -> tuple[Any, Any]:
    found = scene.candidates[source]
    places = found.places._replace(position=xy(found.places.position - scene.walks.centre))
    rows = grid.back(found.user, found.t, found.path), Lookalikes._make([found.moved, *places])
    table, index = grid.table(rows, grid.cell(found.user, found.t), np.arange(len(found.t)), 1)
    return table, index[..., 0]


def _meetings(scene: Scene, grid: Grid) -> tuple[Meetings, Any]:
    """A pair's readings in one tick share their shadowing, so one counts: a range first, and the user's own first."""
    met = scene.encounters
    sides, cell, other = grid.pairs(met.user, met.t, met.peer, met.peer_t, 2)
    source, *columns = (np.tile(getattr(met, name), 2) for name in ("source", *Reading._fields))
    preference = (source != RANGES) * (1 + source)
    rows = np.lexsort((preference, other, cell))
    rows = rows[run_starts(cell[rows], other[rows])]
    rows = rows[np.lexsort((np.where(preference, -columns[0], columns[0])[rows], preference[rows]))]
    # Only the loudest count, so each has passed a higher cut-off: the first reading that is left out.
    by_cell = rows[np.argsort(cell[rows], kind="stable")]
    out = by_cell[(ranks(cell[by_cell]) == MOST_MEETINGS) & (source[by_cell] != RANGES)]
    raised = np.full((len(grid.user), len(SOURCES)), -np.inf)
    raised[cell[out], source[out]] = columns[0][out]
    columns[1] = np.maximum(columns[1], raised[cell, source])
    most = MOST_MEETINGS * bool(grid.live or len(met.t))
    return grid.table(Meetings._make([sides, source, Reading._make(columns)]), cell, rows, most)


def _sightings(scene: Scene, grid: Grid) -> tuple[TurnSightings, Any]:
    seen = scene.sightings
    table = TurnSightings._make([grid.back(seen.user, seen.t), seen.kind, seen.signature])
    most = MOST_SIGHTINGS * bool(len(scene.known.kind))
    return grid.table(table, grid.cell(seen.user, seen.t), np.arange(len(seen.t)), most)


def _factor(scene: Scene, grid: Grid, name: str) -> tuple[Any, Any]:
    rows = scene.factors[name]
    count = 1 + table_factors()[name].between_users
    sides, cell, _ = grid.pairs(rows.user, rows.t, rows.peer, rows.t, count)
    columns = {column: np.tile(values, count) for column, values in rows.columns.items()}
    return grid.table((sides, columns), cell, np.argsort(-np.tile(rows.t, count), kind="stable"), MOST_ROWS)


@lru_cache(maxsize=2)
def _ground(site: Any, centre: complex) -> Ground:
    """It stays on the device, as a tracker passes it at every tick."""
    plan = site and site.plan
    traffic = site and site.traffic_grid
    shift = np.array([centre.real, centre.imag])
    return jax.device_put(
        Ground(plan and plan.grid(shift), traffic and traffic._replace(corner=traffic.corner - shift))
    )


def lay_out(scene: Scene, settings: Settings, sized: Sizing, slots: Ints | None, closing: int) -> Events:
    """See `Filter.lay_out`. A stream gives one tick at a time, and its shapes follow from the slots alone."""
    grid = Grid(scene, sized, slots)
    walks, user = scene.walks, grid.user
    matches = {source: _matches(scene, grid, source) for source in sorted(scene.candidates)}
    factors = {name: _factor(scene, grid, name) for name, rows in scene.factors.items() if grid.live or len(rows.t)}
    parts = matches, _sightings(scene, grid), _meetings(scene, grid), factors
    tables, indices = (
        [{k: v[i] for k, v in p.items()} if isinstance(p, dict) else p[i] for p in parts] for i in (0, 1)
    )

    floor = walks.floor(user, np.nextafter((grid.tick + 1) * TICK, -np.inf))
    climb = floor - np.where(grid.first, walks.start_floor[user], np.roll(floor, 1))
    fixed, when = scene.floor_fixes
    is_told = np.isin(user + 1j * grid.tick, fixed + 1j * tick_of(when))
    turns = Turns._make([*map(grid.dense, (user >= 0, floor, is_told, climb)), *indices])
    names = np.array([zlib.crc32(name.encode()) for name in walks.names], np.int64)
    seed = (names[user] + 0x9E3779B1 * (grid.tick % 2**31)).astype(np.uint32)

    cell = grid.cell(walks.user, walks.when)
    middle = (walks.walked[grid.begin[cell]] + walks.walked[grid.end[cell]]) / 2
    half = (walks.walked - np.abs(walks.length) / 2 > middle + 1e-6).astype(int)
    return assemble(scene, grid.sizes, grid.count, grid.row[cell], grid.slot[cell], turns, half=half)._replace(
        known=scene.known.padded(bucket(len(scene.known.kind), 128)),
        fixed=Tables._make([grid.dense(seed), *tables]),
        rasters=_ground(scene.site, walks.centre),
    )
