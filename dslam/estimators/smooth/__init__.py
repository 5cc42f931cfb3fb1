"""`smooth`: all tracks and the map from the whole recording, by robust sparse least squares."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits

from dslam.estimators.estimate import Estimate
from dslam.estimators.pruning import drop_one_offs
from dslam.estimators.smooth.search import Search
from dslam.estimators.smooth.whole import WholeScene
from dslam.estimators.smooth.whole import whole_scene as scene
from dslam.model.params import Params
from dslam.settings import Settings

__all__ = ["estimate", "scene"]


def estimate(scene: WholeScene, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
    with threadpool_limits(1, "blas"):  # the dense blocks are small, and waiting threads would double the time
        search = Search(scene, params, np.random.default_rng(np.asarray(jax.random.key_data(key))))
        search.run()
        return drop_one_offs(search.estimate(), scene.walks)
