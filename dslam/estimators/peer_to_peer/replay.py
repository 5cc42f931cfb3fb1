"""A recording played through one device for each user, who hear each other's messages where they heard each other."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from itertools import groupby

import numpy as np

from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.estimators.peer_to_peer.node import Node
from dslam.estimators.peer_to_peer.odometry import SUMS, busy_ticks, running_sums, stretches
from dslam.events.arrays import xy
from dslam.events.scene import Scene
from dslam.events.ticks import row_ticks, tick_of
from dslam.events.walks import UNKNOWN_START
from dslam.model.params import Params
from dslam.progress import progress
from dslam.settings import Settings

KEY = b"a replay has no outsiders"
Link = Callable[[bytes, str, str], Iterable[tuple[int, bytes]]]
"""From a message, its sender and a listener to what arrives: (ticks of delay, message), any number of times."""


def faultless(message: bytes, sender: str, listener: str) -> Iterable[tuple[int, bytes]]:
    """A `Link` on which every message arrives, at once."""
    return [(0, message)]


def replay(scene: Scene, params: Params, settings: Settings, link: Link = faultless) -> tuple[Estimate, Counter[str]]:
    """Each user's own estimate of their rows, and the devices' counts of messages. No map leaves a device."""
    walks, found, names = scene.walks, scene.encounters, scene.walks.names
    sums = running_sums(params.motion, scene, np.zeros((len(names), SUMS)))
    user, tick = busy_ticks(scene)
    hears: dict[tuple[int, int], set[int]] = defaultdict(set)
    for a, b, when in zip(found.user.tolist(), found.peer.tolist(), tick_of(found.t).tolist(), strict=True):
        hears[a, when].add(b)
        hears[b, when].add(a)
    keys = walks.user + 1j * row_ticks(walks)
    last = dict(zip(user.tolist(), tick.tolist(), strict=True))
    position, cov = np.zeros(len(keys), complex), np.zeros((len(keys), 2, 2))
    nodes: dict[int, Node] = {}
    counts = Counter[str]()
    mail = defaultdict[int, list[tuple[int, bytes]]](list)

    turns = groupby(zip(user.tolist(), stretches(scene, sums, names, user, tick), strict=True), lambda s: s[1].tick)
    for now, group in progress(turns, "Replaying the devices", len(np.unique(tick))):
        busy = dict(group)
        for who, stretch in busy.items():
            if who not in nodes:
                nodes[who] = Node(scene, who, KEY, params, settings)
            message = nodes[who].speak(stretch)
            for other in sorted(hears.pop((who, now), ())):
                mail[other] += [(now + delay, data) for delay, data in link(message, names[who], names[other])]
        for who in busy:
            node, letters = nodes[who], mail.pop(who, [])
            for data in (data for due, data in letters if due <= now):
                node.listen(data, now)
            mail[who] = [letter for letter in letters if letter[0] > now]
            at_start, fix = node.fix.cov, node.fuse()
            rows = slice(np.searchsorted(keys, who + 1j * now), np.searchsorted(keys, who + 1j * now, "right"))
            position[rows], cov[rows] = walks.start[who] + fix.at(sums[rows]), fix.cov
            if rows.stop > rows.start and walks.is_head[rows.start] and walks.sigma[who] < UNKNOWN_START:
                position[rows.start], cov[rows.start] = walks.start[who], at_start
            if now == last[who]:
                counts += nodes.pop(who).counts
    return Estimate(xy(position), cov, AnchorMap.none()), counts
