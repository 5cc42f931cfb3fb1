"""Recordings cut into pieces of bounded cost and padded to one shape, so that one compiled gradient serves them all."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dslam import estimators
from dslam.estimators.joint.filtering import index_of
from dslam.evaluation.padding import fill_value
from dslam.events.arrays import bucket, xy
from dslam.events.scene import Scene
from dslam.learning.examples import Example
from dslam.learning.labels import Labels, build_labels, places
from dslam.recording import Recording
from dslam.settings import Settings

_MOST_ROWS = 12_288
_MOST_WORK = 6e7
"""Ticks times the size of the joint filter's covariance: about the paper's testbed, twice."""


class Targets(NamedTuple):
    """Labels, each this share of the way from a row of the estimate to the next."""

    row: Int[Array, "labels"]
    share: Float[Array, "labels"]
    position: Float[Array, "labels 2"]
    trains: Bool[Array, "labels"]  # unset where it is held out, and on padding


class Piece(NamedTuple):
    events: Any  # as the method's `prepare` gives them
    targets: Targets


def targets_of(labels: Labels, trains: np.ndarray) -> Targets:
    place = places(labels.walks, labels.user, labels.t)
    return Targets(place.astype(int), place % 1, xy(labels.position), trains)  # type: ignore[arg-type]


def _events(method: str, scene: Scene, settings: Settings) -> tuple[Any, bool]:
    """The events, and whether their gradient is affordable."""
    events, small = estimators.get(method).prepare(scene, settings), len(scene.walks.t) <= _MOST_ROWS
    if method != "joint":
        return events, small or method == "dead-reckoning"
    return events, small and len(events.ticks.used) * index_of(events).size ** 2 <= _MOST_WORK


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


def _cut(example: Example, recording: Recording, scene: Scene, method: str, settings: Settings) -> Iterator[Piece]:
    labels = build_labels(recording.truth, scene.walks)
    if not len(labels.t):
        return
    events, affordable = _events(method, scene, settings)
    if affordable or len(scene.walks.t) < 64:
        whole, number = example.labels, {name: i for i, name in enumerate(example.labels.walks.names)}
        user = np.array([number[name] for name in scene.walks.names])[labels.user]
        held = example.held[np.searchsorted(whole.user + 1j * whole.t, user + 1j * labels.t)]
        if not held.all():
            yield Piece(events, targets_of(labels, ~held))
        return
    for half in _halves(recording, scene):
        if half.truth.height and half.steps.height:
            yield from _cut(
                example, half, estimators.get(method).scene(half.without_labels(), settings), method, settings
            )


def _padded(path: Any, *arrays: Any) -> list[np.ndarray]:
    name, shape = jax.tree_util.keystr(path), np.max([np.shape(array) for array in arrays], 0)
    if not np.size(shape):
        return list(arrays)
    if name.startswith(".targets"):
        shape[0] = bucket(shape[0], 256)
    fill = fill_value(path)
    return [np.pad(array, [(0, n) for n in shape - array.shape], constant_values=fill) for array in arrays]


def build_pieces(examples: list[Example], method: str, settings: Settings) -> list[Piece]:
    examples = [example for example in examples if not example.held.all()]
    pieces = [p for e in examples for p in _cut(e, e.recording, e.scene_for(method, settings), method, settings)]
    if not pieces:
        return []
    padded = jax.tree.map_with_path(_padded, *pieces)
    return jax.tree.transpose(jax.tree.structure(pieces[0]), None, padded)
