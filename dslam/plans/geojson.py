"""Plans in GeoJSON (RFC 7946), with a `kind` and a `floor` for each feature, or with OpenStreetMap's indoor tags."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.errors import ShapelyError

from dslam.errors import InputError
from dslam.files.text import read_json
from dslam.logs.competition import floor_number
from dslam.plans.floor import Role, Shape, leave_out

_WORDS: dict[Role, tuple[str, ...]] = {
    "outline": ("outline", "floor", "level", "building"),
    "corridor": ("corridor", "area", "walkway", "hall", "hallway"),
    "room": ("room", "shop"),
    "obstacle": ("obstacle", "column", "pillar", "void"),
    "wall": ("wall", "window"),
    "door": ("door", "opening", "entrance"),
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words}
_FLOOR_KEYS = ("floor", "level", "repeat_on")
_LEVEL = r"([+-]?\d{1,3}(?:\.\d*)?|-?\.\d+)"
_RANGE = re.compile(rf"{_LEVEL}(?:\s*-\s*{_LEVEL})?")
_GEOMETRIES = ("Polygon", "MultiPolygon", "LineString", "MultiLineString")


class Feature(NamedTuple):
    name: str  # for messages
    geometry: shapely.Geometry  # empty where it has none
    properties: dict[str, Any]  # with its `id`, and the keys in lower case


def read(path: Path) -> list[Shape]:
    """Features of no known kind are rooms if they are polygons, and walls if they are lines."""
    features = read_features(path)
    if any(str(feature.properties.get("indoor")) in _ROLES for feature in features):
        return tagged_shapes(features)
    shapes = [Shape(_role(feature), feature.geometry, floors_of(feature), feature.name) for feature in features]
    levels = {str(feature.properties["level_id"]) for feature in features if "level_id" in feature.properties}
    if len(levels) > 1 and all(shape.floors is None for shape in shapes):
        raise InputError("is one file of an IMDF venue, and lacks the order of its levels: give the whole folder", path)
    return shapes


def _role(feature: Feature) -> Role:
    words = (str(feature.properties.get(key)).strip().lower() for key in ("kind", "type", "category"))
    return next((_ROLES[word] for word in words if word in _ROLES), "room" if feature.geometry.area else "wall")


def tagged_role(tags: dict[str, Any], *, is_point: bool) -> Role | None:
    """By Simple Indoor Tagging. All else that a map of the area holds has none."""
    if is_point:
        return "door" if tags.keys() & {"door", "entrance"} or _ROLES.get(str(tags.get("indoor"))) == "door" else None
    is_way = tags.get("highway") == "corridor" or (tags.get("highway") == "footway" and tags.get("indoor") == "yes")
    return _ROLES.get(str(tags.get("indoor")), "corridor" if is_way else None)


def tagged_shapes(features: list[Feature]) -> list[Shape]:
    """A door without a level is on those of the shapes that have it as a corner, and any other shape on level 0."""
    shapes = [
        Shape(role, feature.geometry, floors_of(feature), feature.name)
        for feature in features
        if (role := tagged_role(feature.properties, is_point=not feature.geometry.length))
    ]
    doors = [shape for shape in shapes if shape.role == "door"]
    others = [shape for shape in shapes if shape.role != "door"]
    others = [shape._replace(floors=(0,)) if shape.floors is None else shape for shape in others]
    at_corner = defaultdict[tuple, set[int]](set)
    for shape in others if any(door.floors is None for door in doors) else ():
        for corner in shapely.get_coordinates(shape.geometry).tolist():
            at_corner[*corner].update(shape.floors or ())
    for i, door in enumerate(doors):
        if door.floors is None and (on := at_corner[*shapely.get_coordinates(door.geometry)[:1].ravel()]):
            doors[i] = door._replace(floors=tuple(on))
    # Mappers draw a level's outline for one wing, and not for the next.
    outlined = {floor for shape in others if shape.role == "outline" for floor in shape.floors or ()}
    wings = [
        shape._replace(role="outline", floors=tuple(on))
        for shape in others
        if shape.role in ("room", "corridor") and (on := outlined.intersection(shape.floors or ()))
    ]
    return others + wings + doors


def floors_of(feature: Feature, keys: tuple[str, ...] = _FLOOR_KEYS) -> tuple[int, ...] | None:
    """From values such as 2, "-1;0", "0,1", "0-3" and "B1". Half levels are no floors."""
    values = (feature.properties.get(key) for key in keys)
    texts = (re.sub(r"^(-?[0-35-9]),5$", r"\1.5", str(value)) for value in values if value not in (None, ""))
    parts = [part.strip() for text in texts for part in re.split("[;,]", text) if part.strip()]
    floors: set[int] = set()
    for part in parts:
        if match := _RANGE.fullmatch(part):
            low, high = sorted((float(match[1]), float(match[2] or match[1])))
            own = list(range(math.ceil(low), math.floor(high) + 1))
        else:
            own = [] if (number := floor_number(part)) is None else [number]
        if not own:
            leave_out(feature.name, f"has the floor {part[:40]!r}, and floors are written like 2, -1;0, 0-3 or B1")
        floors.update(own)
    return tuple(sorted(floors)) if parts else None


def read_features(path: Path) -> list[Feature]:
    """The features of a FeatureCollection, a single one or a bare geometry, without their heights."""
    content = read_json(path)
    kind = content.get("type") if isinstance(content, dict) else None
    if kind == "GeometryCollection" and isinstance(content.get("geometries"), list):
        entries: Any = [{"geometry": geometry} for geometry in content["geometries"]]
    elif kind in _GEOMETRIES:
        entries = [{"geometry": content}]
    else:
        entries = [content] if kind == "Feature" else content.get("features") if kind == "FeatureCollection" else None
    if not isinstance(entries, list):
        raise InputError('is not a plan: GeoJSON needs "type": "FeatureCollection" and a list of "features"', path)
    features = []
    for number, entry in enumerate(entries, 1):
        try:
            features.append(_feature(entry, f"feature {number}"))
        except (AttributeError, LookupError, OverflowError, TypeError, ValueError, ShapelyError) as error:
            leave_out(f"feature {number}", f"has no valid GeoJSON geometry and properties ({error})")
    return features


def _feature(entry: Any, name: str) -> Feature:
    with np.errstate(invalid="ignore"):
        geometry = shapely.geometry.shape(entry["geometry"]) if entry["geometry"] else shapely.Point()
    given = {"id": entry.get("id")} | (entry.get("properties") or {})
    given |= given["tags"] if isinstance(given.get("tags"), dict) else {}  # as some OpenStreetMap exports nest them
    if not np.isfinite(shapely.get_coordinates(geometry)).all():
        raise ValueError("a coordinate is not a finite number")
    return Feature(name, shapely.force_2d(geometry), {key.lower(): value for key, value in given.items()})
