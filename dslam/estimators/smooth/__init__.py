"""`smooth`: all tracks and the map from the whole recording, by robust sparse least squares."""

import logging
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits

from dslam.estimators.estimate import Estimate
from dslam.estimators.method import Smoother
from dslam.estimators.smooth import in_site
from dslam.estimators.smooth.search import Search
from dslam.estimators.smooth.whole import WholeScene, whole_scene
from dslam.events.arrays import Ints, Points
from dslam.model.factor import AbstractFactor
from dslam.model.params import Params
from dslam.settings import Settings

log = logging.getLogger(__name__)


class Smooth(Smoother):
    name = "smooth"
    uses = (AbstractFactor,)
    maps = True
    checks_consistency = True

    scene = staticmethod(whole_scene)

    def estimate(self, scene: WholeScene, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
        """The key sets only the draws that steer the search, and in a site the particles."""
        with threadpool_limits(1, "blas"):  # the dense blocks are small, and waiting threads would double the time
            search = Search(scene, params, np.random.default_rng(np.asarray(jax.random.key_data(key))))
            if (report := search.run())["stopped"] == "round limit":
                log.warning("The smoother had not settled after %d rounds, so parts may be misplaced", report["rounds"])
            found = search.estimate()._replace(solver=report)
        return in_site.refine(scene.in_site, found, params, key, settings) if scene.in_site else found

    def trained_through(self, site: object) -> str:
        return "locate" if site else "joint"

    def own_parameters(self, scenes: list[WholeScene]) -> dict[str, Ints | None]:
        sources = np.unique(np.concatenate([scene.matches.source for scene in scenes]))
        groups = ("gyroscope.", "compass.") * any(scene.gyroscope.used.any() for scene in scenes)
        names = [entry.name for entry in Params().entries()]
        of_phones = dict.fromkeys(name for name in names if name.startswith(groups))
        return of_phones | dict.fromkeys((name for name in names if name.startswith("smooth.match_")), sources)

    def near(self, scene: WholeScene, params: Params) -> Callable[[Params], Points]:
        search = Search(scene, params, np.random.default_rng(0))
        search.run()
        return search.nudged


METHOD = Smooth()
