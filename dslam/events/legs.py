"""The straight parts of walks, which `trails.leg_likelihood` weighs.

With hindsight a leg runs from corner to corner. A filter cannot wait for the next corner, and takes it tick by tick.
"""

import numpy as np

from dslam.events.arrays import Ints, Points, run_starts
from dslam.events.ticks import tick_of
from dslam.events.walks import Walks

_STRAY, _SHORTEST = 0.35, 3.0  # metres that a leg may stray from its chord, and that it must be long
_STRAIGHT = 0.98  # least chord of a tick, as a share of the path
_SWERVE = 0.25  # most radians from the step before


def straight_legs(walks: Walks) -> Ints:
    """[2, legs] first and last rows of the straight parts of the walks, by Douglas and Peucker's splitting."""
    heads = np.flatnonzero(walks.is_head)
    spans = list(zip(heads.tolist(), (np.append(heads[1:], len(walks.t)) - 1).tolist(), strict=True))
    legs = []
    while spans:
        a, b = spans.pop()
        if walks.walked[b] - walks.walked[a] < _SHORTEST:
            continue
        path = walks.path[a : b + 1] - walks.path[a]
        along = np.clip((path * path[-1].conj()).real / (abs(path[-1]) ** 2 + 1e-9), 0, 1)
        off = np.abs(path - along * path[-1])
        if off.max() > _STRAY:
            spans += [(a, a + int(off.argmax())), (a + int(off.argmax()), b)]
        elif abs(path[-1]) >= _SHORTEST:
            legs.append((a, b))
    return np.array(legs, np.int64).reshape(-1, 2).T


def straight_ticks(walks: Walks, rows: Ints) -> tuple[Ints, Ints, Points]:
    """(tick, user, chord), sorted by tick, wherever a user's steps among `rows` go straight on for a whole tick."""
    rows = rows[~walks.is_head[rows]]
    tick = tick_of(walks.t[rows])
    begins = run_starts(walks.user[rows], tick)
    before = rows[begins] - 1
    last = rows[np.roll(begins, -1)]
    tick = tick[begins]
    chord = walks.path[last] - walks.path[before]
    walked = walks.walked[last] - walks.walked[before]
    swerve = np.abs(np.angle(chord * np.exp(-1j * walks.heading[before])))
    kept = np.flatnonzero((np.abs(chord) > _STRAIGHT * walked + 1e-6) & (swerve < _SWERVE) & (walks.length[before] > 0))
    kept = kept[np.argsort(tick[kept], kind="stable")]
    return tick[kept], walks.user[last[kept]], chord[kept]
