"""Does `smooth` survive wrong trail matches? Run it as `python -m experiments.false_matches DATA`. The walks are real.

A share of the matches keep their scores, and are made to name a place 5 to 15 m further along the other walk: each on
its own, or in whole runs that bear each other out.
"""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import dslam
from dslam.estimators.smooth.factors import Passages
from dslam.events.matches import Matches
from experiments.real_walks import TEST, converted

_SPEED = 1.2  # m/s


@contextmanager
def with_false_matches(share: float, *, runs: bool) -> Iterator[list[int]]:
    """While it lasts. The list gains how many were made false, each time that `smooth` matches."""
    counts: list[int] = []

    def spoilt(chains: Any, matches: Matches, params: dslam.Params) -> Passages:
        random, walks = np.random.default_rng(0), chains.walks
        pairs = matches.user * len(walks.names) + matches.peer
        group = np.unique(pairs if runs else np.arange(len(pairs)), return_inverse=True)[1]
        order = random.permutation(len(group))
        false = order[np.cumsum(np.bincount(group, minlength=len(group))[order]) <= share * len(group)]
        seconds = random.choice([-1, 1], len(group)) * random.uniform(5, 15, len(group)) / _SPEED
        first, last = walks.t[walks.is_head][matches.peer], walks.t[np.roll(walks.is_head, -1)][matches.peer]
        counts.append(int(np.isin(group, false).sum()))
        moved = np.where(np.isin(group, false), np.clip(matches.peer_t + seconds[group], first, last), matches.peer_t)
        return Passages(chains, matches._replace(peer_t=moved), params)

    with patch("dslam.estimators.smooth.search.Passages", spoilt):
        yield counts


def main(sets: dict[str, dslam.Recording]) -> None:
    print("| Walks | Clean | 5% false, singly | 5% false, in runs |")
    for name, walks in sets.items():
        scores = [dslam.score(dslam.track(walks, method="smooth"), walks)]
        for runs in False, True:
            with with_false_matches(0.05, runs=runs):
                scores.append(dslam.score(dslam.track(walks, method="smooth"), walks))
        cells = (f"{s.mean:.2f} m ({s.mean / scores[0].mean - 1:+.0%}), {s.coverage95:.0%}" for s in scores)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds malls/ and museum/")
    data = parser.parse_args().data
    logging.disable(logging.WARNING)
    main({name: converted(data / name) for names in TEST.values() for name in names})
