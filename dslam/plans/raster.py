"""Geometry to the distance fields of `dslam.model.plan`."""

from collections.abc import Mapping

import numpy as np
import scipy
import shapely
from jaxtyping import Float, Int32
from shapely import Geometry

from dslam.model.plan import EVERY_FLOOR, UNIT, PlanGrid
from dslam.plans.floor import Floor, joined

_FINEST_METRES = 0.1
_MOST_CELLS = 4_000_000  # on a floor; beyond it the cells double in size
_BLOCK = 256  # sides are multiples of this, so that similar plans share a compiled program
_REACH = 127 * UNIT

Centres = Float[np.ndarray, "2 nx ny"]
Field = Float[np.ndarray, "nx ny"]


def rasterise(floors: Mapping[int | None, Floor], bounds: tuple[float, float, float, float]) -> PlanGrid:
    """One grid for all floors, as NumPy arrays. Its rim lies beyond `bounds`, and stands for all that is further."""
    corner = np.array(bounds[:2]) - _REACH
    extent = np.subtract(bounds[2:], bounds[:2]) + 2 * _REACH
    cell = _FINEST_METRES
    while np.prod(extent / cell) > _MOST_CELLS:
        cell *= 2
    shape = np.ceil(extent / cell).astype(int)
    centres = corner[:, None, None] + cell * (np.indices(shape.tolist()) + 0.5)
    padding = [(0, -size % _BLOCK) for size in shape]
    cells = np.stack([np.pad(_packed(floor, centres, cell), padding, mode="edge") for floor in floors.values()])
    numbers = np.array([EVERY_FLOOR if number is None else number for number in floors], np.int32)
    return PlanGrid._make([cells, numbers, corner, np.asarray(cell)])


def _packed(floor: Floor, centres: Centres, cell: float) -> Int32[np.ndarray, "nx ny"]:
    whole = shapely.box(*centres[:, 0, 0] - 2 * _REACH, *centres[:, -1, -1] + 2 * _REACH)
    outline = whole if floor.outline.is_empty or floor.has_entrance else shapely.union_all(floor.outline.geoms)
    ground = outline.difference(shapely.union_all(floor.obstacles.geoms))
    hall = ground.difference(joined(floor.rooms.geoms))
    depths = [_depth_beyond(area, centres, cell) for area in (hall, ground)]
    packed = np.zeros(centres.shape[1:], np.int32)
    for byte, metres in enumerate([*depths, _distance(floor.walls, centres, cell, floor.doors)]):
        packed |= (np.rint(metres / UNIT).astype(np.int32) & 0xFF) << 8 * byte
    return packed


def _depth_beyond(area: Geometry, centres: Centres, cell: float) -> Field:
    """The signed distance to an area's edge, negative within it."""
    if area.is_empty:
        return np.full(centres.shape[1:], _REACH)
    shapely.prepare(area)
    distance = _distance(area.boundary, centres, cell)
    # Testing a point is slow, and one test settles a whole patch that no edge comes near.
    patches, count = scipy.ndimage.label(distance > cell)
    member = np.zeros(count + 1, int)
    member[patches.ravel()] = np.arange(patches.size)
    inside = shapely.contains_xy(area, *centres.reshape(2, -1)[:, member])[patches]
    inside[patches == 0] = shapely.contains_xy(area, *centres[:, patches == 0])
    return np.where(inside, -distance, distance)


def _distance(lines: Geometry, centres: Centres, cell: float, doors: Geometry | None = None) -> Field:
    """From each centre to a true point of the lines, in the nearest cell that they cross.

    A wall blocks as far as a cell's diagonal, so coarse cells would close the `doors`, unless those are widened.
    """
    shape = centres.shape[1:]
    parts = shapely.get_parts(lines)
    parts = parts[shapely.length(parts) > 0]  # a sliver that was rounded or moved to one point makes GEOS fail
    points = shapely.get_coordinates(shapely.segmentize(parts, cell / 4))
    if doors is not None and (widening := 2**0.5 * (cell - 2 * _FINEST_METRES)) > 0:
        jambs = scipy.spatial.KDTree(shapely.get_coordinates(doors))
        points = points[np.isinf(jambs.query(points, distance_upper_bound=widening)[0])]
    index = np.rint((points - centres[:, 0, 0]) / cell).astype(int)
    on_grid = ((index >= 0) & (index < shape)).all(1)
    if not on_grid.any():
        return np.full(shape, _REACH)
    points = points[on_grid]
    i, j = index[on_grid].T
    order = np.argsort(-np.hypot(*(points.T - centres[:, i, j])))  # the point nearest to a centre is written last
    seeds = np.full(shape, -1, np.int32)
    seeds[i[order], j[order]] = order
    nearest = seeds[tuple(scipy.ndimage.distance_transform_edt(seeds < 0, return_distances=False, return_indices=True))]
    dx = centres[0] - points[:, 0][nearest]
    dy = centres[1] - points[:, 1][nearest]
    return np.minimum(np.sqrt(dx * dx + dy * dy), _REACH)
