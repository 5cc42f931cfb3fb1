"""A floor plan as a factor on each move, from three look-ups in a raster of distances.

Entering a room is paid for once, as the rise of a soft potential, so that somebody may stay inside for nothing.
A wall is found by a bound that no move can slip through: the distance to it changes no faster than one walks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Int32

from dslam.model.factor import AbstractFactor
from dslam.model.parameter import Scalar, parameter
from dslam.model.plane import Number, Vector, dot

UNIT = 0.04
"""Metres in one count of a stored distance. A distance is a signed byte, so it saturates at 5 m."""
EVERY_FLOOR = -(2**31)
"""The number of a plan's only floor, where the plan does not say which it is."""
RAREST_ENTRY = 1e-3
"""The least weight of entering a room. Surveyors never do, and a fit on their walks must not shut visitors out."""

_OPEN = 0x7F8181  # a cell that is far from any room, edge and wall

Floors = Int[Array, "*batch"]


class PlanGrid(NamedTuple):
    """A plan's rasters. Cell [f, i, j] starts at `corner + cell * (i, j)`, and packs `Distances` a byte each."""

    cells: Int32[Array, "floors nx ny"]
    floors: Int32[Array, " floors"]
    corner: Float[Array, "2"]
    cell: Float[Array, ""]


class Distances(NamedTuple):
    """Metres from a point to the parts of a plan."""

    room: Number  # how deep in a room or off the floor; negative in the open
    outside: Number  # how deep in an obstacle or beyond the outline; negative on the floor
    wall: Number  # to the nearest wall

    @staticmethod
    def of(packed: Int32[Array, "*batch"]) -> "Distances":
        """From cells of a `PlanGrid`."""
        return Distances(*(UNIT * (packed << (24 - 8 * byte) >> 24).astype(float) for byte in range(3)))


class PlanFactor(AbstractFactor):
    """What a floor plan charges for a move, as negative log weights."""

    group = "plan"

    entry: Scalar = parameter(5.0, "nats, for entering a room that has no drawn door")
    wall: Scalar = parameter(8.0, "nats, for crossing a wall or leaving the floor")
    outside: Scalar = parameter(1.0, "nats/m, off the floor")
    brushing: Scalar = parameter(0.2, "nats/m, right beside a wall")
    clearance: Scalar = parameter(0.2, "m")
    # How far a walk reaches into a drawn shape before it is half in the real one, and how gradually.
    tolerance: Scalar = parameter(0.7, "m", "real")
    softness: Scalar = parameter(0.2, "m")

    def log_likelihood(self, rows: tuple[PlanGrid, Floors], variable: tuple[Vector, Vector]) -> Number:
        """The log weight, at most 0, of a step on that floor between two points. Standing still has 0."""
        start, end = variable
        return log_move(self, rows[0].cell, look_up(*rows, waypoints(start, end)), start, end)


def look_up(grid: PlanGrid, floor: Floors, position: Vector) -> Int32[Array, "*batch"]:
    """The cell at each point. A floor that the plan lacks is open everywhere."""
    _, nx, ny = grid.cells.shape
    layer = jnp.full(jnp.shape(floor), -1)
    for index, number in enumerate(jnp.asarray(grid.floors)):
        layer = jnp.where((number == floor) | (number == EVERY_FLOOR), index, layer)
    i, j = cell_of(position, grid.corner, grid.cell, (nx, ny))
    return jnp.where(layer < 0, _OPEN, jnp.take(jnp.ravel(grid.cells), (layer * nx + i) * ny + j, mode="clip"))


def cell_of(position: Vector, corner: Vector, cell: Number, shape: tuple[int, int]) -> list[Int[Array, "*batch"]]:
    """The two indices of each point in a raster, whose rim stands for all beyond it."""
    return [
        jnp.clip((position[..., axis] - corner[axis]) / cell, 0, size - 1).astype(jnp.int32)
        for axis, size in enumerate(shape)
    ]


def distances(grid: PlanGrid, floor: Floors, position: Vector) -> Distances:
    return Distances.of(look_up(grid, floor, position))


def waypoints(start: Vector, end: Vector) -> Float[Array, "3 *batch 2"]:
    """Where a move is looked up."""
    return jnp.stack(jnp.broadcast_arrays(start, (start + end) / 2, end))


def log_move(params: PlanFactor, cell: Number, found: Int32[Array, "3 *batch"], start: Vector, end: Vector) -> Number:
    """The log weight of a move, from the cells that were `found` at its `waypoints`, whose side is `cell`.

    A move of several steps still meets every wall, but may also be charged for one within a quarter of its length.
    """
    way = jax.lax.stop_gradient(end - start)  # the raster is flat within a cell
    length = jnp.sqrt(dot(way, way))
    before, middle, after = map(Distances.of, found)
    entering = jax.nn.relu(_potential(params, after) - _potential(params, before))
    least_clearance = (middle.wall + jnp.minimum(before.wall, after.wall) - length / 2) / 2
    blocked = (least_clearance < cell / 2**0.5) & (length > 0)  # a cell's distance is that of its centre
    # People keep away from walls and shop fronts, and do not stay off the floor.
    edge = jnp.minimum(jnp.abs(after.room), after.wall)
    per_metre = params.brushing * jnp.exp(-edge / params.clearance) + params.outside * _within(params, after.outside)
    return -entering - params.wall * blocked - length * per_metre


def log_prior(params: PlanFactor, grid: PlanGrid, floor: Floors, position: Vector) -> Number:
    """The log weight, at most 0, of first finding somebody at `position`: what it costs to get there from the open."""
    return -_potential(params, distances(grid, floor, position))


def _within(params: PlanFactor, depth: Number) -> Number:
    """How surely a point so deep in a drawn shape is in the real one."""
    return jax.nn.sigmoid((depth - params.tolerance) / params.softness)


def _potential(params: PlanFactor, at: Distances) -> Number:
    entry = -jnp.log(RAREST_ENTRY + (1 - RAREST_ENTRY) * jnp.exp(-params.entry))
    return entry * _within(params, at.room) + params.wall * _within(params, at.outside)
