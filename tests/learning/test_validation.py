from types import SimpleNamespace

import numpy as np
import pytest

from dslam.estimators import joint
from dslam.learning.validation import END_TO_END, START, HeldOut, Selection

ERRORS = np.random.default_rng(0).uniform(1, 3, 40)
WOBBLE = 0.1 * (-1) ** np.arange(40)


def verdict(score, errors, coverage):
    return HeldOut(np.full(40, score), errors, np.arange(40) < 40 * coverage, np.arange(40))


class Table(dict):
    job = SimpleNamespace(method=joint.METHOD)
    __call__ = dict.__getitem__


@pytest.mark.parametrize(
    ("coverage", "errors", "kept"),
    [
        (1.0, ERRORS * (0.99 + WOBBLE), START),
        (1.0, ERRORS * 0.9, END_TO_END),
        (0.7, ERRORS * (0.99 + WOBBLE), END_TO_END),
        (1.0, ERRORS, END_TO_END),
        (0.7, ERRORS * 1.01, START),
    ],
    ids=["moved by chance", "closer", "the start was too sure", "the same tracks", "a worse median"],
)
def test_when_a_better_score_is_kept(coverage, errors, kept):
    judge = Table(start=verdict(10.0, ERRORS, coverage), stepped=verdict(9.0, errors, 0.95))
    contest = Selection("start", judge)
    contest.enter(END_TO_END, "stepped")
    assert contest.name == kept


@pytest.mark.parametrize(("users", "clear"), [(2, False), (40, True)])
def test_two_walks_must_agree_better_than_forty(users, clear):
    start = verdict(10.0, ERRORS, 1.0)._replace(user=np.arange(40) * users // 40)
    assert start._replace(errors=ERRORS * np.repeat([0.99, 0.8], 20)).is_clearly_closer(start) == clear


def test_later_steps_cannot_give_away_what_earlier_ones_gained():
    narrow = verdict(9.0, np.where(np.median(ERRORS) < ERRORS - 0.2, 2 * ERRORS, ERRORS), 0.8)
    judge = Table(start=verdict(10.0, ERRORS, 1.0), closer=verdict(9.5, 0.9 * ERRORS, 1.0), narrow=narrow)
    contest = Selection("start", judge)
    for params in "closer", "narrow":
        contest.enter(END_TO_END, params)
    assert contest.params == "closer"
