"""`smooth` on simulated crowds."""

import numpy as np
import polars as pl
import pytest

import dslam
from dslam import Recording, Settings
from dslam.estimators import smooth
from dslam.estimators.smooth import search
from dslam.estimators.smooth.chains import Chains
from dslam.estimators.smooth.points import point_variables
from dslam.events.scene import EVERYTHING, build_scene
from dslam.simulation.scenes import default_truth

PARAMS = default_truth().replace({"anchors.p0": 2e-4})
SMALL = {"users": 8, "area": 900, "walk_length": 130, "anchors": 12, "join_window": 40, "aps": 0}


def score(recording, params=PARAMS, **options):
    return dslam.score(dslam.track(recording, params, "smooth", **options), recording)


def points(tracks):
    return tracks["x", "y"].to_numpy() @ [1, 1j]


def straight(user, steps, heading=0.0, t=0.0):
    return pl.DataFrame({"user": user, "t": t + 0.5 * np.arange(1, steps + 1), "length": 0.7, "heading": heading})


@pytest.fixture(scope="module")
def crowd():
    return dslam.simulate(1, **SMALL)


def test_tracks_map_and_ellipses_are_good():
    scores = [score(dslam.simulate(seed, **SMALL)) for seed in range(5)]
    assert np.mean([s.median for s in scores]) < 0.65
    assert 0.88 < np.mean([s.coverage95 for s in scores]) < 0.99
    assert sum(s.map.false for s in scores) <= 3
    assert sum(s.map.matched for s in scores) >= 50


def test_false_sightings_and_encounters_do_little_harm():
    clean = [score(dslam.simulate(seed, **SMALL)).median for seed in range(10)]
    spoilt = [score(dslam.simulate(s, false_sightings=0.1, false_encounters=0.1, **SMALL)).median for s in range(10)]
    assert np.mean(spoilt) < 1.25 * np.mean(clean)


def test_with_nothing_but_steps_it_is_dead_reckoning(crowd):
    alone = Recording(starts=crowd.starts, steps=crowd.steps)
    ours, plain = (dslam.track(alone, PARAMS, method).tracks for method in ("smooth", "dead-reckoning"))
    np.testing.assert_allclose(points(ours), points(plain), atol=1e-3)
    spread = [(tracks["var_x"] + tracks["var_y"]).to_numpy() for tracks in (ours, plain)]
    np.testing.assert_allclose(spread[0], spread[1], rtol=0.1, atol=0.03)


def test_derivatives_match_finite_differences(crowd):
    scene = smooth.METHOD.scene(crowd.of_users(crowd.starts["user"][:2].to_list()), Settings())
    chains, random = Chains(scene, scene.gyroscope, PARAMS), np.random.default_rng(0)
    state, nudge = chains.dead_reckoning() + random.normal(0, 0.2, chains.size), random.normal(0, 1e-6, chains.size)
    for rows, ahead, behind in zip(*(chains.linearise(state + k * nudge) for k in (0, 1, -1)), strict=True):
        change = (ahead.residual - behind.residual) / 2
        np.testing.assert_allclose((rows.jacobian * nudge[rows.at]).sum(1), change, rtol=1e-4, atol=1e-10)
    at, ahead, behind = (chains.every_row().place(state + k * nudge) for k in (0, 1, -1))
    np.testing.assert_allclose(at.errors(nudge[:, None])[:, 0], (ahead.value - behind.value) / 2, atol=1e-11)
    np.testing.assert_allclose(at.value[chains.rows], point_variables(state, 4 * np.arange(len(chains.rows))).value)


def test_the_world_does_not_shrink():
    """With one common start only the priors fix the scale, and plain least squares would give it away."""
    random, laps = np.random.default_rng(0), np.tile(np.repeat(np.pi / 2 * np.arange(4), 20), 5)
    users, t = [f"u{i}" for i in range(8)], 0.5 * np.arange(1, 401)
    noisy = lambda: {"length": random.normal(0.7, 0.06, 400), "heading": random.normal(laps, 0.13)}  # noqa: E731
    recording = Recording(
        starts=pl.DataFrame({"user": users, "t": 0.0, "x": 0.0, "y": 0.0}),
        steps=pl.concat(pl.DataFrame({"user": user, "t": t, **noisy()}) for user in users),
        sightings=pl.concat(
            pl.DataFrame({"user": user, "t": t[19::20] - random.uniform(0, 0.5, 20), "kind": list("abcd") * 5})
            for user in users
        ),
    )
    corners = points(dslam.track(recording, PARAMS, "smooth").anchors.sort("kind"))
    assert np.abs(corners - np.roll(corners, 1)).mean() == pytest.approx(13.65, rel=0.025)


def test_it_agrees_with_gtsam_where_associations_are_known():
    gtsam = pytest.importorskip("gtsam")
    from experiments import gtsam_peer

    # GTSAM's poses have no scale and share nothing, so those parts of the model are switched off.
    off = ("stride_bias", "stride_drift", "gyro_bias", "shared_heading_bias", "shared_stride_bias", "heading_reversion")
    params = PARAMS.replace({f"motion.{name}": 1e-7 for name in off} | {"ranges.noise": 0.8, "ranges.outliers": 1e-6})
    options = {"users": 3, "area": 400, "walk_length": 80, "anchors": 6, "join_window": 5, "aps": 0}
    recording = dslam.simulate(2, params, bluetooth_period=0, range_period=8, **options)
    scene = build_scene(recording, Settings(), EVERYTHING)
    anchor, seen = gtsam_peer.true_associations(recording, scene), scene.sightings
    named = {"user": np.array(scene.walks.names)[seen.user], "t": seen.t, "kind": [f"gate {i}" for i in anchor]}
    ours = dslam.track(recording.replace(sightings=pl.DataFrame(named)), params, "smooth").tracks

    problem = gtsam_peer.build(scene, anchor, params, period=0.1)
    graph, values = gtsam_peer.levenberg_marquardt(problem)
    theirs = gtsam_peer.positions(problem, values.atPose2) + scene.walks.centre
    reckoned = points(dslam.track(recording, params, "dead-reckoning").tracks)
    assert np.abs(reckoned - theirs).mean() > 1.0
    assert np.abs(points(ours) - theirs).mean() < 0.15  # the peer rounds readings to whole steps, and uses Huber's loss
    marginals, rows = gtsam.Marginals(graph, values), problem.rows[10::20]
    spread = [np.trace(marginals.marginalCovariance(row)[:2, :2]) for row in rows.tolist()]
    np.testing.assert_allclose(np.sqrt((ours["var_x"] + ours["var_y"]).to_numpy()[rows]), np.sqrt(spread), rtol=0.15)


@pytest.mark.parametrize("encounters", ["all", "none"])
def test_users_with_no_start_are_placed(crowd, encounters):
    lost = crowd.starts["user"][::3].to_list()
    result = dslam.track(
        crowd.replace(starts=crowd.starts.filter(~pl.col("user").is_in(lost))), PARAMS, "smooth", encounters=encounters
    )
    assert dslam.score(result, crowd).errors.filter(pl.col("user").is_in(lost))["error"].median() < 1.2


def test_a_user_whom_nothing_places_says_so(crowd):
    stranger = straight("stranger", 30, t=crowd.steps["t"].min())
    tracks = dslam.track(crowd.replace(steps=pl.concat([crowd.steps, stranger])), PARAMS, "smooth").tracks
    assert tracks.filter(user="stranger")["var_x"].min() > 90**2
    assert tracks.filter(pl.col("user") != "stranger")["var_x"].max() < 25


def test_a_saved_map_helps_a_lone_visitor(crowd):
    *others, visitor = crowd.starts["user"].to_list()
    saved, alone = dslam.track(crowd.of_users(others), PARAMS, "smooth").anchors, crowd.of_users([visitor])
    assert score(alone.replace(anchors=saved)).mean < 0.7 * score(alone).mean
    again = dslam.track(alone.replace(anchors=saved), PARAMS, "smooth").anchors
    assert again.height <= saved.height + 1
    assert again["sightings"].sum() >= saved["sightings"].sum() + 0.8 * alone.sightings.height


@pytest.mark.parametrize(
    ("change", "anchors"),
    [({}, 1), ({"kind": ["gate", "till"]}, 2), ({"signature": ["1 2", "30 -9"]}, 2), ({"floor": [0, 1]}, 2)],
)
def test_kind_signature_and_floor_keep_anchors_apart(change, anchors):
    starts = {"user": ["a", "b"], "t": 0.0, "x": 0.0, "y": 0.0, "floor": change.get("floor", 0)}
    sightings = {"user": ["a", "b"], "t": 8.0, "kind": "gate", "signature": "1 2"} | change
    steps = pl.concat([straight("a", 20), straight("b", 20, 0.05)])
    recording = Recording(starts=pl.DataFrame(starts), steps=steps, sightings=pl.DataFrame(sightings))
    assert dslam.track(recording, PARAMS, "smooth").anchors.height == anchors


def test_slow_agents_with_strong_drift_and_only_ranges():
    params = PARAMS.replace({"motion.time_drift": 0.02})
    options = {"users": 5, "area": 100, "anchors": 0, "walk_length": 30, "step_length": 0.05, "still": 0.5, "aps": 0}
    robots = dslam.simulate(0, params, range_period=1, bluetooth_period=0, **options)
    reckoned = dslam.score(dslam.track(robots, params, "dead-reckoning"), robots)
    assert score(robots, params).mean < 0.5 * reckoned.mean


def test_thinning_a_crowd_keeps_the_tracks_and_errs_towards_doubt(crowd, monkeypatch):
    whole = dslam.track(crowd, PARAMS, "smooth").tracks
    monkeypatch.setattr(search, "MOST_LINKS", 10)
    thinned = dslam.track(crowd, PARAMS, "smooth").tracks
    assert np.median(np.abs(points(whole) - points(thinned))) < 0.1
    assert 1.01 < (thinned["var_x"] / whole["var_x"]).mean() < 2


def test_a_user_with_no_steps_and_two_on_one_spot():
    starts = pl.DataFrame({"user": ["a", "b", "still"], "t": 0.0, "x": 5e5, "y": 0.0})
    heard = pl.DataFrame({"user": "a", "t": [0.0, 0.2, 3.0, 99.0], "peer": ["b", "still", "b", "b"], "rssi": -40.0})
    recording = Recording(starts=starts, steps=pl.concat([straight("a", 9), straight("b", 9)]), bluetooth=heard)
    tracks = dslam.track(recording, PARAMS, "smooth", trails="all").tracks
    assert tracks.height == 21
    np.testing.assert_allclose(points(tracks.filter(t=4.5)), 5e5 + 6.3, atol=0.2, rtol=0)


def test_the_same_seed_gives_the_same_numbers(crowd):
    first, second = (dslam.track(crowd, PARAMS, "smooth", seed=3) for _ in range(2))
    assert first.tracks.equals(second.tracks)
    assert first.anchors.equals(second.anchors)
