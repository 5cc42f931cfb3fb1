"""`locate`: an online particle filter for each user, on a site's map and plan."""

from typing import Any

import numpy as np

from dslam.estimators.filter import Filter
from dslam.estimators.layout import Sizes
from dslam.estimators.locate import filtering, layout
from dslam.model.factor import Factor
from dslam.model.radio import SOURCES


class Locate(Filter):
    name = "locate"
    uses = ("sightings", *SOURCES, "plan", "site", Factor)
    reads = ("user_particles",)
    live_users = (16, 64, 384, 1024, 2048, 3584, 5120)
    live_ticks = 1  # its tables then have sizes that follow from the slots

    init = staticmethod(filtering.init)
    step = staticmethod(filtering.step)
    lay_out = staticmethod(layout.lay_out)
    precompute = staticmethod(filtering.precompute)

    def upgrade(self, saved: dict[str, Any], version: int) -> tuple[dict[str, Any], Sizes]:
        users = len(saved["state.lost"])
        loudness = np.zeros((users, 2, len(SOURCES)), np.float32)
        return saved | {"state.map_error": saved["state.lasting"], "state.summary.loudness": loudness}, Sizes(users)


METHOD = Locate()
scene, prepare, run = METHOD.scene, METHOD.prepare, METHOD.run
