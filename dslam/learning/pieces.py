"""Recordings cut into pieces of bounded cost and padded to one shape, so that one compiled gradient serves them all."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from dslam.estimators.filter import Filter
from dslam.estimators.layout import Events
from dslam.evaluation.padding import cover, pad_events, shape_of
from dslam.events.scene import Scene
from dslam.learning.examples import Example
from dslam.learning.labels import build_labels
from dslam.learning.scores import Targets, targets_of
from dslam.learning.smoothing import Solution
from dslam.recording import Recording
from dslam.tracking.job import Job

log = logging.getLogger(__name__)

_SMALLEST = 64  # rows of a piece that is not cut further


class Piece(NamedTuple):
    events: Any  # as a filter's `prepare` gives them, or a smoother's `Solution`
    targets: Targets | None  # the training labels


def _halves(recording: Recording, scene: Scene) -> list[Recording]:
    """The users on either side of the floor, who meet and follow each other most; of one user, the first half."""
    walks = scene.walks
    if len(walks.names) == 1:
        log.warning("The walk of %s is too long for one gradient, which takes only its first half", walks.names[0])
        return [recording.between(-np.inf, np.median(walks.t))]
    count = np.bincount(walks.user)
    middle = walks.start + np.add.reduceat(walks.path, np.flatnonzero(walks.is_head)) / count
    order = np.argsort(middle.real if middle.real.std() > middle.imag.std() else middle.imag, kind="stable")
    steps = np.cumsum(count[order])
    cut = np.clip(np.searchsorted(steps, steps[-1] / 2), 1, len(order) - 1)
    return [recording.of_users([walks.names[user] for user in half]) for half in np.split(order, [cut])]


def _cut(recording: Recording, scene: Scene, job: Job) -> Iterator[tuple[Recording, Scene]]:
    if len(scene.walks.t) < _SMALLEST or cast(Filter, job.method).affords_gradient(scene, job.settings):
        yield recording, scene
        return
    for half in _halves(recording, scene):
        if half.steps.height:
            yield from _cut(half, job.scene(half.without_labels()), job)


def _training(example: Example, recording: Recording, scene: Scene) -> Targets:
    """Of a part of the example."""
    labels, whole = build_labels(recording.truth, scene.walks), example.training
    number = {name: i for i, name in enumerate(whole.walks.names)}
    user = np.array([number[name] for name in scene.walks.names])[labels.user]
    return targets_of(labels.take(np.isin(user + 1j * labels.t, whole.user + 1j * whole.t)), whole)


def roomy_events(scene: Scene, job: Job) -> Events:
    """With the room in the map that a run needs, or a filter that loses anchors would be trained in its place."""
    method = cast(Filter, job.method)
    events = method.prepare(scene, job.settings)
    if not method.maps or events.capacity.sizes.anchors >= len(scene.sightings.t) + len(scene.known.kind):
        return events
    room = len(method.estimate(scene, job.bare, job.key, job.settings).anchors.used)
    return method.prepare(scene, job.settings, room)


def build_pieces(examples: list[Example], job: Job, *, labels: bool) -> list[Piece]:
    """Parts of the recordings whose gradient is affordable. With `labels`, those that have any to train on."""
    scenes = [(example, example.scene_for(job)) for example in examples]
    if not isinstance(job.method, Filter):
        return [Piece(Solution(job, scene), targets_of(example.training)) for example, scene in scenes]
    alike = defaultdict(list)  # a layout may have arrays only for the kinds of evidence that a scene holds
    for example, whole in scenes:
        for part, scene in _cut(example.recording, whole, job):
            targets = _training(example, part, scene) if labels else None
            if targets is None or len(targets.row):
                piece = Piece(roomy_events(scene, job), targets)
                alike[jax.tree.structure(piece)].append(piece)
    shapes = (reduce(cover, map(shape_of, group)) for group in alike.values())
    return [pad_events(piece, shape) for group, shape in zip(alike.values(), shapes, strict=True) for piece in group]
