"""`dynamicslam`: the paper's filter, with building anchors and people as anchors."""

from dslam.estimators.paper import estimate, prepare, run
from dslam.events.scene import Scene, build_scene
from dslam.recording import Recording
from dslam.settings import Settings

__all__ = ["estimate", "prepare", "run", "scene"]


def scene(recording: Recording, settings: Settings) -> Scene:
    return build_scene(recording, settings, paper=True)
