"""Placing users whose start is not known. Least squares would find the nearest minimum, so their evidence votes.

Users who are placed relative to each other share a *frame*, and only within a frame do factors join the search. Two
frames merge when the votes for one shift between them are more than chance would give.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dslam.estimators.smooth.chains import Chains
from dslam.estimators.smooth.factors import Passages, RadioPairs
from dslam.estimators.smooth.landmarks import BUILDING, Landmarks
from dslam.estimators.smooth.linear import Residuals, gaussian_rows
from dslam.events.arrays import Floats, Ints, Points, stack, take, xy
from dslam.events.walks import UNKNOWN_START
from dslam.model.trails import TRAIL_SOURCES

LOST = 8.0
"""Metres of uncertainty in a start past which it is voted on."""
_BLUR = 4.0  # metres within which votes agree
_MARGIN = 2.0  # nats by which the best place must beat any other
_READING_ODDS = 1e3  # m²
_TRIED = 400
_MOST_HOSTS = 20  # frames other than the building's that may take others in, in one round
_PIN, _PINNED_ROUNDS = 3.0, 3  # metres, and rounds, for which a user is held while their factors join


class Votes(NamedTuple):
    user: Ints
    shift: Points  # that would bring the user to the place
    log_odds: Floats
    weight: Floats  # the share of the vote that its neighbours do not repeat
    by_radio: NDArray[np.bool_]
    key: Ints  # the keyframe that votes
    host_key: Ints  # and the one that it would meet


def _tally(votes: Votes) -> tuple[int, float]:
    """The vote that most agree with, and its lead in nats over the best one elsewhere."""
    tried = np.unique(np.linspace(0, len(votes.user) - 1, _TRIED).astype(np.int64))
    log_density = -(np.abs(votes.shift[tried, None] - votes.shift) ** 2) / (2 * _BLUR**2) - np.log(2 * np.pi * _BLUR**2)
    score = np.logaddexp(0, votes.log_odds + log_density) @ votes.weight
    best = score.argmax()
    elsewhere = np.abs(votes.shift[tried] - votes.shift[tried[best]]) > 4 * _BLUR
    return int(tried[best]), float(score[best] - score[elsewhere].max(initial=0))


def _lead_needed(votes: Votes, sigma: float) -> float:
    """Radio shows that two walks came close, and leaves only the choice of place. A magnetic field or a kind of anchor
    recurs anywhere, so it must also outweigh all the other places that a start with this `sigma` allows. Users who
    share a way repeat its coincidences, so chance's lead grows with their number."""
    by_chance = 2 * np.log(min(sigma, UNKNOWN_START) / _BLUR) * np.sqrt(len(np.unique(votes.user)))
    return _MARGIN if votes.by_radio.any() else max(_MARGIN, by_chance)


class Placer:
    def __init__(self, chains: Chains, *, by_anchors: bool = True) -> None:
        self._chains, self._by_anchors, sigma = chains, by_anchors, chains.walks.sigma
        self.frame = np.where(sigma > LOST, np.arange(len(sigma)), BUILDING)
        """For each user: the number of one of the users in their frame, unless it is the building's."""
        self._pins: list[list[int]] = []

    def _votes(self, host: int, state: Floats, readings: RadioPairs, passages: Passages, landmarks: Landmarks) -> Votes:
        """Of the users who might move into the frame `host`."""
        inside = self.frame == host
        guest = ~inside & (self.frame != BUILDING)

        def of_pairs(pairs: RadioPairs | Passages, end: int, *columns: np.ndarray) -> Votes:
            rows = np.flatnonzero(guest[pairs.users[end]] & inside[pairs.users[1 - end]])
            shift = (2 * end - 1) * pairs.offsets(state, rows).value
            keys = pairs.own.key[rows], pairs.other.key[rows]
            return Votes._make([pairs.users[end, rows], shift, *(c[rows] for c in columns), keys[end], keys[1 - end]])

        each = np.ones(len(readings.found.t))
        by_radio = passages.matches.source != TRAIL_SOURCES.index("magnetic")
        parts = [of_pairs(readings, end, np.log(_READING_ODDS) * each, each, each > 0) for end in (0, 1)]
        parts += [of_pairs(passages, end, passages.ties.log_odds, passages.ties.weight, by_radio) for end in (0, 1)]
        seen, groups = landmarks.seen, landmarks.groups
        known = np.arange(len(landmarks.known.kind) if host == BUILDING else 0)
        anchors = np.union1d(landmarks.anchor[(landmarks.anchor >= 0) & inside[seen.user]], known)
        rows = np.flatnonzero(guest[seen.user] & self._by_anchors)
        alike = landmarks.alike[seen.kind[rows, None], groups.votes[anchors].argmax(1)]
        i, j = np.nonzero((alike > np.log(0.2)) & (seen.floor[rows, None] == groups.floor[anchors]))
        moments, places = take(landmarks.moments, rows[i]), landmarks.places(state, anchors).value
        shift = places[j] - moments.place(state).value
        # A sighting is of one anchor, so those that stand together share its vote.
        near = KDTree(points := np.column_stack([xy(places[j]), 2 * _BLUR * i]))
        each = 1 / near.query_ball_point(points, _BLUR, return_length=True)
        log_odds = alike[i, j] - np.maximum(landmarks.log_new[rows[i]], landmarks.log_coincidence)
        host_key = moments.key if host == BUILDING else np.full(len(i), self._chains.first[host])
        return stack(*parts, Votes(seen.user[rows[i]], shift, log_odds, each, each < 0, moments.key, host_key))

    def place(
        self, state: Floats, readings: RadioPairs, passages: Passages, landmarks: Landmarks, *, force: bool
    ) -> bool:
        """Move, in place, the frames whose votes agree. Returns whether any moved.

        With `force`, a reading is trusted with no lead; failing that, unplaced users are placed relative to each other.
        """
        self._pins = [[key, left - 1] for key, left in self._pins if left > 1]
        if (self.frame == BUILDING).all():
            return False
        evidence = readings, passages, landmarks
        moved = self._take_in(BUILDING, state, evidence, force=force)
        if force and not moved:
            frames = self.frame[np.hstack([readings.users, passages.users])]
            apart = frames[:, (frames != BUILDING).all(0) & (frames[0] != frames[1])]
            hosts, links = np.unique(apart, return_counts=True)
            for host in hosts[np.argsort(-links, kind="stable")[:_MOST_HOSTS]]:
                moved |= self.frame[host] == host and self._take_in(host, state, evidence, force=True)
        return bool(moved)

    def _take_in(
        self, host: int, state: Floats, evidence: tuple[RadioPairs, Passages, Landmarks], *, force: bool
    ) -> bool:
        chains = self._chains
        before = self.frame.copy()
        votes = self._votes(host, state, *evidence)
        pairs = before[evidence[0].users]
        met = np.unique(pairs[:, (pairs == host).any(0)])
        for frame in np.unique(before[votes.user]):
            own = take(votes, before[votes.user] == frame)
            best, lead = _tally(own)
            if lead > _lead_needed(own, chains.walks.sigma[int(frame)]) or (force and frame in met):
                chains.keyframes(state)[before[chains.user] == frame, :2] += xy(own.shift[best])
                self.frame[before == frame] = host
                held = [own.key[best]] if host == BUILDING else [own.key[best], own.host_key[best]]
                self._pins += [[key, _PINNED_ROUNDS] for key in held]
        return bool((self.frame != before).any())

    def accept(self, users: Ints) -> None:
        """Count these users, and those in their frames, as placed in the building."""
        self.frame[np.isin(self.frame, self.frame[users])] = BUILDING

    def unknown_shift(self) -> Floats:
        """By user, the variance that the solution lacks: many starts that are not known say no more than one."""
        _, frame, users = np.unique(self.frame, return_inverse=True, return_counts=True)
        is_adrift = (np.bincount(frame, self._chains.walks.sigma < UNKNOWN_START) == 0)[frame]
        return (is_adrift & (self.frame != BUILDING)) * UNKNOWN_START**2 * (1 - 1 / users[frame])

    @property
    def holding(self) -> bool:
        return bool(self._pins)

    def linearise(self, state: Floats) -> list[Residuals]:
        at = np.array([4 * key + axis for key, _ in self._pins for axis in range(2)], np.int64)
        return [gaussian_rows(_PIN**2, (at, 1))]
