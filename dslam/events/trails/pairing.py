"""From fingerprints to matches: compare those that may be of one place, and keep the best few."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from dslam.events.arrays import Floats, Ints, Points, empty, pad, ranks, stack, take
from dslam.events.matches import NO_MATCHES, Matches
from dslam.events.trails import magnetic, scans
from dslam.events.trails.fingerprints import Fingerprints
from dslam.events.walks import Walks
from dslam.model.trails import SCORE_TERMS

DRIFT = 0.12
"""Metres that dead reckoning is taken to stray for each metre walked, when deciding what to compare."""
RUN = 14.0
"""Metres over which matches along one passage vouch for each other."""
_GATE = 12.0  # squared standard deviations
_LAP = 200.0  # metres of its own walk, either way, that a fingerprint is always compared with
_MOST = 12_000  # fingerprints, the nearest
_BATCH = 32  # fingerprints that are compared at once


class Source(NamedTuple):
    compare: Callable[[Fingerprints, Fingerprints, NDArray[np.bool_]], tuple[Ints, Ints, Floats]]
    blur: float  # metres within which fingerprints look alike
    apart: float  # metres that must lie between two fingerprints of one walk
    share: float  # of a fingerprint that its neighbours do not hold too
    support: float  # how much the other matches of a run add to a score
    keep: int  # matches for each fingerprint
    candidates: int = 6
    least: float = -1.5  # score of a candidate


SOURCES = (
    Source(magnetic.compare, 2.0, magnetic.LENGTH, 0.5, 0.25, 3),
    Source(scans.compare, 5.0, 15.0, 1.0, 0.0, 2),
    Source(scans.compare, 5.0, 15.0, 1.0, 0.0, 1),
)
"""In the order of `TRAIL_SOURCES`."""


class Guess(NamedTuple):
    """Roughly where each fingerprint's place is."""

    position: Points
    variance: Floats


def dead_reckoned(table: Fingerprints, walks: Walks) -> Guess:
    """The guess that needs no estimate."""
    return Guess(walks.start[table.user] + table.path, walks.sigma[table.user] ** 2 + (DRIFT * table.walked) ** 2)


class CandidatePairs(NamedTuple):
    own: Ints  # rows of the fingerprints
    other: Ints
    score: Floats
    terms: Floats  # [candidates, terms] that it is the sum of
    plausibility: Floats  # log density of the guessed offset


class PassageLinks(NamedTuple):
    """What later candidates need to know of earlier ones."""

    user: Ints
    walked: Floats
    peer: Ints
    peer_walked: Floats
    way: Ints
    score: Floats


def find_candidates(
    source: Source, table: Fingerprints, guess: Guess, asking: Ints, among: int | Ints
) -> CandidatePairs:
    """The best-fitting places for each asking fingerprint, among so many before it, or among these and its own lap."""
    found = [empty(CandidatePairs, terms=NO_MATCHES.terms)]
    by_way = np.lexsort((table.walked, table.user)) if not isinstance(among, int) else asking[:0]
    way, place = (table.user + 1j * table.walked)[by_way], np.argsort(by_way)
    asking = asking[np.argsort(table.user[asking], kind="stable")]
    for first in range(0, len(asking), _BATCH):
        own = asking[first : first + _BATCH]
        if isinstance(among, int):
            other = np.arange(max(own.min() - among, 0), own.max())
        else:
            lap = (np.searchsorted(way, way[place[own]] + side) for side in (-1j * _LAP, 1j * _LAP))
            other = np.union1d(among, by_way[min(next(lap)) : max(next(lap))])
        middle = guess.position[own].mean()
        reach = np.sqrt(_GATE * (source.blur**2 + guess.variance[own].max() + guess.variance[other]))
        other = other[np.abs(guess.position[other] - middle) < np.abs(guess.position[own] - middle).max() + reach]
        if not isinstance(among, int) and len(other) > _MOST:
            other = np.sort(other[np.argpartition(np.abs(guess.position[other] - middle), _MOST)[:_MOST]])

        a = own[:, None]
        same = table.user[own, None] == table.user[other]
        variance = guess.variance[a] + guess.variance[other]
        strayed = (DRIFT * (table.walked[a] - table.walked[other])) ** 2
        variance = np.where(same, np.minimum(variance, strayed), variance)
        variance += source.blur**2
        surprise = np.abs(guess.position[a] - guess.position[other]) ** 2 / variance
        allowed = (surprise < _GATE) & (table.floor[a] == table.floor[other])
        allowed &= ~same | (np.abs(table.ready_walked[a] - table.ready_walked[other]) >= source.apart)
        if isinstance(among, int):
            allowed &= (table.ready[other] < table.ready[a]) & (other >= a - among)
        if not len(near := np.flatnonzero(allowed.any(0))):
            continue
        i, j, terms = source.compare(take(table, own), take(table, other[near]), allowed[:, near])
        fair = terms.sum(1) > source.least
        i = i[fair]
        j = near[j[fair]]
        terms = pad(terms[fair].T, len(SCORE_TERMS)).T
        plausibility = -3 * np.log1p(surprise[i, j] / 4) - np.log(variance[i, j]) / 2
        found.append(_peaks(source, table, CandidatePairs(own[i], other[j], terms.sum(1), terms, plausibility)))
    return stack(*found)


def _peaks(source: Source, table: Fingerprints, found: CandidatePairs) -> CandidatePairs:
    """The best few for each fingerprint, of those that beat their neighbours on the same passage."""
    passage = (found.own * (table.user.max() + 1) + table.user[found.other]) * 2 + (table.way[found.other] > 0)
    order = np.lexsort((table.walked[found.other], passage))
    found = take(found, order)
    passage = passage[order]
    walked = table.walked[found.other]
    beaten = np.zeros(len(order), bool)
    for lag in range(1, len(order)):
        close = (passage[lag:] == passage[:-lag]) & (walked[lag:] - walked[:-lag] < 1.5 * source.blur)
        if not close.any():
            break
        better = found.score[lag:] > found.score[:-lag] + 1e-9
        beaten[:-lag] |= close & better
        beaten[lag:] |= close & ~better
    return _best(take(found, ~beaten), source.candidates)


def _best(found: CandidatePairs, count: int) -> CandidatePairs:
    order = np.lexsort((found.other, -np.round(found.score + found.plausibility, 6), found.own))
    return take(found, order[ranks(found.own[order]) < count])


def links_of(table: Fingerprints, found: CandidatePairs) -> PassageLinks:
    """The candidates, in terms that outlast their fingerprints."""
    a, b = found.own, found.other
    return PassageLinks(table.user[a], table.walked[a], table.user[b], table.walked[b], table.way[b], found.score)


def support(links: PassageLinks, *, look_ahead: bool) -> Floats:
    """For each link, the summed scores of the others that keep step with it along the same two passages."""
    passage = (links.user * (links.peer.max(initial=0) + 1) + links.peer) * 2 + (links.way > 0)
    lag = links.walked - links.way * links.peer_walked
    points = np.stack([2 * passage, links.walked / RUN, lag / (1 + DRIFT * RUN)], 1)
    pairs = scipy.spatial.KDTree(points).query_pairs(1.0, np.inf, output_type="ndarray")
    a, b = np.vstack([pairs, pairs[:, ::-1]]).T
    since = links.walked[a] - links.walked[b]
    counts = (np.abs(lag[a] - lag[b]) < 1 + DRIFT * np.abs(since)) & ((since != 0) if look_ahead else (since > 0))
    return np.bincount(a, counts * np.logaddexp(0, links.score[b]), len(lag)).astype(float)


def to_matches(index: int, table: Fingerprints, found: CandidatePairs, vouched: Floats, source: Source) -> Matches:
    """The best few of each fingerprint. They all rest on that one, so the likely ones share its evidence."""
    terms = np.column_stack([found.terms[:, :-1], source.support * vouched])
    found = _best(found._replace(score=terms.sum(1), terms=terms), source.keep)
    a, b = found.own, found.other
    likely = np.bincount(a, 1 / (1 + np.exp(-found.score)))[a]
    since = table.ready_path[a] - table.path[a]
    return Matches(
        *(table.user[a], table.ready[a], table.user[b], table.t[b], table.path[b] + since, table.walked[b]),
        np.full(len(a), index),
        found.terms,
        source.share / np.maximum(likely, 1),
    )
