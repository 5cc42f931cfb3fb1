from collections import Counter

import jax
import numpy as np
import polars as pl
import pytest

from dslam import Settings
from dslam.events.arrays import take
from dslam.events.scene import EVERYTHING, build_scene
from dslam.events.ticks import tick_of
from dslam.events.trails import matcher, scans
from dslam.events.trails.matcher import TrailMatcher
from dslam.events.walks import build_walks
from tests.events.trails.building import RING, recording, true_distance, visitors, walk

MAGNETIC, WIFI, BEACONS = range(3)


def score(matches):
    return 2 * np.tanh(matches.terms.sum(1) / 8)


def match(made, trails="all"):
    scene = build_scene(made, Settings(trails=trails, encounters="none"), EVERYTHING)
    return scene.walks, scene.matches


def in_pieces(made, seconds):
    state, tail, parts, sizes = TrailMatcher.empty(), None, [], []
    for start in np.arange(made.starts["t"].min() // 2 * 2, made.steps["t"].max() + 2, seconds):
        piece = made.between(start, start + seconds)
        walks = build_walks(piece, Counter(), tail)
        leaves, shape = jax.tree.flatten(state)
        assert all(isinstance(leaf, np.ndarray) and leaf.dtype != object for leaf in leaves)
        state, found = jax.tree.unflatten(shape, [leaf.copy() for leaf in leaves]).feed(piece, walks, Settings())
        tail = walks.tail()
        parts.append(found)
        sizes.append(sum(leaf.nbytes for leaf in leaves))
    return matcher.in_order(parts), sizes


def assert_same(a, b):
    assert len(a.t) == len(b.t) > 20
    for name, x, y in zip(a._fields, a, b, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-4, rtol=0, err_msg=name)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(("source", "within"), [(MAGNETIC, 0.8), (WIFI, 5.0), (BEACONS, 5.0)])
def test_a_passage_is_found_again_walked_either_way(source, within, backwards):
    second = walk("b", RING[:: -1 if backwards else 1], 500.0, seed=1, scale=1.08, turned=0.15, bias=6 - 4j)
    made = recording(walk("a", RING, 0.0), second)
    walks, found = match(made)
    found = take(found, (found.source == source) & (score(found) > 0.4))
    assert len(found.t) > 15
    assert np.quantile(true_distance(made, walks, found), 0.9) < within


def test_ones_own_earlier_passage_counts_but_not_the_last_few_metres():
    made = recording(walk("a", [0, 40, 0], 0.0))
    walks, found = match(made, "magnetic")
    found = take(found, score(found) > 0.4)
    assert len(found.t) > 10
    assert (walks.walked[walks.row(found.user, found.t)] - found.peer_walked).min() > 10
    assert true_distance(made, walks, found).max() < 1.0


def test_another_corridor_gives_no_confident_match():
    _, found = match(recording(walk("a", [0, 80], 0.0), walk("b", [8j, 80 + 8j], 500.0, seed=1)), "magnetic")
    assert (score(found) > 0.5).sum() == 0


def test_a_featureless_field_gives_none_either():
    made = recording(walk("a", [0, 40], 0.0), walk("b", [0, 40], 500.0, seed=1))
    flat = made.replace(magnetic_field=made.magnetic_field.with_columns(east=0.0, north=25.0, up=-35.0))
    assert score(match(flat, "magnetic")[1]).max(initial=-1) < 0 < 1 < score(match(made, "magnetic")[1]).max()


def test_matches_stay_on_their_floor():
    _, found = match(recording(walk("a", [0, 40], 0.0), walk("b", [0, 40], 500.0, floor=1), walk("c", [0, 40], 900.0)))
    found = take(found, found.user != found.peer)
    assert set(zip(found.user.tolist(), found.peer.tolist(), strict=True)) == {(2, 0)}


def test_more_passages_do_not_multiply_one_fingerprints_evidence():
    _, found = match(visitors(6), "magnetic")
    sure = take(found, (found.user == 5) & (score(found) > 1))
    _, which, count = np.unique(sure.t, return_inverse=True, return_counts=True)
    assert count.max() == 3
    assert np.bincount(which, sure.share).max() < 0.51


def test_matches_are_causal_and_few():
    made = visitors(4, gap=30.0)
    (_, whole), cut = match(made), 1.7e9 + 110
    assert (whole.peer_t < whole.t).all()
    assert np.unique([whole.user, tick_of(whole.t)], axis=1, return_counts=True)[1].max() <= 9
    assert_same(match(made.between(0, cut))[1], take(whole, whole.t < cut))


@pytest.mark.parametrize("seconds", [2.0, 34.0])
def test_pieces_give_the_matches_of_the_whole(seconds):
    made = visitors(3, gap=20.0)
    assert_same(in_pieces(made, seconds)[0], match(made)[1])


def test_memory_is_bounded_and_forgetting_is_the_same_in_pieces(monkeypatch):
    monkeypatch.setattr(matcher, "REMEMBERED", (400, 60, 60))
    made = recording(walk("a", RING * 6, 0.0))
    found, sizes = in_pieces(made, 20.0)
    assert max(sizes[-8:]) < 1.1 * max(sizes[6:14])
    assert_same(found, match(made)[1])


def test_a_cached_wifi_reading_counts_once_at_the_time_it_was_heard():
    made = visitors(2)
    cached = [made.wifi.with_columns(pl.col("t") + late, pl.col("age") + late) for late in (1.3, 3.9, 20.0)]
    assert_same(match(made.replace(wifi=pl.concat([*cached, made.wifi])), "wifi")[1], match(made, "wifi")[1])
    walks = build_walks(made, Counter())
    fresh, late = (scans.read(table, walks) for table in (made.wifi, cached[0]))
    assert np.median(np.abs(fresh.path - late.path)) < 0.3


def test_trails_follow_the_setting():
    made = visitors(2)
    sources = {choice: set(match(made, choice)[1].source.tolist()) for choice in ("auto", "wifi", "none", "corridors")}
    assert sources == {"auto": {0, 1, 2}, "wifi": {1}, "none": set(), "corridors": set()}
    assert not len(match(made.replace(from_phones=False, magnetic_field=made.magnetic_field.clear()), "auto")[1].t)


@pytest.mark.parametrize("rows", [1, 3, 12])
def test_a_few_rows_and_unknown_users_are_harmless(rows):
    made = visitors(2)
    tables = {name: getattr(made, name).head(rows) for name in ("magnetic_field", "wifi", "beacons")}
    strangers = {name: table.with_columns(user=pl.lit("nobody")) for name, table in tables.items()}
    assert [len(match(made.replace(**each))[1].t) for each in (tables, strangers)] == [0, 0]
