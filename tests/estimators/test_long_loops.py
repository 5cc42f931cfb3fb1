"""Loops, and trails that many follow."""

import numpy as np
import pytest

import dslam
from dslam.estimators import smooth
from dslam.evaluation.scoring import tracks_at
from dslam.events.trails import hindsight, magnetic
from experiments.false_matches import with_false_matches
from tests.events.trails.building import recording, walk


@pytest.mark.parametrize("seed", [1, 2])
def test_one_person_who_circles_for_two_hours_does_not_shrink_the_map(seed):
    steady = {"motion.stride_drift": 1e-5}  # or the stride itself would wander by a tenth, which nothing can tell
    walks = dslam.simulate(seed, steady, users=1, area=200, anchors=4, walk_length=9000, aps=0, bluetooth_period=0)
    result, last = dslam.track(walks), walks.truth.tail(1000)
    found, true = (table["x", "y"].to_numpy().std(0).sum() for table in (tracks_at(result.tracks, last), last))
    assert found / true == pytest.approx(1, abs=0.1)
    assert dslam.score(result, walks).coverage95 > 0.9


def repeats(count):
    """Everybody walks the same corridor, and the same place misleads each compass alike."""
    return recording(*(walk(f"u{i}", [0, 60, 60 + 20j], 100.0 * i, turned=0.1) for i in range(count)))


@pytest.mark.parametrize("method", ["joint", "smooth"])
def test_what_misleads_everybody_does_not_average_out(method):
    walks, phones = repeats(8), dslam.Params.load("phones")
    given = (phones.replace({f"{method}.place_share": share}) for share in (0.3, 1e-6))
    ours, theirs = (dslam.track(walks, params, method, trails="all").tracks[-1, "var_y"] for params in given)
    assert ours > 1.1 * theirs


def test_false_matches_neither_bend_smooth_nor_escape_its_ellipses():
    errors = np.random.default_rng(0).normal([1, 0], 0.05, (8, 2))
    walks = recording(
        *(walk(f"u{i}", [0, 60, 60 + 20j], 100.0 * i, scale=s, turned=a) for i, (s, a) in enumerate(errors))
    )
    clean = dslam.score(dslam.track(walks, None, "smooth", trails="all"), walks)
    with with_false_matches(0.05, runs=True) as spoilt:
        found = dslam.score(dslam.track(walks, None, "smooth", trails="all"), walks)
    assert sum(spoilt) > 20
    assert found.mean < 1.1 * clean.mean + 0.05 and found.coverage95 > 0.88


def test_ten_times_the_laps_are_compared_with_ten_times_the_passages(monkeypatch):
    compared = []

    def counting(a, b, allowed):
        compared[-1] += allowed.size
        return magnetic.compare(a, b, allowed)

    monkeypatch.setattr(hindsight, "SOURCES", (hindsight.SOURCES[0]._replace(compare=counting),))
    for laps in 6, 60:
        compared.append(0)
        smooth.METHOD.scene(recording(walk("guard", [0, 60] * laps, 0.0)), dslam.Settings(trails="magnetic"))
    assert 0 < compared[1] < 20 * compared[0]  # all against all would be a hundred times
