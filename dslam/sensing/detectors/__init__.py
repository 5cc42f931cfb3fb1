"""The built-in detectors of anchors, one a file."""

from collections.abc import Mapping
from types import MappingProxyType

from dslam.sensing.detectors import turn
from dslam.sensing.window import Detector

DETECTORS: Mapping[str, Detector] = MappingProxyType(
    {
        "turn": turn.detect,
    }
)
