"""Taking false detections out of a finished map."""

import numpy as np

from dslam.estimators.estimate import Estimate
from dslam.events.walks import Walks

_REACH = 2.0  # metres within which a passer-by should have seen an anchor
_PASSES = 3


def drop_one_offs(estimate: Estimate, walks: Walks) -> Estimate:
    """Drop each anchor that was seen once although people passed it several times.

    One that nobody came back to stays: nothing speaks against it, and a lone walk would otherwise map nothing.
    """
    anchors, used = estimate.anchors, np.array(estimate.anchors.used)
    x, y = np.asarray(estimate.position)[: len(walks.t)].T.copy()
    floor = walks.floor(walks.user, walks.t)
    for slot in np.flatnonzero(used & (anchors.sightings == 1)):
        at = anchors.position[slot]
        near = ((x - at[0]) ** 2 + (y - at[1]) ** 2 < _REACH**2) & (floor == anchors.floor[slot])
        used[slot] = (near & (walks.is_head | ~np.roll(near, 1))).sum() < _PASSES
    return estimate._replace(anchors=anchors._replace(used=used))  # type: ignore[arg-type]
