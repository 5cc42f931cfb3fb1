"""The floor plan of a simulated building."""

from typing import Any

import numpy as np
import shapely

from dslam.events.arrays import xy
from dslam.plans import Plan
from dslam.plans.floor import DOOR_WIDTH, Floor
from dslam.simulation.building import HALF_CORRIDOR, SideRoom, build
from dslam.simulation.scenes import checked_scenario, default_truth


def simulate_plan(seed: int = 0, **options: Any) -> Plan:
    """The plan of the scene that `simulate` gives for the same seed and options.

    Each block between corridors holds an office with a door and, as in a mall's plan, a shop whose door is not drawn.
    """
    scenario = checked_scenario(seed, options)
    building = build(scenario, default_truth().anchors, np.random.default_rng(seed).spawn(1)[0])
    rooms = [room for beside in building.rooms.values() for room in beside]
    offices = [room for room in rooms if room.front.imag < room.low.imag]
    shops = [_box(room.low, room.high) for room in rooms if room.front.imag > room.low.imag]
    margin = HALF_CORRIDOR * (1 + 1j)
    areas = map(shapely.MultiPolygon, ([_box(-margin, building.size + margin)], [], shops))
    walls = [_walls(office) for office in offices]
    doors = [wall[[0, -1]] for wall in walls]
    return Plan({0: Floor._make([*areas, shapely.MultiLineString(walls), shapely.MultiLineString(doors)])})


def _box(low: complex, high: complex) -> shapely.Polygon:
    return shapely.box(low.real, low.imag, high.real, high.imag)


def _walls(office: SideRoom) -> np.ndarray:
    """From one side of the door round to the other."""
    low, high, _ = office
    corners = [low, complex(low.real, high.imag), high, complex(high.real, low.imag)]
    return xy(np.array([office.door - DOOR_WIDTH / 2, *corners, office.door + DOOR_WIDTH / 2]))
