"""Adapting the odometry network to a user's labelled raw recordings. It is kept only if the held-out walks gain."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from dslam.learning.examples import Example
from dslam.learning.odometry_training import Batch, label_walk, train
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.sensing import Window, convert
from dslam.sensing.network import Network, windows
from dslam.sensing.steps import find_steps
from dslam.sensing.weights import describe, network_from

log = logging.getLogger(__name__)

STEPS = 300  # of the optimiser
BATCH = 64  # windows in a step
_LEARNING_RATE = 1e-3
_SHORTEST_LEG = 3.0  # seconds between the labels that a leg is judged by
_ERROR_RATIO = 0.95  # share of the held-out error that may remain


class LabelledWindow(NamedTuple):
    window: Window
    labels: Float[np.ndarray, "k 3"]  # t, x, y
    is_held: bool


def adapt_odometry(
    recordings: Sequence[Recording], examples: list[Example], start: Params, seed: int
) -> tuple[Params, dict[str, Any]]:
    """`start` with the better network, and how that went. `examples` say which of the labels are held out."""
    found = [each for pair in zip(recordings, examples, strict=True) for each in _windows(*pair, start)]
    held = [each for each in found if each.is_held]
    walks = [label_walk(window.motion, window.steps, labels) for window, labels, is_held in found if not is_held]
    if not (held and any(walk.known.any() for walk in walks)):
        return start, {"kept": False, "why": "it takes raw walks with a gyroscope, to fit and to hold out"}
    log.info("Adapting the odometry on %d walk(s)", len(walks))
    signals, velocity, known = map(np.concatenate, zip(*walks, strict=True))
    network = network_from(start.odometry)
    adapted = describe(train(network, _draw, (signals, velocity, np.flatnonzero(known)), STEPS, _LEARNING_RATE, seed))
    before, after = (np.array([_leg_error(each, n) for each in held]) for n in (network, network_from(adapted)))
    kept = bool(after.mean() < _ERROR_RATIO * before.mean() and (after < before).mean() >= 0.5)
    why = f"held-out legs err by {before.mean():.2f} m before adapting, and {after.mean():.2f} m after"
    return replace(start, odometry=adapted) if kept else start, {"kept": kept, "why": why}


def _windows(recording: Recording, example: Example, params: Params) -> Iterator[LabelledWindow]:
    if not (example.is_carried and recording.gyroscope.height + recording.orientation.height):
        return
    shown: list[Window] = []

    def keep(window: Window, _: dict[str, Any]) -> tuple[()]:
        shown.append(window)
        return ()

    convert(recording.without_labels(), params=params, detectors={"keep": keep})
    users = np.array(example.labels.walks.names)[example.labels.user]
    for window in (window for window in shown if len(window.steps.t)):
        labels = recording.truth.filter(user=window.user).sort("t").select("t", "x", "y").drop_nulls().to_numpy()
        labels = labels[window.due(labels[:, 0]) & np.isfinite(labels).all(1)]
        held = labels[:, 0] >= example.labels.t[example.held & (users == window.user)].min(initial=np.inf)
        for is_held in False, True:
            if len(own := labels[held == is_held]) and own[-1, 0] >= own[0, 0] + _SHORTEST_LEG:
                yield LabelledWindow(window, own, is_held)


def _leg_error(labelled: LabelledWindow, network: Network) -> float:
    """The mean error in metres of the steps from each label to the first that is `_SHORTEST_LEG` later."""
    t, place = labelled.labels[:, 0], labelled.labels[:, 1:] @ [1, 1j]
    missed = place - find_steps(labelled.window.motion, labelled.window.barometer, -np.inf, np.inf, network, {}).path(t)
    later = np.searchsorted(t, t + _SHORTEST_LEG)
    return float(np.abs(missed[later[later < len(t)]] - missed[later < len(t)]).mean())


def _draw(data: tuple[Any, Any, Any], key: Array) -> Batch:
    signals, velocity, known = data
    centres = known[jax.random.randint(key, (BATCH,), 0, len(known))]
    return windows(signals, centres), velocity[centres]
