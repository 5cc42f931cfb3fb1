"""`semanticslam`: the paper's baseline, which is its filter with building anchors only."""

from dslam.estimators.paper import Paper, run

METHOD = Paper("semanticslam", ("sightings",))
scene, prepare = METHOD.scene, METHOD.prepare

__all__ = ["METHOD", "prepare", "run", "scene"]
