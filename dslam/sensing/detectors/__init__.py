"""The built-in detectors of anchors, one a file."""

from collections.abc import Mapping
from types import MappingProxyType

from dslam.sensing.detectors import door, entrance, floors, magnetic, rides, stairs, turn, wifi
from dslam.sensing.window import Detector

DETECTORS: Mapping[str, Detector] = MappingProxyType(
    {
        "entrance": entrance.detect,
        "floors": floors.detect,
        "stairs": stairs.detect,
        "rides": rides.detect,
        "door": door.detect,
        "turn": turn.detect,
        "magnetic": magnetic.detect,
        "wifi": wifi.detect,
    }
)
