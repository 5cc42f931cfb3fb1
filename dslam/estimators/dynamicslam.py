"""`dynamicslam`: the paper's filter, with building anchors and people as anchors."""

from dslam.estimators.paper import Paper
from dslam.model.radio import SOURCES

METHOD = Paper("dynamicslam", ("sightings", *SOURCES))
scene, prepare, run = METHOD.scene, METHOD.prepare, METHOD.run
