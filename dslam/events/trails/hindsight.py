"""Matching with hindsight: every fingerprint against the first passages of each place, earlier or later."""

from collections.abc import Callable

import numpy as np

from dslam.events.arrays import Ints, ranks, run_starts, xy
from dslam.events.matches import Matches
from dslam.events.trails import pairing
from dslam.events.trails.fingerprints import Fingerprints
from dslam.events.trails.matcher import fingerprints_of, in_order, wanted_sources
from dslam.events.walks import Walks
from dslam.recording import Recording
from dslam.settings import Settings

LENGTH = 3.5
"""Metres that a magnetic fingerprint spans. Short ones fit between turns, and hindsight affords more false matches."""
SOURCES = (pairing.SOURCES[0]._replace(apart=5.5, keep=6, candidates=12, least=-3.0), *pairing.SOURCES[1:])
_SQUARE = 6.0  # metres
_OWN_PASSAGES, _PASSAGES = 1, 32  # through a square: of one user, and of all
_BOTH_SIDES = 0.7  # keeps scores on the scale of the causal ones, whose support comes from one side only


def all_fingerprints(recording: Recording, walks: Walks, settings: Settings) -> dict[int, Fingerprints]:
    """By index into `TRAIL_SOURCES`."""
    return {i: fingerprints_of(i, recording, walks, length=LENGTH) for i in wanted_sources(recording, settings)}


def _first_passages(fingerprints: Fingerprints, guess: pairing.Guess) -> Ints:
    """If each lap were matched against every other, and not just these, the time would grow with their square."""
    square = np.floor(xy(guess.position) / _SQUARE).T
    rows = np.lexsort((fingerprints.walked, fingerprints.user, *square, fingerprints.floor))
    place = np.cumsum(run_starts(fingerprints.floor[rows], *square[:, rows]))
    own = np.cumsum(run_starts(place, fingerprints.user[rows]))
    begins = run_starts(own) | (np.diff(fingerprints.walked[rows], prepend=0) > _SQUARE)
    is_early = ranks(own[begins]) < _OWN_PASSAGES
    is_early[is_early] = ranks(place[begins][is_early]) < _PASSAGES
    return np.sort(rows[is_early[np.cumsum(begins) - 1]])


def match_all(sources: dict[int, Fingerprints], guess: Callable[[Fingerprints], pairing.Guess]) -> Matches:
    """The matches between fingerprints that `guess` puts near each other."""
    parts = []
    for index, fingerprints in sources.items():
        source = SOURCES[index]
        asking = np.flatnonzero(fingerprints.asks)
        roughly = guess(fingerprints)
        found = pairing.find_candidates(source, fingerprints, roughly, asking, _first_passages(fingerprints, roughly))
        vouched = pairing.support(pairing.links_of(fingerprints, found), look_ahead=True) * _BOTH_SIDES
        at_once = fingerprints._replace(ready=fingerprints.t, ready_path=fingerprints.path)
        parts.append(pairing.to_matches(index, at_once, found, vouched, source))
    both = in_order(parts)
    return both._replace(share=both.share / 2)  # each pair of passages is found from both sides
