"""Recordings cut into pieces of bounded cost and padded to one shape, so that one compiled gradient serves them all."""

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.filter import Filter
from dslam.evaluation.padding import cover, pad_events, shape_of
from dslam.events.arrays import xy
from dslam.events.scene import Scene
from dslam.learning.examples import Example
from dslam.learning.labels import Labels, build_labels, places
from dslam.recording import Recording
from dslam.settings import Settings

_SMALLEST = 64  # rows of a piece that is not cut further


class Targets(NamedTuple):
    """Labels, each this share of the way from a row of the estimate to the next."""

    row: Int[Array, "labels"]
    share: Float[Array, "labels"]
    position: Float[Array, "labels 2"]
    trains: Bool[Array, "labels"]  # unset where it is held out, and on padding


class Cutting(NamedTuple):
    scene: Scene
    targets: Targets


class Piece(NamedTuple):
    events: Any  # as the method's `prepare` gives them
    targets: Targets


def targets_of(labels: Labels, trains: np.ndarray) -> Targets:
    place = places(labels.walks, labels.user, labels.t)
    return Targets._make([place.astype(int), place % 1, xy(labels.position), trains])


def _halves(recording: Recording, scene: Scene) -> list[Recording]:
    """The users on either side of the floor, who meet and follow each other most; of one user, the first half."""
    walks = scene.walks
    if len(walks.names) == 1:
        return [recording.between(-np.inf, np.median(walks.t))]
    middle = np.zeros(len(walks.names), complex)
    np.add.at(middle, walks.user, walks.path)
    middle = walks.start + middle / np.bincount(walks.user)
    order = np.argsort(middle.real if middle.real.std() > middle.imag.std() else middle.imag, kind="stable")
    steps = np.cumsum(np.bincount(walks.user)[order])
    cut = np.clip(np.searchsorted(steps, steps[-1] / 2), 1, len(order) - 1)
    return [recording.of_users([walks.names[user] for user in half]) for half in np.split(order, [cut])]


def _cut(example: Example, recording: Recording, scene: Scene, method: Filter, settings: Settings) -> Iterator[Cutting]:
    labels = build_labels(recording.truth, scene.walks)
    if not len(labels.t):
        return
    if len(scene.walks.t) < _SMALLEST or method.affords_gradient(scene, settings):
        whole = example.labels
        number = {name: i for i, name in enumerate(example.labels.walks.names)}
        user = np.array([number[name] for name in scene.walks.names])[labels.user]
        held = example.held[np.searchsorted(whole.user + 1j * whole.t, user + 1j * labels.t)]
        if not held.all():
            yield Cutting(scene, targets_of(labels, ~held))
        return
    for half in _halves(recording, scene):
        if half.truth.height and half.steps.height:
            yield from _cut(example, half, method.scene(half.without_labels(), settings), method, settings)


def cut(examples: list[Example], method: Filter, settings: Settings) -> list[Cutting]:
    """Parts of the recordings whose gradient is affordable, each with its training labels."""
    examples = [example for example in examples if not example.held.all()]
    return [part for e in examples for part in _cut(e, e.recording, e.scene_for(method, settings), method, settings)]


def build_pieces(cuttings: list[Cutting], method: Filter, settings: Settings, anchors: int = 0) -> list[Piece]:
    """`anchors` is the room in the map, where the method's own guess has proved too little."""
    pieces = [Piece(method.prepare(scene, settings, anchors), targets) for scene, targets in cuttings]
    alike = defaultdict(list)  # a layout may have arrays only for the kinds of evidence that a scene holds
    for piece in pieces:
        alike[jax.tree.structure(piece)].append(shape_of(piece))
    shape = {structure: reduce(cover, shapes) for structure, shapes in alike.items()}
    return [pad_events(piece, shape[jax.tree.structure(piece)]) for piece in pieces]
