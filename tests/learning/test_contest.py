import numpy as np
import pytest

from dslam.learning.contest import END_TO_END, START, Contest, Verdict

ERRORS = np.random.default_rng(0).uniform(1, 3, 40)
WOBBLE = 0.1 * (-1) ** np.arange(40)


def verdict(score, errors, coverage):
    return Verdict(np.full(40, score), errors, np.arange(40) < 40 * coverage, np.arange(40))


class Table(dict):
    __call__ = dict.__getitem__


@pytest.mark.parametrize(
    ("on_phones", "coverage", "errors", "kept"),
    [
        (True, 1.0, ERRORS * (0.99 + WOBBLE), START),
        (True, 1.0, ERRORS * 0.9, END_TO_END),
        (True, 0.7, ERRORS, END_TO_END),
        (False, 1.0, ERRORS, END_TO_END),
        (False, 1.0, ERRORS * 1.01, START),
    ],
    ids=["only narrower ellipses", "closer", "the start was too sure", "not phones", "a worse median"],
)
def test_when_gradient_steps_with_a_better_score_are_kept(on_phones, coverage, errors, kept):
    judge = Table(start=verdict(10.0, ERRORS, coverage), stepped=verdict(9.0, errors, 0.95))
    judge.on_phones = on_phones
    contest = Contest("start", judge)
    contest.enter(END_TO_END, "stepped")
    assert contest.name == kept
    if errors is not ERRORS and on_phones:
        assert judge["stepped"].median <= judge["start"].median  # so it is not the median that decides


def test_later_steps_cannot_give_away_what_earlier_ones_gained():
    narrow = verdict(9.0, np.where(np.median(ERRORS) < ERRORS - 0.2, 2 * ERRORS, ERRORS), 0.8)
    judge = Table(start=verdict(10.0, ERRORS, 1.0), closer=verdict(9.5, 0.9 * ERRORS, 1.0), narrow=narrow)
    judge.on_phones = True
    contest = Contest("start", judge)
    for params in "closer", "narrow":
        contest.enter(END_TO_END, params)
    assert contest.params == "closer"
