"""A site's fingerprints, and the search for those that resemble a walker's."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dslam.events.arrays import Floats, Ints, Points, ranks, run_starts, stack, take
from dslam.events.trails import magnetic, pairing, scans
from dslam.events.trails.fingerprints import Fingerprints, no_fingerprints
from dslam.model.trails import SCORE_TERMS

WIDTHS = (magnetic.SIZE, 0), (scans.SIZE, scans.SIZE), (scans.SIZE, scans.SIZE)
"""How many values and names a fingerprint has, in the order of `TRAIL_SOURCES`."""
CANDIDATES = (12, 16, 8)
"""Places that are kept for each fingerprint of a walker."""
_TERMS = (len(SCORE_TERMS) - 1, 1, 1)
_APART = (1.5, 2.5, 4.0)  # metres: each square of this side gives one candidate, so busy places do not crowd out others
_KEPT = (48, 24, 24)  # fingerprints in such a square, which bounds a site by its area
_NEAR = 12.0  # metres from the radio's candidates within which the field is compared: alone, it fits too many places
_BATCH = 32


class References(NamedTuple):
    """Of one source. They are sorted by place, and so tell nothing of who left them, or when."""

    floor: Ints
    position: Points
    variance: Floats  # of the position, per axis
    values: NDArray[np.float32]
    names: NDArray[np.uint32]  # hashes of the transmitters' names

    @staticmethod
    def none(source: int) -> "References":
        """An empty table for this index into `TRAIL_SOURCES`."""
        empty = no_fingerprints(*WIDTHS[source])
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


class Index:
    """What searching one source of a site needs, worked out once."""

    def __init__(self, source: int, known: References) -> None:
        self.source, self.known, self._square = source, known, known.squares(source)
        self._names = np.unique(known.names)

    def search(
        self, asking: Fingerprints, hints: Ints | None = None, hinted: Points | None = None
    ) -> tuple[Ints, Floats]:
        """Rows of the best candidates, -1 for none, [asking, candidates]; and the terms of their scores.

        A fingerprint whose entry in `hints` is not -1 is compared only near that row of `hinted`.
        """
        rows = np.full((len(asking.t), CANDIDATES[self.source]), -1)
        terms = np.zeros((*rows.shape, _TERMS[self.source]))
        blank = no_fingerprints(0, 0)
        if asking.names.size:  # a transmitter that is newer than the site says nothing against any place
            asking = asking._replace(values=np.where(np.isin(asking.names, self._names), asking.values, 0))
        for first in range(0, len(rows) if len(self._square) else 0, _BATCH):
            own = np.arange(first, min(first + _BATCH, len(rows)))
            allowed = np.ones((len(own), len(self._square)), bool)
            if hints is not None and hinted is not None:
                for row in np.flatnonzero(hints[own] >= 0):
                    allowed[row] = (np.abs(self.known.position - hinted[hints[own[row]], :, None]) < _NEAR).any(0)
            near = np.flatnonzero(allowed.any(0))
            other = blank._replace(values=self.known.values[near], names=self.known.names[near])
            i, j, found = pairing.SOURCES[self.source].compare(take(asking, own), other, allowed[:, near])
            best = self._best(i, self._square[near[j]], found.sum(1))
            at = own[i[best]], ranks(i[best])
            rows[at], terms[at] = near[j[best]], found[best]
        return rows, terms

    def _best(self, own: Ints, square: Ints, score: Floats) -> Ints:
        """The best pairs of each asking fingerprint, at most one in a square, in order."""
        top = np.full((_BATCH, self._square.max() + 1), -np.inf)
        np.maximum.at(top, (own, square), score)
        count = min(CANDIDATES[self.source], top.shape[1])
        least = np.partition(top, -count)[:, -count]
        pairs = np.flatnonzero((score == top[own, square]) & (score >= least[own]))
        pairs = pairs[np.lexsort((square[pairs], -score[pairs], own[pairs]))]
        pairs = pairs[run_starts(own[pairs], square[pairs])]
        return pairs[ranks(own[pairs]) < count]
