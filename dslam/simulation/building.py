"""A floor with a grid of corridors, anchors along them, rooms between them, and random routes through it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dslam.errors import InputError
from dslam.events.arrays import Floats, Ints, Points
from dslam.model.anchors import SightingFactor
from dslam.simulation.scenario import Scenario

_BLOCK_SIDE = 14.0  # metres between corridors
_LANE_OFFSET = 0.3  # metres by which people miss the middle of a junction
HALF_CORRIDOR = 1.5  # metres from a corridor's middle to its walls
_VISIT_LENGTH = (10.0, 40.0)  # metres that are walked in a room
_KIND_SHARES = np.array([0.04, 0.35, 0.12, 0.08, 0.08, 0.08, 0.17, 0.08])  # how common each of `KINDS` is


class SideRoom(NamedTuple):
    """A rectangle from `low` to `high`, which is entered from `front`, a point in the middle of a corridor."""

    low: complex
    high: complex
    front: complex

    @property
    def door(self) -> complex:
        return complex(self.front.real, np.clip(self.front.imag, self.low.imag, self.high.imag))


class Building(NamedTuple):
    size: complex  # width + i depth
    junctions: Points
    neighbours: dict[int, list[int]]
    anchors: Points
    kinds: Ints
    anchors_between: dict[tuple[int, int], list[int]]  # from one junction to the next, in the order of passing
    detected_as: Floats  # [true kind, detected kind], cumulative chances
    sighting_noise: Floats  # by detected kind
    rooms: dict[tuple[int, int], list[SideRoom]]  # by the junctions at their corridor's ends, the lower number first


class Route(NamedTuple):
    """A line through `points`, on which each sighting is a point."""

    points: Points
    distance: Floats  # along the line, by point
    sighted_at: Floats  # along the line, by sighting
    sighted_kind: Ints


def complex_normal(rng: Generator, *shape: int) -> Points:
    """Offsets with a standard deviation of 1 on each axis."""
    return rng.standard_normal((*shape, 2)) @ np.array([1, 1j])


def _corridor_lines(side: float, rng: Generator) -> Floats:
    blocks = max(round(side / _BLOCK_SIDE), 1)
    return (np.pad(rng.uniform(-0.2, 0.2, blocks - 1), 1) + np.arange(blocks + 1)).astype(float) * side / blocks


def build(scenario: Scenario, params: SightingFactor, rng: Generator) -> Building:
    depth = np.sqrt(scenario.area / 2)
    grid = _corridor_lines(2 * depth, rng)[:, None] + 1j * _corridor_lines(depth, rng)
    index = np.arange(grid.size).reshape(grid.shape)
    junctions = grid.ravel()
    a = np.append(index[:-1], index[:, :-1])
    b = np.append(index[1:], index[:, 1:])
    neighbours = defaultdict(list)
    for here, there in zip(np.append(a, b).tolist(), np.append(b, a).tolist(), strict=True):
        neighbours[here].append(there)

    # The corridors are laid end to end in a random order, and each anchor gets an equal stretch of them.
    order = rng.permutation(len(a))
    place = (np.arange(scenario.anchors) + rng.uniform(0.15, 0.85, scenario.anchors)) * len(a) / (scenario.anchors or 1)
    a, b = np.array([a, b])[:, order[place.astype(int)]]
    anchors = junctions[a] + (0.1 + 0.8 * (place % 1)) * (junctions[b] - junctions[a])
    between = defaultdict(list)
    for anchor, (here, there) in enumerate(zip(a.tolist(), b.tolist(), strict=True)):
        between[here, there].append(anchor)
        between[there, here].insert(0, anchor)

    # The model holds p(true | detected), and Bayes' rule turns it round.
    joint = _KIND_SHARES * np.asarray(params.confusion, float).T
    kinds = rng.choice(len(joint), scenario.anchors, p=joint.sum(1) / joint.sum())
    detected_as = joint.cumsum(1) / np.maximum(joint.sum(1, keepdims=True), 1e-30)
    noise = np.asarray(params.noise, float)
    rooms = _rooms(junctions, index)
    if scenario.room_share and not rooms:
        raise InputError(f"an area of {scenario.area:g} m² is too small for rooms, so room_share must be 0")
    size = complex(2 * depth, depth)
    return Building(size, junctions, neighbours, anchors, kinds, between, detected_as, noise, rooms)


def _rooms(junctions: Points, index: Ints) -> dict[tuple[int, int], list[SideRoom]]:
    """Two in each block: the western one opens to the south, and the eastern one to the north."""
    rooms = defaultdict(list)
    rows = index.shape[1]
    for corner in index[:-1, :-1].ravel().tolist():
        south, north = junctions[corner], junctions[corner + rows + 1]
        low = south + HALF_CORRIDOR * (1 + 1j)
        high = north - HALF_CORRIDOR * (1 + 1j)
        if (high - low).imag >= 2 * HALF_CORRIDOR:
            half = (high - low).real / 2
            rooms[corner, corner + rows].append(SideRoom(low, high - half, complex(low.real + half / 2, south.imag)))
            eastern = SideRoom(low + half, high, complex(high.real - half / 2, north.imag))
            rooms[corner + 1, corner + rows + 1].append(eastern)
    return dict(rooms)


def _visit(room: SideRoom, length: float, rng: Generator) -> list[complex]:
    """In at the door, to and fro for about `length` metres, and out again."""
    stops = [room.door + (room.door - room.front) / HALF_CORRIDOR]
    size = room.high - room.low
    while np.abs(np.diff([*stops, stops[0]])).sum() < length:
        stops.append(room.low + complex(*rng.uniform(0.2, 0.8, 2) * (size.real, size.imag)))
    return [room.front, *stops, stops[0], room.front]


def draw_route(building: Building, length: float, scenario: Scenario, rng: Generator) -> Route:
    """At least `length` metres of corridor, with a random choice at each junction and no turning back.

    The route goes out of its way to pass each sighted anchor at an offset drawn from the model's sighting noise.
    """
    here = int(rng.integers(len(building.junctions)))
    before = -1
    lane = min(_LANE_OFFSET, building.size.imag / 20)
    stops = [building.junctions[here] + lane * complex(*rng.standard_normal(2))]
    passed = [-1]
    covered = 0.0
    owed = 0.0  # metres by which the walk in rooms is behind its share
    while covered <= length:
        onward = [junction for junction in building.neighbours[here] if junction != before]
        before = here
        here = onward[int(rng.random() * len(onward))]
        end = building.junctions[here] + lane * complex(*rng.standard_normal(2))
        covered += abs(end - stops[-1])
        owed += scenario.room_share * abs(end - stops[-1])
        on_the_way = building.anchors_between.get((before, here), [])
        places = list(building.anchors[on_the_way])
        beside = building.rooms.get((min(before, here), max(before, here)))
        due = owed / (1 - scenario.room_share)
        if beside and due > 0 and due > (stay := rng.uniform(*_VISIT_LENGTH)) / 2:
            visit = _visit(beside[rng.integers(len(beside))], max(stay, due), rng)
            at = sum(abs(place - stops[-1]) < abs(visit[0] - stops[-1]) for place in places)
            places[at:at] = visit
            on_the_way = [*on_the_way[:at], *[-1] * len(visit), *on_the_way[at:]]
            walked = np.abs(np.diff(visit)).sum()
            covered += walked
            owed = owed + scenario.room_share * walked - (walked - 2 * HALF_CORRIDOR)
        stops += [*places, end]
        passed += [*on_the_way, -1]

    anchor = np.array(passed)
    keep = (anchor < 0) | (rng.random(len(anchor)) < scenario.detection)
    points = np.array(stops)[keep]
    anchor = anchor[keep]
    rows = np.flatnonzero(anchor >= 0)
    kind = (rng.random((len(rows), 1)) > building.detected_as[building.kinds[anchor[rows]], :-1]).sum(1)
    points[rows] += building.sighting_noise[kind] * complex_normal(rng, len(rows))
    distance = np.append(0, np.abs(np.diff(points)).cumsum())
    return Route(points, distance, distance[rows], kind)
