"""The Indoor Mapping Data Format (OGC 20-094): levels, units and openings, each kind in a GeoJSON file of its own."""

from pathlib import Path

from dslam.errors import InputError
from dslam.files.text import in_any_case
from dslam.plans.floor import Role, Shape, leave_out
from dslam.plans.geojson import floors_of, read_features

LEVELS = "level.geojson"
PARTS = ("unit.geojson", "opening.geojson")
_OPEN = ("walkway", "walkway.island", "unenclosedarea", "lobby", "platform", "footbridge", "parking", "road")
_SLOPING = ("ramp", "steps", "escalator", "movingwalkway")
_SOLID = ("column", "structure", "opentobelow", "brick", "concrete", "drywall", "glass", "wood", "vegetation")
_UNITS: dict[str, Role] = {**dict.fromkeys(_OPEN + _SLOPING, "corridor"), **dict.fromkeys(_SOLID, "obstacle")}


def read(path: Path) -> list[Shape]:
    """Given the file of the levels, whose `ordinal` is the floor. A unit of any other category is a room."""
    shapes = []
    floors = {}
    for level in read_features(path):
        if not (ordinal := floors_of(level, ("ordinal",))):
            raise InputError(f'{level.name} needs an "ordinal" that is a whole number', path)
        floors[str(level.properties["id"])] = ordinal
        shapes.append(Shape("outline", level.geometry, ordinal, f"{level.name} of {LEVELS}"))
    units, openings = (in_any_case(path.with_name(name)) for name in PARTS)
    for file in (units, openings) if openings.exists() else (units,):
        for feature in read_features(file):
            if (on := floors.get(str(feature.properties.get("level_id")))) is None:
                leave_out(f"{feature.name} of {file.name}", f'has a "level_id" that is not in {LEVELS}')
                continue
            role = _UNITS.get(str(feature.properties.get("category")), "room") if file == units else "door"
            shapes.append(Shape(role, feature.geometry, on, f"{feature.name} of {file.name}"))
    return shapes
