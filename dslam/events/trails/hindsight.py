"""Matching with hindsight: every print against every other, earlier or later."""

from collections.abc import Callable

import numpy as np

from dslam.events.matches import Matches
from dslam.events.trails import pairing
from dslam.events.trails.matcher import TrailMatcher, absorb, in_order, wanted_sources
from dslam.events.trails.prints import Prints
from dslam.events.walks import Walks
from dslam.recording import Recording
from dslam.settings import Settings

LENGTH = 3.5
"""Metres that a magnetic print spans. Short ones fit between turns, and hindsight can afford more false matches."""
SOURCES = (pairing.SOURCES[0]._replace(apart=5.5, keep=6, candidates=12, least=-3.0), *pairing.SOURCES[1:])
_BOTH_SIDES = 0.7  # keeps scores on the scale of the causal ones, whose support comes from one side only


def all_prints(recording: Recording, walks: Walks, settings: Settings) -> dict[int, Prints]:
    """By index into `TRAIL_SOURCES`."""
    empty = TrailMatcher.empty().memories
    return {
        index: absorb(empty[index], index, recording, walks, LENGTH).prints
        for index in wanted_sources(recording, settings)
    }


def match_all(sources: dict[int, Prints], guess: Callable[[Prints], pairing.Guess]) -> Matches:
    """The matches between prints that `guess` puts near each other."""
    parts = []
    for index, prints in sources.items():
        source = SOURCES[index]
        found = pairing.find_candidates(source, prints, guess(prints), np.flatnonzero(prints.asks), None)
        vouched = pairing.support(pairing.links_of(prints, found), look_ahead=True) * _BOTH_SIDES
        at_once = prints._replace(ready=prints.t, ready_path=prints.path)
        parts.append(pairing.to_matches(index, at_once, found, vouched, source))
    both = in_order(parts)
    return both._replace(share=both.share / 2)  # each pair of passages is found from both sides
