"""What only hindsight can use of a recording, beyond the scene of the online methods."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dslam.estimators import locate
from dslam.events.arrays import Ints
from dslam.events.compass import Gyroscope, undo_compass
from dslam.events.legs import straight_legs
from dslam.events.scene import EVERYTHING, Scene, build_scene
from dslam.events.screening import screened
from dslam.events.trails.fingerprints import Fingerprints
from dslam.events.trails.hindsight import all_fingerprints, match_all
from dslam.events.trails.pairing import dead_reckoned
from dslam.recording import Recording
from dslam.settings import Settings


@dataclass(frozen=True, kw_only=True)
class WholeScene(Scene):
    """Its matches are made with hindsight, and its fingerprints allow matching again near a better estimate."""

    fingerprints: dict[int, Fingerprints]
    gyroscope: Gyroscope
    legs: Ints  # [2, legs]: the first and last rows of straight ones, where corridors count
    in_site: Scene | None  # as `locate` sees it, where the recording has a site


def whole_scene(recording: Recording, settings: Settings) -> WholeScene:
    plain = build_scene(recording, settings, EVERYTHING.without("trails", "site", "plan"))
    fingerprints = all_fingerprints(screened(recording, plain.walks, {}, Counter()), plain.walks, settings)
    return WholeScene(
        **vars(replace(plain, matches=match_all(fingerprints, partial(dead_reckoned, walks=plain.walks)))),
        fingerprints=fingerprints,
        gyroscope=undo_compass(recording, plain.walks),
        legs=straight_legs(plain.walks) if plain.corridors else np.zeros((2, 0), int),
        in_site=locate.scene(recording, replace(settings, encounters="none")) if recording.site else None,
    )
