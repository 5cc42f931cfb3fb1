"""Whole runs of the joint filter. Most are padded to one shape, so that they share a compilation."""

import jax
import numpy as np
import polars as pl
import pytest

import dslam
from dslam import Params, Recording, Settings
from dslam.compilation import jit
from dslam.estimators import joint
from dslam.estimators.layout import Sizes

PARAMS = Params()
SMALL = {"users": 12, "area": 1200, "anchors": 14, "walk_length": 150, "join_window": 60}
COMMON = Sizes(users=24, readings=64, sightings=12, anchors=64)


@pytest.fixture(autouse=True)
def one_shape(monkeypatch):
    lay_out = joint.Joint.lay_out

    def padded(method, scene, settings, sized, *rest):
        if len(scene.walks.names) == 1:
            return lay_out(method, scene, settings, sized, *rest)
        events = lay_out(method, scene, settings, lambda needed: sized(Sizes(*map(max, needed, COMMON))), *rest)
        return events._replace(known=scene.known.padded(24))

    monkeypatch.setattr(joint.Joint, "lay_out", padded)


def scores(params=PARAMS, method="joint", seeds=range(4), **scenario):
    """The mean over scenes of the median error, and of the coverage."""
    scenes = [dslam.simulate(seed, params, **SMALL | scenario) for seed in seeds]
    found = [dslam.score(dslam.track(scene, params, method), scene) for scene in scenes]
    return np.mean([(score.median, score.coverage95) for score in found], 0)


def standing_pair(seconds, rssi=-70.0):
    t = np.arange(1.0, seconds, 2)
    return Recording(
        starts={"user": ["a", "b"], "t": [0.0, 0.0], "x": [0.0, 5.0], "y": [0.0, 0.0], "sigma": [0.0, 2.0]},
        steps={"user": ["b"], "t": [float(seconds)], "length": [0.0], "heading": [0.0]},
        bluetooth={"user": ["b"] * len(t), "t": t, "peer": ["a"] * len(t), "rssi": np.full(len(t), rssi)},
    )


def test_it_halves_the_error_of_dead_reckoning_with_honest_ellipses():
    error, coverage = scores()
    assert error < 0.5 * scores(method="dead-reckoning")[0]
    assert 0.88 < coverage < 0.99


def test_a_tenth_of_false_events_costs_little():
    assert scores(false_sightings=0.1, false_encounters=0.1)[0] < 1.25 * scores()[0]


def test_drifting_headings_and_ranges_with_outliers():
    params = PARAMS.replace({"motion.time_drift": 0.03, "motion.gyro_bias": 0.002, "ranges.outliers": 0.15})
    scenario = {"range_period": 2, "bluetooth_period": 0, "aps": 0, "still": 0.4, "users": 8, "known_anchors": 4}
    error, coverage = scores(params, **scenario)
    assert error < 0.2 * scores(params, "dead-reckoning", **scenario)[0]
    assert coverage > 0.8


def test_cutting_off_the_future_leaves_the_past():
    scene = dslam.simulate(1, PARAMS, **SMALL)
    cut = scene.starts["t"].min() + 91.3
    whole, part = (
        dslam.track(r, PARAMS).tracks.filter(pl.col("t") < cut - 2).sort("user", "t").drop("user").to_numpy()
        for r in (scene, scene.between(-np.inf, cut))
    )
    assert len(part) > 500
    np.testing.assert_allclose(part, whole, atol=1e-3, rtol=0)


def test_labels_and_seeds_change_nothing():
    scene = dslam.simulate(0, PARAMS, **SMALL)
    assert dslam.track(scene, PARAMS).tracks.equals(dslam.track(scene.without_labels(), PARAMS, seed=5).tracks)


def test_standing_together_counts_once_for_as_long_as_a_pair_keeps_its_bias():
    def variance(seconds, pair_time):
        params = PARAMS.replace({"bluetooth.pair_time": pair_time})
        return dslam.track(standing_pair(seconds), params).tracks["var_x"][-1]

    assert variance(3, 1e9) < 3
    assert variance(600, 1e9) == pytest.approx(variance(3, 1e9), rel=0.01)
    assert variance(600, 60) < 0.5 * variance(3, 60)


def test_two_users_on_one_spot():
    pair = standing_pair(5, rssi=-45.0)
    last = dslam.track(pair.replace(starts=pair.starts.with_columns(x=0.0)), PARAMS).tracks.row(-1, named=True)
    assert np.hypot(last["x"], last["y"]) < 0.1
    assert max(last["var_x"], last["var_y"]) < 2  # it was 4


@pytest.mark.parametrize("encounters", ["all", "none"])
def test_a_user_with_no_start_gets_placed(encounters):
    scene = dslam.simulate(2, PARAMS, **SMALL)
    last = scene.starts.sort("t")["user"][-1]
    result = dslam.track(
        scene.replace(starts=scene.starts.filter(pl.col("user") != last)), PARAMS, encounters=encounters
    )
    errors = dslam.score(result, scene).errors.filter(user=last)["error"]
    assert errors[0] > 10
    assert errors.tail(len(errors) // 3).median() < 2.5


def test_the_map_has_no_duplicates_and_few_false_anchors():
    scene = dslam.simulate(0, PARAMS, **SMALL, false_sightings=0.1)
    mapped, true = (
        t.select("x", "y").to_numpy() @ [1, 1j] for t in (dslam.track(scene, PARAMS).anchors, scene.true_anchors)
    )
    near = np.abs(mapped[:, None] - true) < 1.5
    assert near.any(0).mean() > 0.85
    assert len(mapped) <= len(true) + 4


def test_a_saved_map_helps_a_lone_visitor(tmp_path):
    scene = dslam.simulate(3, PARAMS, **SMALL | {"users": 16})
    users = scene.starts["user"].to_list()
    dslam.track(scene.of_users(users[4:]), PARAMS).save(tmp_path / "crowd")
    visitors = scene.of_users(users[:4])
    visitors.save(tmp_path / "visit")
    (tmp_path / "visit" / "anchors.csv").write_bytes((tmp_path / "crowd" / "anchors.csv").read_bytes())
    without, seeded = (
        dslam.score(dslam.track(r, PARAMS, encounters="none"), visitors).median
        for r in (visitors, dslam.load(tmp_path / "visit"))
    )
    assert seeded < 0.75 * without


def test_a_full_map_makes_way_and_says_so(caplog):
    result = dslam.track(dslam.simulate(0, PARAMS, users=6, anchors=150, join_window=60), PARAMS, max_anchors=64)
    assert 30 < result.anchors.height <= 64
    assert "The map was full" in caplog.text


def test_a_day_of_walking_keeps_covariances_positive():
    scene = dslam.simulate(0, PARAMS, users=1, area=600, anchors=5, walk_length=115_000, aps=0, known_anchors=5)
    assert np.ptp(scene.steps["t"].to_numpy()) > 86_400
    events = joint.prepare(joint.scene(scene, Settings()), Settings(), anchors=16)
    found = jit(joint.run, static_argnums=3)(PARAMS, events, jax.random.key(0), Settings(particles=4))
    assert found.cov.dtype == np.float32
    assert np.isfinite(found.position).all()
    for cov in found.cov[: scene.steps.height], found.anchors.cov[found.anchors.used]:
        assert (np.linalg.eigvalsh(np.asarray(cov, float)) > 0).all()


def test_accuracy_on_an_independent_generator(unpacked):
    scene = dslam.load(unpacked("simulated/fit") / "fit" / "office-1")
    score = dslam.score(dslam.track(scene, "testbed"), scene)
    assert score.median < 1.0
    assert 0.88 < score.coverage95 < 0.99


@pytest.mark.parametrize(("turn", "straightened"), [(np.pi / 2, True), (0.9, False)])
def test_corridors_straighten_a_skewed_walk_only_where_there_are_axes(turn, straightened):
    """Six people walk true, and the last one's compass is 0.12 rad off."""
    legs = np.repeat(np.arange(4), 30) * turn + 0.3
    headings = np.concatenate([legs + i * turn for i in range(6)] + [np.full(120, 0.3 + 0.12)])
    users, t = np.repeat(list("abcdefg"), 120), np.arange(840) * 0.5 + 0.5
    recording = Recording(
        starts={"user": users[::120], "t": t[::120] - 0.25, "x": np.zeros(7), "y": np.zeros(7)},
        steps={"user": users, "t": t, "length": np.full(840, 0.7), "heading": headings},
    )
    end = dslam.track(recording, PARAMS, trails="corridors").tracks.row(-1, named=True)
    skew = np.arctan2(end["y"], end["x"]) - 0.3
    assert skew == pytest.approx(0.0 if straightened else 0.12, abs=0.04)
