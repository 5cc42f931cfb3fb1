"""Mall floors of the Indoor Location Competition 2.0: an outline, then shops, scaled by a second file."""

from pathlib import Path

import numpy as np
import shapely

from dslam.errors import InputError
from dslam.files.text import in_any_case
from dslam.logs.competition import PLAN_INFO, floor_number, floor_size
from dslam.plans.floor import Shape
from dslam.plans.geojson import read_features

MAP = "geojson_map.json"


def read(path: Path) -> list[Shape]:
    """Each floor has its own frame, as its waypoints do: the outline's bounding box, from its south-west corner."""
    features = read_features(path)
    if not features or features[0].name != "feature 1" or not features[0].geometry.area:
        raise InputError("its first feature must be the floor's outline, as a polygon", path)
    low, high = np.reshape(features[0].geometry.bounds, (2, 2))
    scale = floor_size(in_any_case(path.with_name(PLAN_INFO))) / (high - low)
    outline, *shops = shapely.transform([feature.geometry for feature in features], lambda xy: (xy - low) * scale)
    names = features[0].properties.get("floor"), features[0].properties.get("name"), path.resolve().parent.name
    floors = next(((number,) for name in names if (number := floor_number(str(name))) is not None), None)
    return [Shape("outline", outline, floors), *(Shape("room", shop, floors) for shop in shops)]
