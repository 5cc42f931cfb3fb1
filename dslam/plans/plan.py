"""A floor plan in memory, whatever format it came from, and the file in which a site keeps it."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from dslam.errors import InputError
from dslam.files.atomic import write_file
from dslam.files.text import read_versioned
from dslam.geo import Origin, to_geographic, to_local
from dslam.model.plan import PlanGrid
from dslam.plans.floor import Floor
from dslam.plans.raster import rasterise

FORMAT = "dslam-plan"
VERSION = 1
FILE_NAME = "plan.json"
Points = Float[np.ndarray, "n 2"]


@dataclass(frozen=True, eq=False)
class Plan:
    """Floors by their number, in metres. A single floor with the number None stands for whichever is walked."""

    floors: Mapping[int | None, Floor] = field(repr=False)
    origin: Origin | None = None
    """Latitude and longitude of x = y = 0, where the plan is georeferenced."""
    bearing: float | None = None
    """Degrees, clockwise, from north to its +y. None is 0, unless the walks clearly say otherwise."""
    scale: float = 1.0
    """Metres in a unit of the drawing. Starts, labels and results are in those units, and `floors` in metres."""

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north, over all floors."""
        return tuple(shapely.total_bounds([part for floor in self.floors.values() for part in floor]).tolist())

    def floor(self, number: int | None) -> Floor | None:
        return self.floors.get(number, self.floors.get(None))

    def grid(self, centre: Any = (0.0, 0.0)) -> PlanGrid:
        """The rasters for `dslam.model.plan`, for positions that are measured from `centre`. They are made once."""
        return self._grid._replace(corner=self._grid.corner - np.asarray(centre, float))

    @cached_property
    def _grid(self) -> PlanGrid:
        return rasterise(self.floors, self.bounds)

    def transformed(self, move: Callable[[Points], Points]) -> "Plan":
        """The plan with every point moved, as in `plan.transformed(lambda xy: 0.3048 * xy)`."""
        return replace(self, floors={number: floor.transformed(move) for number, floor in self.floors.items()})

    def in_units(self, scale: float) -> "Plan":
        """The same drawing, if a unit of it is so many metres."""
        if scale == self.scale:
            return self
        return replace(self.transformed(lambda xy: xy * scale / self.scale), scale=scale)

    def tied_to(self, origin: Origin | None) -> "Plan":
        """The plan in the frame of a recording. Unless both are georeferenced, their frames are taken to be one."""
        if (own := self.origin) is None or origin is None or tuple(origin) == own:
            return self
        moved = self.transformed(lambda xy: np.column_stack(to_local(*to_geographic(xy[:, 0], xy[:, 1], own), origin)))
        return replace(moved, origin=origin)

    def drawing(self) -> list[dict[str, Any]]:
        """Each floor's number and parts as plain lists. A polygon is a list of rings, and a line one of [x, y]."""
        return [{"floor": number} | floor.coordinates() for number, floor in self.floors.items()]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write `plan.json` into a folder, such as a site's."""
        content = {"format": FORMAT, "format_version": VERSION, "origin": self.origin, "floors": self.drawing()}
        content |= {"bearing": self.bearing, "scale": self.scale}
        write_file(Path(folder) / FILE_NAME, json.dumps(content, separators=(",", ":")) + "\n")

    @staticmethod
    def load(source: str | PathLike[str]) -> "Plan":
        """Read what `save` wrote, given the folder or the file."""
        path = Path(source) / FILE_NAME if Path(source).is_dir() else Path(source)
        content = read_versioned(path, "plan", VERSION)
        with suppress(LookupError, TypeError, ValueError, shapely.errors.ShapelyError):
            given = {entry["floor"]: Floor.from_coordinates(entry) for entry in content["floors"]}
            floors = {None if number is None else int(number): floor for number, floor in given.items()}
            origin = None
            if content["origin"]:
                latitude, longitude = map(float, content["origin"])
                origin = latitude, longitude
            bearing = None if content.get("bearing") is None else float(content["bearing"])
            plan = Plan(floors, origin, bearing, float(content.get("scale", 1)))
            if np.isfinite([*plan.bounds, plan.bearing or 0, plan.scale]).all() and plan.scale > 0:
                return plan
        raise InputError("its floors or origin are not as dslam writes them", path)
