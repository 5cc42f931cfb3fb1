"""Organic WiFi anchors: passing right under an access point, whose signal peaks there.

The signature is a random projection of the scan, weighted by power: scans led by the same access points get like
numbers, on any phone and in any recording.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from dslam.schema import SIGNATURE_SIZE
from dslam.sensing.constants import SAFELY_AHEAD
from dslam.sensing.window import Sighting, Window

LEAST_RSSI = -42.0  # dBm
LEAST_RISE = 10.0  # dB over its own level in the seconds before; a hotspot that is carried along does not rise
SECONDS_BEFORE = 12.0
MOST_AGE = 3.0  # seconds; an older reading is from somewhere else
SIGNATURE_SPREAD = 3.0  # of a signature's numbers over all places


def detect(window: Window, memory: dict[str, Any]) -> Iterator[Sighting]:
    t, ap, rssi, age = window.wifi
    fresh = age <= MOST_AGE
    for now in np.unique(t[window.due(t) & fresh & (rssi >= LEAST_RSSI)]).tolist():
        first, begin = np.searchsorted(t, [now - SECONDS_BEFORE, now])
        end, last = np.searchsorted(t, [now, now + SAFELY_AHEAD], side="right")
        scan = begin + np.flatnonzero(fresh[begin:end])
        best = scan[np.argmax(rssi[scan])]
        own = first + np.flatnonzero(ap[first:last] == ap[best])
        earlier = rssi[own[own < begin]]
        rose = len(earlier) > 0 and earlier.min() <= rssi[best] - LEAST_RISE and rssi[own].max() <= rssi[best]
        if rose and window.steps_between(now - 4, now) >= 4 and now > memory.get("last", -np.inf) + SECONDS_BEFORE:
            memory["last"] = now
            yield Sighting(now, "wifi", tuple(signature(ap[scan], rssi[scan])))


def signature(ap: Float[np.ndarray, " n"], rssi: Float[np.ndarray, " n"]) -> Float[np.ndarray, " size"]:
    weight = 10 ** ((rssi - rssi.max()) / 20)
    # Bits of the name's checksum, mixed by a multiplication, are the random signs.
    bits = (ap.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)) >> np.arange(56, 64, dtype=np.uint64)
    signs = 2.0 * (bits[:, :SIGNATURE_SIZE] & np.uint64(1)) - 1
    return SIGNATURE_SPREAD * weight @ signs / np.linalg.norm(weight)
