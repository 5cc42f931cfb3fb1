"""A walk so far in eleven running sums, from any two of which a listener gets the move between them.

They are the fields of `motion.Move` (shift x and y; noise xx, xy and yy; distance; duration; drift), then the path's
x, y and squared length, each weighted by the drift. So a lost message loses nothing of the sender's walk.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dslam.estimators.peer_to_peer.messages import Heard, identity
from dslam.events.arrays import Floats, Ints, Points, take
from dslam.events.blocks import in_blocks
from dslam.events.scene import Scene
from dslam.events.ticks import TICK, tick_of
from dslam.events.walks import Walks
from dslam.model import motion
from dslam.model.motion import OdometryFactor
from dslam.model.radio import RANGES

SUMS = 11
DISTANCE, DURATION = 5, 6
_move = in_blocks(256)(lambda params, *steps: motion.move(params, motion.Steps(*steps)))


class Sighted(NamedTuple):
    path: complex
    kind: int
    floor: int
    signature: Floats


class Stretch(NamedTuple):
    """One tick of one user. Paths are corrected by the stride model and the heading offset."""

    tick: int
    floor: int
    odometry: Floats
    path: tuple[complex, complex]  # at the tick's start and end
    heard: tuple[Heard, ...]  # the nearest first
    seen: tuple[Sighted, ...]


def running_sums(params: OdometryFactor, scene: Scene, before: Floats) -> Floats:
    """[rows, SUMS] for the rows of the walks, given [users, SUMS] at their heads."""
    walks = scene.walks
    shift, noise, *rest = _move(params, *walks.steps())

    def summed(values: Floats, start: Floats) -> Floats:
        total = np.cumsum(values, 0)
        return total - total[walks.is_head][walks.user] + start[walks.user]

    sums = summed(np.column_stack([shift, noise[:, 0], noise[:, 1, 1], *rest]), before[:, :8])
    at = sums[:, :2] - shift  # the heading drifts before the step is made
    return np.hstack([sums, summed(rest[2][:, None] * np.column_stack([at, (at**2).sum(1)]), before[:, 8:])])


def legs(before: Floats, after: Floats) -> Floats:
    """[2, 8]: two moves that stand for a walk of any shape between these sums.

    The heading drifts all at once at the walk's centre, and the walk's spread about that centre becomes noise. The
    variance of the position, and its covariance with the heading, then come out as for the single steps.
    """
    change = after - before
    xx, yy, distance, duration, drift = np.maximum(change[[2, 4, 5, 6, 7]], 0.0)
    centre = change[8:10] / drift if drift > 1e-9 else before[:2]
    centre = before[:2] + np.clip(centre - before[:2], -distance, distance)
    spread = min(max(change[10] - drift * centre @ centre, 0.0), drift * distance**2) / 2
    noise = xx + spread, np.clip(change[3], -np.sqrt(xx * yy), np.sqrt(xx * yy)), yy + spread
    halves = distance / 2, duration / 2
    return np.array([[*centre - before[:2], 0, 0, 0, *halves, 0], [*after[:2] - centre, *noise, *halves, drift]])


def stretches(scene: Scene, sums: Floats, names: list[str], user: Ints, tick: Ints) -> Iterator[Stretch]:
    """A stretch for each of these users and ticks. The scene's encounters number their peers by `names`."""
    found = scene.encounters
    seen = scene.sightings
    walks = _corrected(scene.walks, sums)
    heard = defaultdict(list)
    sighted = defaultdict(list)
    ids = [identity(name) for name in names]
    found = take(
        found, np.argsort(np.where(found.source == RANGES, found.reading - 1e5, -found.reading), kind="stable")
    )
    columns = found.user, tick_of(found.t), found.peer, found.source, found.t / TICK % 1, found.reading
    for who, when, peer, *rest in zip(*(column.tolist() for column in columns), strict=True):
        heard[who, when].append(Heard(ids[peer], *rest))
    for who, when, *rest in zip(seen.user, tick_of(seen.t), walks.at(seen.user, seen.t), *seen[2:], strict=True):
        sighted[who, when].append(Sighted(*rest))
    head = walks.t[walks.is_head][user]
    start = np.maximum(tick * TICK, head)
    end = np.nextafter((tick + 1) * TICK, -np.inf)
    paths = zip(walks.at(user, start).tolist(), walks.at(user, end).tolist(), strict=True)
    for who, when, floor, row, path in zip(
        user, tick, walks.floor(user, end), walks.row(user, end), paths, strict=True
    ):
        yield Stretch(int(when), int(floor), sums[row], path, tuple(heard[who, when]), tuple(sighted[who, when]))


def busy_ticks(scene: Scene) -> tuple[Ints, Ints]:
    """(user, tick), in the order of time, wherever a user stepped, saw, heard or was heard."""
    user, t = scene.events()
    keys = np.unique(tick_of(t) + 1j * user)
    return keys.imag.astype(np.int64), keys.real.astype(np.int64)


def paths_of(sums: Floats) -> Points:
    """The dead-reckoned path in these sums."""
    return sums[..., 0] + 1j * sums[..., 1]


def _corrected(walks: Walks, sums: Floats) -> Walks:
    path = paths_of(sums)
    step = np.where(walks.is_head, walks.length * np.exp(1j * walks.heading), np.diff(path, prepend=0))
    return replace(walks, path=path, length=np.abs(step), heading=np.angle(step))
