"""Walks against the grid of ticks on which the online estimators run."""

import numpy as np

from dslam.events.arrays import Floats, Ints, Points
from dslam.events.walks import Walks

TICK = 2.0
"""Seconds within which readings are pooled. It is also the furthest that an online estimator looks ahead."""


def tick_of(t: Floats) -> Ints:
    """Ticks lie on a grid of the clock itself, so no later row can shift them."""
    return np.floor(t / TICK).astype(np.int64)


def row_ticks(walks: Walks) -> Ints:
    return tick_of(walks.when)


def path_at_end(walks: Walks, user: Ints, tick: Ints) -> Points:
    """The raw path at each user's last step up to the end of that tick."""
    return walks.path[walks.row(user, np.nextafter((tick + 1) * TICK, -np.inf))]


def tick_offset(walks: Walks, user: Ints, t: Floats) -> Points:
    """The measured path from where each user is at the end of the tick to where they were at `t`."""
    return walks.at(user, t) - path_at_end(walks, user, tick_of(t))


def row_offsets(walks: Walks) -> Points:
    """`tick_offset` for the rows themselves."""
    return walks.path - path_at_end(walks, walks.user, row_ticks(walks))
