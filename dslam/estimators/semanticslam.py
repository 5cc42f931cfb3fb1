"""`semanticslam`: the paper's baseline, which is its filter with building anchors only."""

from dataclasses import replace

from dslam.estimators.paper import estimate, prepare, run
from dslam.events.scene import Scene, build_scene
from dslam.recording import Recording
from dslam.settings import Settings

__all__ = ["estimate", "prepare", "run", "scene"]


def scene(recording: Recording, settings: Settings) -> Scene:
    return build_scene(recording, replace(settings, encounters="none"))
