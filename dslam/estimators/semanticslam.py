"""`semanticslam`: the paper's baseline, which is its filter with building anchors only."""

from dslam.estimators.paper import Paper

METHOD = Paper("semanticslam", ("sightings",))
scene, prepare, run = METHOD.scene, METHOD.prepare, METHOD.run
