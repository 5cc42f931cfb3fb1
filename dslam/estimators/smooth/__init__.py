"""`smooth`: all tracks and the map from the whole recording, by robust sparse least squares."""

import logging

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits

from dslam.estimators.estimate import Estimate
from dslam.estimators.method import Smoother, Solved
from dslam.estimators.smooth import in_site
from dslam.estimators.smooth.search import MOST_ROUNDS, Search
from dslam.estimators.smooth.whole import WholeScene, whole_scene
from dslam.events.arrays import Ints
from dslam.model.factor import AbstractFactor
from dslam.model.params import Params
from dslam.model.radio import SOURCES
from dslam.settings import Settings

log = logging.getLogger(__name__)


class Smooth(Smoother):
    name = "smooth"
    uses = (AbstractFactor,)
    maps = True
    checks_consistency = True
    groups = ("smooth", "gyroscope", "compass")

    scene = staticmethod(whole_scene)

    def estimate(self, scene: WholeScene, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
        """The key sets only the draws that steer the search, and in a site the particles."""
        found = self.solve(scene, params, np.asarray(jax.random.key_data(key))).estimate
        if found.solver and found.solver["stopped"] == "round limit":
            log.warning("The smoother had not settled after %d rounds, so parts may be misplaced", MOST_ROUNDS)
        return in_site.refine(scene.in_site, found, params, key, settings) if scene.in_site else found

    def trained_through(self, site: object) -> str:
        return "locate" if site else "joint"

    def reads_parameter(self, scene: WholeScene, name: str) -> bool:
        phones = scene.gyroscope.used.any()
        spoken = {"motion": True, "gyroscope": phones, "compass": phones, "anchors.noise": len(scene.sightings.t)}
        spoken |= {
            "smooth.inflation": True,
            "smooth.place_share": phones or scene.corridors,
            "smooth.reading_weight": len(scene.encounters.t),
            "smooth": len(scene.matches.t),
            "trails": len(scene.matches.t),
        }
        spoken |= {source: i in scene.encounters.source for i, source in enumerate(SOURCES)}
        spoken |= {table: len(rows.t) for table, rows in scene.factors.items()}
        return bool(spoken.get(name, spoken.get(name.partition(".")[0])))

    def solve(self, scene: WholeScene, params: Params, seed: Ints) -> Solved:
        with threadpool_limits(1, "blas"):  # the dense blocks are small, and waiting threads would double the time
            search = Search(scene, params, np.random.default_rng(seed))
            report = search.run()
            return Solved(search.estimate()._replace(solver=report), search.pull_back)


METHOD = Smooth()
