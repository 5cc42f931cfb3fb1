"""The geometry of one floor, and how the shapes that a format draws become it."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import shapely.affinity
from shapely import Geometry, MultiLineString, MultiPolygon

Role = Literal["outline", "corridor", "room", "obstacle", "wall", "door"]
DOOR_WIDTH = 1.2
"""Metres: no door is narrower, or the raster would close it."""
_SEAM = 0.3  # m: shapes that come this close are meant to touch
_CORRIDOR_REACH = 3.0  # m to either side of one that is drawn as a line: its width is not known, and rooms have walls
_POLYGON = shapely.GeometryType.POLYGON
_LINE = shapely.GeometryType.LINESTRING


class Shape(NamedTuple):
    """What a reader finds."""

    role: Role
    geometry: Geometry
    floors: tuple[int, ...] | None = None  # None for all
    name: str = "a shape"  # for messages


LEFT_OUT = ContextVar[list[str]]("left out")
"""The objects of the plan that is being read which do not count, each with its cause. One odd object spoils no plan."""


def leave_out(name: str, cause: str) -> None:
    LEFT_OUT.get().append(f"{name} {cause}")


class Floor(NamedTuple):
    """One floor, in metres. Any part may be empty."""

    outline: MultiPolygon  # where empty, the floor has no end
    obstacles: MultiPolygon
    rooms: MultiPolygon  # those with no drawn door, which are entered anywhere; the others are just their walls
    walls: MultiLineString  # with gaps at the doors
    doors: MultiLineString

    @property
    def has_entrance(self) -> bool:
        return bool(shapely.dwithin(self.doors, self.outline.boundary, 0.01))

    def transformed(self, move: Callable[[np.ndarray], np.ndarray]) -> "Floor":
        return Floor(*(shapely.transform(part, move) for part in self))

    def coordinates(self) -> dict[str, list[Any]]:
        """Each part as the coordinates of a GeoJSON multi-geometry, to the millimetre."""
        rounded = self.transformed(lambda xy: xy.round(3))
        return {name: json.loads(shapely.to_geojson(part))["coordinates"] for name, part in rounded._asdict().items()}

    @staticmethod
    def from_coordinates(parts: Mapping[str, Any]) -> "Floor":
        """The reverse of `coordinates`."""
        areas = ([shapely.Polygon(rings[0], rings[1:]) for rings in parts[name]] for name in Floor._fields[:3])
        outline, obstacles, rooms = (_polygons(map(shapely.make_valid, polygons)) for polygons in areas)
        return Floor(outline, obstacles, rooms, MultiLineString(parts["walls"]), MultiLineString(parts["doors"]))


def assemble(shapes: Iterable[tuple[Role, Geometry]]) -> Floor:
    """Build walls around rooms, and open them at the doors."""
    drawn: dict[str, list[Geometry]] = {role: [] for role in get_args(Role)}
    for role, shape in shapes:
        enclosed = shape if role in ("wall", "door") or shape.area else shapely.build_area(shape)
        drawn[role].append(shapely.make_valid(shape if enclosed.is_empty else enclosed))
    _widen_corridors(drawn)
    _clear_doors(drawn)
    rooms = shapely.get_parts(_polygons(drawn["room"]))
    outline = list(_polygons(drawn["outline"]).geoms)
    if not outline and len(rooms) and not drawn["corridor"]:  # a room that holds all the others is the floor itself
        largest = rooms[shapely.area(rooms).argmax()]
        if shapely.covers(largest.buffer(_SEAM), rooms).all():
            rooms = rooms[rooms != largest]
            outline = [largest]
    if not outline and drawn["corridor"]:
        outline = [*rooms, *_polygons(drawn["corridor"]).geoms]

    each_gap, edges = np.array([_gap(door) for door in drawn["door"]], object), shapely.boundary(rooms)
    room, gap = shapely.STRtree(each_gap).query(edges, "intersects")
    opened = np.bincount(room, shapely.length(shapely.intersection(edges[room], each_gap[gap])), len(rooms))
    has_door, gaps = opened > DOOR_WIDTH - _SEAM, shapely.union_all(each_gap)
    # Only the front of a doorless room is open: not the sides that it shares with its neighbours.
    fronts = _lines(edges[~has_door])
    partitions = fronts if fronts.is_empty else fronts.intersection(joined(rooms).buffer(-2 * _SEAM))
    solid = _polygons(drawn["wall"] + drawn["obstacle"])
    lines = _lines(drawn["wall"] + drawn["obstacle"] + drawn["room"])
    # With a door in it, the outline is a wall like any other, and there is ground beyond it.
    shell = joined(outline)
    entrances = [shell.boundary] if not shell.is_empty and shell.boundary.intersects(gaps) else []
    closed = shapely.union_all([*shapely.boundary([*rooms[has_door], solid]), partitions, lines, *entrances])
    areas = [shell], [shapely.union_all(_polygons(drawn["obstacle"]).geoms)], rooms[~has_door]
    return Floor._make([*map(_polygons, areas), _lines([closed.difference(gaps)]), _lines([closed.intersection(gaps)])])


def _widen_corridors(drawn: dict[str, list[Geometry]]) -> None:
    """A line that runs through a drawn area is a route, and adds nothing."""
    if len(lines := shapely.get_parts(_lines(drawn["corridor"]))):
        areas = shapely.union_all(_polygons(drawn["corridor"] + drawn["outline"]).geoms)
        shapely.prepare(areas)
        bare = lines[~shapely.intersects(areas, shapely.line_interpolate_point(lines, 0.5, normalized=True))]
        widened = list(shapely.buffer(bare, _CORRIDOR_REACH, cap_style="square", join_style="mitre"))
        drawn["corridor"] += widened
        drawn["outline"] += widened if _polygons(drawn["outline"]).area else []


def _clear_doors(drawn: dict[str, list[Geometry]]) -> None:
    """People pass through a door, whatever obstacle is drawn over it."""
    middles, obstacles = shapely.centroid(np.array(drawn["door"], object)), drawn["obstacle"]
    for door, i in shapely.STRtree(obstacles).query(middles, "intersects").T if len(middles) and obstacles else ():
        depth = middles[door].distance(_polygons([obstacles[i]]).boundary) if obstacles[i].area else 0
        obstacles[i] = obstacles[i].difference(middles[door].buffer(depth + DOOR_WIDTH / 2))


def joined(polygons: Iterable[Geometry]) -> Geometry:
    """The union, without the slivers that a drawing leaves between neighbours."""
    grown = shapely.buffer(np.array(list(polygons), object), _SEAM, join_style="mitre")
    return shapely.union_all(grown).buffer(-_SEAM, join_style="mitre")


def _gap(door: Geometry) -> Geometry:
    """What a door takes out of the walls. It need not lie exactly on them."""
    if not door.length:
        return door.buffer(DOOR_WIDTH / 2, quad_segs=6)
    wider = max(DOOR_WIDTH / door.length, 1)
    return shapely.affinity.scale(door, wider, wider).buffer(_SEAM, cap_style="flat")


def _simple(shapes: Iterable[Geometry], kind: int) -> list[Geometry]:
    parts = shapely.get_parts(shapely.get_parts(np.array(list(shapes), object)))  # a collection may hold multi-parts
    return list(parts[(shapely.get_type_id(parts) == kind) & ~shapely.is_empty(parts)])


def _polygons(shapes: Iterable[Geometry]) -> MultiPolygon:
    return MultiPolygon(_simple(shapes, _POLYGON))


def _lines(shapes: Iterable[Geometry]) -> MultiLineString:
    return MultiLineString(_simple(shapes, _LINE))
