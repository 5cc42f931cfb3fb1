"""A floor with a grid of corridors, anchors along them, and random routes through it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dslam.events.arrays import Floats, Ints, Points
from dslam.model.params import AnchorParams
from dslam.simulation.scenario import Scenario

_BLOCK_SIDE = 14.0  # metres between corridors
_LANE = 0.3  # metres by which people miss the middle of a junction
_DETECTED = np.array([0.04, 0.35, 0.12, 0.08, 0.08, 0.08, 0.17, 0.08])  # how common each of `KINDS` is


class Building(NamedTuple):
    size: complex  # width + i depth
    junctions: Points
    neighbours: dict[int, list[int]]
    anchors: Points
    kinds: Ints
    anchors_between: dict[tuple[int, int], list[int]]  # from one junction to the next, in the order of passing
    detected_as: Floats  # [true kind, detected kind], cumulative chances
    sighting_noise: Floats  # by detected kind


class Route(NamedTuple):
    """A line through `points`, on which each sighting is a point."""

    points: Points
    distance: Floats  # along the line, by point
    sighted_at: Floats  # along the line, by sighting
    sighted_kind: Ints

    def at(self, distance: Floats) -> Points:
        return np.interp(distance, self.distance, self.points)


def complex_normal(rng: Generator, *shape: int) -> Points:
    """Offsets with a standard deviation of 1 on each axis."""
    return rng.standard_normal((*shape, 2)) @ np.array([1, 1j])


def _corridor_lines(side: float, rng: Generator) -> Floats:
    blocks = max(round(side / _BLOCK_SIDE), 1)
    return (np.pad(rng.uniform(-0.2, 0.2, blocks - 1), 1) + np.arange(blocks + 1)).astype(float) * side / blocks


def build(scenario: Scenario, params: AnchorParams, rng: Generator) -> Building:
    depth = np.sqrt(scenario.area / 2)
    grid = _corridor_lines(2 * depth, rng)[:, None] + 1j * _corridor_lines(depth, rng)
    index, junctions = np.arange(grid.size).reshape(grid.shape), grid.ravel()
    a, b = np.append(index[:-1], index[:, :-1]), np.append(index[1:], index[:, 1:])
    neighbours = defaultdict(list)
    for here, there in zip(np.append(a, b).tolist(), np.append(b, a).tolist(), strict=True):
        neighbours[here].append(there)

    # The corridors are laid end to end in a random order, and each anchor gets an equal stretch of them.
    order = rng.permutation(len(a))
    place = (np.arange(scenario.anchors) + rng.uniform(0.15, 0.85, scenario.anchors)) * len(a) / (scenario.anchors or 1)
    a, b = a[order[place.astype(int)]], b[order[place.astype(int)]]
    anchors = junctions[a] + (0.1 + 0.8 * (place % 1)) * (junctions[b] - junctions[a])
    between: dict[tuple[int, int], list[int]] = {}
    for anchor, (here, there) in enumerate(zip(a.tolist(), b.tolist(), strict=True)):
        between.setdefault((here, there), []).append(anchor)
        between.setdefault((there, here), []).insert(0, anchor)

    # The model holds p(true | detected), and Bayes' rule turns it round.
    joint = _DETECTED * np.asarray(params.confusion, float).T
    kinds = rng.choice(len(joint), scenario.anchors, p=joint.sum(1) / joint.sum())
    detected_as = joint.cumsum(1) / np.maximum(joint.sum(1, keepdims=True), 1e-30)
    noise = np.asarray(params.noise, float)
    return Building(complex(2 * depth, depth), junctions, neighbours, anchors, kinds, between, detected_as, noise)


def draw_route(building: Building, length: float, detection: float, rng: Generator) -> Route:
    """At least `length` metres of corridor, with a random choice at each junction and no turning back.

    The route goes out of its way to pass each sighted anchor at an offset drawn from the model's sighting noise.
    """
    here, before = int(rng.integers(len(building.junctions))), -1
    lane = min(_LANE, building.size.imag / 20)
    stops, passed, covered = [building.junctions[here] + lane * complex(*rng.standard_normal(2))], [-1], 0.0
    while covered <= length:
        onward = [junction for junction in building.neighbours[here] if junction != before]
        before, here = here, onward[int(rng.random() * len(onward))]
        end = building.junctions[here] + lane * complex(*rng.standard_normal(2))
        covered += abs(end - stops[-1])
        on_the_way = building.anchors_between.get((before, here), [])
        stops += [*building.anchors[on_the_way], end]
        passed += [*on_the_way, -1]

    anchor = np.array(passed)
    keep = (anchor < 0) | (rng.random(len(anchor)) < detection)
    points, anchor = np.array(stops)[keep], anchor[keep]
    rows = np.flatnonzero(anchor >= 0)
    kind = (rng.random((len(rows), 1)) > building.detected_as[building.kinds[anchor[rows]], :-1]).sum(1)
    points[rows] += building.sighting_noise[kind] * complex_normal(rng, len(rows))
    distance = np.append(0, np.abs(np.diff(points)).cumsum())
    return Route(points, distance, distance[rows], kind)
