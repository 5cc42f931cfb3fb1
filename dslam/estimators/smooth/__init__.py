"""`smooth`: all tracks and the map from the whole recording, by robust sparse least squares."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from dslam.estimators.estimate import Estimate
from dslam.estimators.pruning import drop_one_offs
from dslam.estimators.smooth.search import Search
from dslam.events.scene import Scene, build_scene
from dslam.events.trails.hindsight import all_prints, match_all
from dslam.events.trails.pairing import dead_reckoned
from dslam.events.trails.prints import Prints
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.settings import Settings

__all__ = ["estimate", "scene"]


@dataclass(frozen=True)
class WholeScene(Scene):
    """Its matches are made with hindsight, and its prints allow matching again near a better estimate."""

    prints: dict[int, Prints]


def scene(recording: Recording, settings: Settings) -> WholeScene:
    plain = build_scene(recording, settings)
    prints = all_prints(recording, plain.walks, settings)
    matches = match_all(prints, partial(dead_reckoned, walks=plain.walks))
    return WholeScene(**vars(plain) | {"matches": matches}, prints=prints)


def estimate(scene: Scene, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
    search = Search(scene, params, np.random.default_rng(np.asarray(jax.random.key_data(key))))
    search.run()
    return drop_one_offs(search.estimate(), scene.walks)
