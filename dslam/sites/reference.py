"""A site's fingerprints, and the search for the magnetic ones that resemble a walker's."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from dslam.events.arrays import Floats, Ints, Points, ranks, run_starts, stack, take
from dslam.events.trails import magnetic
from dslam.events.trails.fingerprints import Fingerprints, no_fingerprints
from dslam.events.trails.matcher import TrailMatcher
from dslam.model.trails import SCORE_TERMS

CANDIDATES = 12
"""Places that are kept for each magnetic fingerprint of a walker."""
_APART = (1.5, 2.5, 4.0)  # metres: each square of this side gives one candidate, so busy places do not crowd out others
_KEPT = (48, 32, 24)  # fingerprints in such a square, which bounds a site by its area
_NEAR = 12.0  # metres from the radio's candidates within which the field is compared: alone, it fits too many places
_BATCH = 32


class References(NamedTuple):
    """Of one source. They are sorted by place, and so tell nothing of who left them, or when."""

    floor: Ints
    position: Points
    variance: Floats  # of the position, per axis
    values: NDArray[np.float32]  # of scans: dB above `radio_map.SILENCE`, and zero for none
    names: NDArray[np.uint32]  # hashes of the transmitters' names

    @staticmethod
    def none(source: int) -> "References":
        """An empty table for this index into `TRAIL_SOURCES`."""
        empty = TrailMatcher.empty().memories[source].fingerprints
        return References(empty.floor, empty.path, empty.t, empty.values, empty.names)

    def squares(self, source: int) -> Ints:
        """A number for each square that holds fingerprints."""
        corner = np.floor(np.stack([self.position.real, self.position.imag]) / _APART[source])
        return np.unique(np.vstack([self.floor, corner]), axis=1, return_inverse=True)[1].ravel()

    def updated(self, source: int, later: "References") -> "References":
        """With later fingerprints. In a full square the earlier ones make way, and then the worst placed."""
        both = stack(later, self)
        square = both.squares(source)
        order = np.lexsort((both.variance, np.arange(len(square)) >= len(later.floor), square))
        kept = take(both, order[ranks(square[order]) < _KEPT[source]])
        return take(kept, np.lexsort((kept.position.imag, kept.position.real, kept.floor)))


class Found(NamedTuple):
    """Where each fingerprint may have been made: [fingerprints, places], as in `site.Lookalikes`."""

    used: NDArray[np.bool_]
    position: Points
    floor: Ints
    variance: Floats
    spread: Floats
    apart: Floats
    terms: Floats

    @property
    def log_odds(self) -> Floats:
        """That each scan was made in a mapped place."""
        return scipy.special.logsumexp(np.where(self.used, self.terms[..., 0], -1e4), 1)

    @staticmethod
    def none(count: int, places: int, terms: int) -> "Found":
        columns = (np.zeros((count, places), kind) for kind in (bool, complex, np.int64, float, float, float))
        return Found._make([*columns, np.zeros((count, places, terms))])


class MagneticIndex:
    """What searching a site's magnetic fingerprints needs, worked out once."""

    def __init__(self, known: References) -> None:
        self._known, self._square = known, known.squares(0)

    def search(self, asking: Fingerprints, hints: Points) -> Found:
        """The best places. A fingerprint is compared only near its row of `hints`, unless that is not a number."""
        known, found = self._known, Found.none(len(asking.t), CANDIDATES, len(SCORE_TERMS) - 1)
        for first in range(0, len(asking.t), _BATCH):
            own = np.arange(first, min(first + _BATCH, len(asking.t)))
            allowed = np.array([~(np.abs(known.position - at[:, None]) >= _NEAR).all(0) for at in hints[own]])
            near = np.flatnonzero(allowed.any(0))
            other = no_fingerprints(0, 0)._replace(values=known.values[near])
            i, j, terms = magnetic.compare(take(asking, own), other, allowed[:, near])
            best = self._best(i, self._square[near[j]], terms.sum(1))
            row = near[j[best]]
            place = known.position[row], known.floor[row], known.variance[row]
            parts: tuple[Any, ...] = True, *place, 0, 0, terms[best]
            for column, part in zip(found, parts, strict=True):
                column[own[i[best]], ranks(i[best])] = part
        return found

    def _best(self, own: Ints, square: Ints, score: Floats) -> Ints:
        """The best pairs of each asking fingerprint, at most one in a square, in order."""
        top = np.full((_BATCH, self._square.max() + 1), -np.inf)
        np.maximum.at(top, (own, square), score)
        count = min(CANDIDATES, top.shape[1])
        least = np.partition(top, -count)[:, -count]
        pairs = np.flatnonzero((score == top[own, square]) & (score >= least[own]))
        pairs = pairs[np.lexsort((square[pairs], -score[pairs], own[pairs]))]
        pairs = pairs[run_starts(own[pairs], square[pairs])]
        return pairs[ranks(own[pairs]) < count]
