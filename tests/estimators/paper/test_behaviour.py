import jax
import numpy as np
import polars as pl
import pytest

import dslam
from dslam.estimators import dynamicslam, paper, semanticslam

both_ways = pytest.mark.parametrize("literal", [False, True])
VAGUE = {"motion.length_noise": 0.3, "motion.heading_noise": 0.3}


def last(result, user):
    row = result.tracks.filter(user=user).row(-1, named=True)
    return complex(row["x"], row["y"]), row["var_x"] + row["var_y"]


@both_ways
def test_one_seed_gives_one_result(kit, crowd, literal):
    first, again, other = (kit.track(crowd, seed=seed, literal=literal) for seed in (3, 3, 4))
    assert first.tracks.equals(again.tracks) and first.anchors.equals(again.anchors)
    assert not first.tracks.equals(other.tracks)
    assert (first.tracks["var_x"] * first.tracks["var_y"] > first.tracks["cov_xy"] ** 2).all()


@both_ways
def test_the_future_changes_nothing(kit, crowd, literal):
    cut = crowd.steps["t"].min() + 17
    whole, part = (kit.track(r, literal=literal).tracks for r in (crowd, crowd.between(0, cut)))
    whole, part = (tracks.filter(pl.col("t") < cut - 2).drop("user").to_numpy() for tracks in (whole, part))
    assert len(part) > 50
    np.testing.assert_allclose(part, whole, rtol=0, atol=1e-3)


def test_anchors_help_and_people_help_more(kit):
    params, errors = {"motion.heading_bias": 0.15}, []
    for seed in range(4):
        crowd = dslam.simulate(seed, params, users=6, area=300, walk_length=80, anchors=6, join_window=20, aps=0)
        blind = crowd.replace(sightings=crowd.sightings.clear())
        runs = (kit.track(r, params, encounters=e) for r, e in ((blind, "none"), (crowd, "none"), (crowd, "all")))
        errors.append([dslam.score(run, crowd).mean for run in runs])
    steps, anchors, people = np.mean(errors, 0)
    assert people < anchors < 0.9 * steps


def test_the_two_methods_share_their_shapes(crowd):
    settings = dslam.Settings()
    events = [method.prepare(method.scene(crowd, settings), settings) for method in (semanticslam, dynamicslam)]
    assert jax.tree.map(np.shape, events[0]) == jax.tree.map(np.shape, events[1])
    assert events[1].evidence.groups.moved.any() and not events[0].evidence.groups.moved.any()


@both_ways
def test_only_the_shared_map_is_inherited(kit, literal):
    """The later user's steps are measured too long, and end 2 m past the door."""
    walks = {"early": (0.0, 0j, [1]), "late": (100.0, -19 + 0j, [1.1] * 20)}
    recording = kit.recording(walks, sightings=[("early", 2.0, "door"), ("late", 140.0, "door")])
    result = kit.track(recording, literal=literal)
    if literal:
        assert result.anchors["sightings"].to_list() == [1, 1] and abs(last(result, "late")[0] - 1) > 1
    else:
        assert result.anchors["sightings"].to_list() == [2] and abs(last(result, "late")[0] - 1) < 0.8


@both_ways
@pytest.mark.parametrize(
    ("kind", "floor", "signature", "is_known"),
    [("gate", 0, "1 2", True), ("door", 0, "1 2", False), ("gate", 1, "1 2", False), ("gate", 0, "9 -9", False)],
)
def test_kind_floor_and_signature_must_fit(kit, literal, kind, floor, signature, is_known):
    known = ("gate", 4.3, 0.0, 0.1, floor, None, None, None, None, "1 2")
    recording = kit.recording({"a": (0.0, 0j, [1] * 4)}, sightings=[("a", 8.0, kind, signature)], anchors=[known])
    assert kit.track(recording, literal=literal).anchors["sightings"].to_list() in ([[1]] if is_known else [[1, 0]])


@both_ways
def test_two_sightings_in_one_tick_both_count(kit, literal):
    sightings = [("a", 2.0, "door"), ("a", 2.1, "gate"), ("a", 10.0, "door")]
    result = kit.track(kit.recording({"a": (0.0, 0j, [1, 1, 1, -1, -1])}, sightings=sightings), literal=literal)
    assert result.anchors.select("kind", "sightings").rows() == [("door", 2), ("gate", 1)]


@both_ways
def test_users_on_one_spot_and_without_steps(kit, literal):
    walks = {"a": (0.0, 0j, [0, 0, 0]), "b": (0.0, 0j, [0, 0]), "still": (0.0, 0j, [])}
    ranges = [("a", t, peer, 0.0) for t in (1.0, 3.0) for peer in ("b", "still", "nobody")]
    recording = kit.recording(walks, ranges=ranges, sightings=[("a", 4.0, "door"), ("b", 4.0, "door")])
    result = kit.track(recording, literal=literal)
    assert result.tracks.filter(user="still").height == 1 and result.anchors.height == 1 + literal
    assert np.abs(result.tracks.select("x", "y").to_numpy()).max() < 0.2


def test_the_most_confident_peer_is_heard(kit):
    """Each peer's range pulls the user half a metre, one of them east and the other west."""
    walks = {"a": (0.0, 0j, [1j] * 5)}
    ranges = [("a", 10.0, "east", 5.5), ("a", 10.0, "west", 5.5)]
    for sigmas, sign in ((0.0, 0.3), 1), ((0.3, 0.0), -1):
        starts = [("a", 0.0, 0.0, 0.0, 0.0), ("east", 0.0, 6.0, 5.0, sigmas[0]), ("west", 0.0, -6.0, 5.0, sigmas[1])]
        assert sign * last(kit.track(kit.recording(walks, ranges=ranges, starts=starts), VAGUE), "a")[0].real > 0.3


def test_a_false_range_is_ignored(kit):
    walks = {"a": (0.0, 0j, [1j] * 5), "b": (0.0, 6 + 5j, [])}
    assert abs(last(kit.track(kit.recording(walks, ranges=[("a", 10.0, "b", 25.0)]), VAGUE), "a")[0] - 5j) < 0.1


def test_printed_iteration_counts_a_reading_many_times(kit):
    recording = kit.recording({"a": (0.0, 0j, [1]), "b": (0.0, 9 + 0j, [])}, ranges=[("a", 2.0, "b", 6.0)])
    params = VAGUE | {"ranges.noise": 1.0}
    once, often = (last(kit.track(recording, params, literal=True, beta=beta), "a")[0].real for beta in (100, 0))
    assert once == pytest.approx(1 + 2 * 0.09 / 1.09, abs=0.05)
    assert often == pytest.approx(3 - 2 / 1.09**10, abs=0.1)


def test_an_unknown_start_is_found_by_a_peer_or_a_known_anchor(kit):
    walks = {"a": (0.0, 0j, [10] * 3), "met": (0.0, None, [1] * 4), "saw": (0.0, None, [1] * 4)}
    walks["lost"] = walks["met"]
    recording = kit.recording(
        walks,
        ranges=[("met", 8.0, "a", 1.0)],
        sightings=[("saw", 8.0, "stairs"), ("lost", 8.0, "door")],
        anchors=[("stairs", -20.0, 15.0)],
    )
    result = kit.track(recording)
    assert abs(last(result, "met")[0] - 30) < 1 and abs(last(result, "saw")[0] - (-20 + 15j)) < 1
    assert last(result, "met")[1] < 30 and last(result, "lost")[1] > 1e4 and result.anchors.height == 1


def test_a_full_map_keeps_what_is_known_or_seen_often(kit):
    sightings = [("a", t, "door") for t in (1.0, 1.5, *np.arange(2.0, 82, 2))]
    walks = {"a": (0.0, 0j, [15] * 40)}
    result = kit.track(
        kit.recording(walks, sightings=sightings, anchors=[("stairs", 0.0, 50.0)]), {"anchors.p0": 0.05}, max_anchors=32
    )
    assert result.anchors.height == 32 and result.run["evicted"] == 10
    assert result.anchors["sightings"][0] == 2 and result.anchors["kind"][-1] == "stairs"


def test_prepare_and_run_must_agree(kit, crowd):
    _, events = kit.events(crowd, dslam.Settings())
    with pytest.raises(dslam.InputError, match="literal"):
        paper.run(dslam.Params(), events, jax.random.key(0), dslam.Settings(literal=True))
