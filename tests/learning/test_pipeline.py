import json
import os
import signal

import jax
import numpy as np
import polars as pl
import pytest

import dslam
from dslam.cli import main
from dslam.learning import pipeline
from dslam.learning.examples import build_examples, hold_out
from dslam.learning.shrinkage import different_ground
from dslam.learning.space import matching, penalty, shifts_to, values_of
from dslam.simulation.scenes import default_truth
from experiments.learning_recovery import RECOVERED, SMALL, STEP_NOISES, median_error, wrong_by

DR = "dead-reckoning"


@pytest.fixture(scope="module")
def start(truth):
    return wrong_by(3, truth).replace({"motion.stride_scale": 0.8, "motion.heading_offset": 0.0})


def test_a_fit_helps_on_a_new_scene_and_tells_its_story(truth, few, start):
    fitted = dslam.fit([few], DR, params=start, freeze=["bluetooth", "anchors.p0"], steps=3)
    new = dslam.simulate(9, truth, users=8, walk_length=70, area=400, aps=0)
    before, after = (dslam.score(dslam.track(new, params, DR), new) for params in (start, fitted))
    assert after.median < before.median / 3
    assert after.coverage95 > 0.85
    story = json.loads(json.dumps(fitted.provenance, allow_nan=False))
    assert story["held_out"]["after"]["median"] < story["held_out"]["before"]["median"] / 3
    assert story["data"][0]["held_out"] == story["data"][0]["labels"] / 4 == 200
    assert (story["method"], story["data"][0]["users"], len(story["loss_curve"]["training"])) == (DR, 8, 3)
    assert {"anchors.p0", "bluetooth.noise"} < set(story["frozen"])
    assert "ranges.noise" in story["left_at_default"]
    assert "motion.length_noise" not in story["left_at_default"]
    assert story["sources"]["motion.length_noise"] == "fitted on simulated-0"
    assert (story["sources"]["ranges.noise"], story["sources"]["wifi.level"]) == ("given by the user", "assumed")
    for name in story["frozen"] + story["left_at_default"]:
        np.testing.assert_array_equal(values_of(fitted)[name], values_of(start)[name])
    again = dslam.fit(few, DR, params=start, freeze=["bluetooth", "anchors.p0"], steps=3)
    assert jax.tree.all(jax.tree.map(np.array_equal, fitted, again))


@pytest.mark.parametrize(("factor", "decibels"), [(3, 20), (0.5, -20)])
def test_one_small_scene_brings_back_the_step_noises_and_the_radio(factor, decibels):
    start = wrong_by(factor, default_truth(), decibels=decibels)
    found = values_of(dslam.fit(dslam.simulate(3, **SMALL), params=start, steps=6))
    for name in RECOVERED:
        assert found[name] == pytest.approx(values_of(default_truth())[name], rel=0.25), name


def test_gradient_steps_alone_mend_the_ellipses_on_a_new_scene(truth, many):
    start = wrong_by(0.2, truth)
    fitted = dslam.fit(many, DR, params=start, direct=False)
    new = dslam.simulate(9, truth, users=16, walk_length=70, area=400, aps=0)
    before, after = (dslam.score(dslam.track(new, params, DR), new).coverage95 for params in (start, fitted))
    assert before < 0.3 and 0.85 < after < 1


def test_fits_on_a_few_users_cover_new_ones(truth, many, start):
    names = many.starts["user"].sort().to_numpy().reshape(4, -1).tolist()
    fits = [dslam.fit(many.of_users(each), DR, params=start) for each in names]
    new = dslam.simulate(9, truth, users=32, walk_length=70, area=400, anchors=0, aps=0, bluetooth_period=0)
    assert np.mean([dslam.score(dslam.track(new, params, DR), new).coverage95 for params in fits]) > 0.88


def test_phones_on_little_ground_change_only_what_the_start_gets_badly_wrong(truth, few):
    phones = few.replace(from_phones=True)
    turned = truth.replace({"motion.heading_offset": 0.5})
    near, mended = (dslam.fit(phones, DR, params=start, steps=0) for start in (truth, turned))
    whole = dslam.fit(phones, DR, params=truth, steps=0, shrink=False)
    moved = [sum(map(penalty, shifts_to(truth, values_of(each)).values())) for each in (near, whole)]
    assert moved[0] < moved[1] and "shares_kept" not in whole.provenance
    assert near.bluetooth.noise == whole.bluetooth.noise
    assert mended.motion.heading_offset == pytest.approx(-0.2, abs=0.07)
    narrow = dslam.fit(phones, DR, params=wrong_by(0.1, truth), steps=0)
    assert dslam.score(dslam.track(few, narrow, DR), few).coverage95 > 0.8


def test_the_same_route_walked_again_adds_no_ground(truth, few):
    again = few.replace(
        **{
            name: pl.concat([table, table.with_columns(user=pl.col("user") + "b")])
            for name, table in few.tables().items()
            if name in ("steps", "starts", "truth")
        }
    )
    once, twice = (different_ground(build_examples(r, dslam.Settings())[0].labels, truth) for r in (few, again))
    assert twice == pytest.approx(once / 2, rel=0.01)


def test_the_prior_holds_a_fit_on_little_data_near_its_start(truth):
    def shift(users):
        walks = dslam.simulate(1, truth, users=users, walk_length=40, area=400, anchors=0, aps=0, bluetooth_period=0)
        start = wrong_by(3, truth, ["motion.stride_bias"])
        fitted = dslam.fit(walks, DR, params=start, freeze=matching("*") - {"motion.stride_bias"}, steps=0)
        return np.log(start.motion.stride_bias / fitted.motion.stride_bias) / np.log(3)

    assert shift(2) < 0.6 and shift(40) == pytest.approx(1, abs=0.2)


def test_a_fit_that_is_worse_on_the_held_out_labels_is_returned_and_warned_of(truth, few, caplog):
    example = hold_out(build_examples(few, dslam.Settings()))[0][0]
    trained = pl.col("user").is_in([example.labels.walks.names[user] for user in set(example.training.user)])
    misleading = few.replace(steps=few.steps.with_columns(heading=pl.col("heading") + 0.5 * trained))
    fitted = dslam.fit(misleading, DR, params=truth, steps=3)
    assert fitted.motion.heading_offset == pytest.approx(-0.7, abs=0.06)
    assert "The held-out mean error rose" in caplog.text and "of the held-out labels are in their" in caplog.text


def test_p0_comes_from_far_off_to_the_grids_best(truth):
    options = {"encounters": "none", "particles": 8}
    scene = SMALL | {"walk_length": 150, "anchors": 10, "bluetooth_period": 0}
    scenes = [dslam.simulate(seed, truth, **scene) for seed in range(7)]
    best = min(
        median_error(truth.replace({"anchors.p0": p0}), scenes[3:], **options) for p0 in np.geomspace(1e-5, 1, 6)
    )
    for p0, more in (0.3, {"direct": False}), (1e-9, {"steps": 0}):
        start = truth.replace({"anchors.p0": p0})
        fitted = dslam.fit(scenes[:3], params=start, freeze=matching("*") - {"anchors.p0"}, **more, **options)
        before, after = (median_error(params, scenes[3:], **options) for params in (start, fitted))
        assert after < 1.05 * best < before


@pytest.mark.parametrize("ground", ["plan", "site"])
def test_a_fit_on_a_plan_or_in_a_site_helps_on_new_walks(ground):
    scene = {"users": 18, "area": 600, "walk_length": 60, "anchors": 0, "bluetooth_period": 0, "join_window": 5}
    walks = dslam.simulate(2, **scene)
    mappers, seen, new = (walks.of_users(part) for part in np.reshape(walks.starts["user"].sort(), (3, -1)).tolist())
    given = {"encounters": "none", "user_particles": 128}
    if ground == "plan":
        given["plan"] = dslam.simulate_plan(2, **scene)
        start = wrong_by(
            0.1, dslam.Params.load("testbed"), ["motion.heading_bias", "motion.heading_drift", *STEP_NOISES]
        )
    else:
        given["site"] = dslam.build_site(mappers, use_labels=True)
        start = wrong_by(0.02, dslam.Params.load("testbed"), ["site.lasting", "site.noise", "site.map_share"])
    frozen = matching("*") - matching(
        ["motion.*_noise", "motion.*_bias", "motion.*_drift"] if ground == "plan" else "site"
    )
    fitted = dslam.fit(seen, params=start, freeze=frozen, direct=False, steps=20, **given)
    runs = ([dslam.score(dslam.track(new, p, seed=seed, **given), new) for seed in range(8)] for p in (start, fitted))
    before, after = (np.mean([(score.mean, score.coverage95) for score in scores], 0) for scores in runs)
    assert fitted.provenance["method"] == "locate"
    assert after[0] < 0.9 * before[0] and after[1] > 0.85


def test_slow_robots_that_drift_and_measure_ranges():
    true = {"motion.time_drift": 0.04, "motion.length_noise": 0.02, "ranges.noise": 0.08, "ranges.bias": 0.3}
    options = {"users": 6, "area": 100, "anchors": 0, "walk_length": 25, "step_length": 0.1, "still": 0.5, "aps": 0}
    options |= {"range_period": 2, "bluetooth_period": 0, "join_window": 5}
    seen, new = (dslam.simulate(seed, true, **options) for seed in (0, 1))
    fitted = dslam.fit(seen, "smooth", steps=0)
    assert fitted.motion.time_drift == pytest.approx(0.04, rel=0.2)
    assert fitted.ranges.noise == pytest.approx(0.08, rel=0.2)
    assert fitted.ranges.bias == pytest.approx(0.3, abs=0.03)
    assert {"anchors.p0", "bluetooth.noise"} < set(fitted.provenance["left_at_default"])
    before, after = (dslam.score(dslam.track(new, params, "smooth"), new) for params in (None, fitted))
    assert after.median < 0.7 * before.median
    assert after.coverage95 > 0.85


def test_the_command_writes_parameters_that_track_takes(few, start, tmp_path, capsys):
    few.save(tmp_path / "walks")
    start.save(tmp_path / "start.json")
    command = ["fit", str(tmp_path / "walks"), "-o", str(out := tmp_path / "mine.json"), "--method", DR]
    assert main([*command, "--params", str(tmp_path / "start.json"), "--steps", "3", "--freeze", "wifi,ranges"]) == 0
    assert "before" in capsys.readouterr().out
    assert dslam.Params.load(out).motion.stride_scale == pytest.approx(1.1, abs=0.07)
    assert "interrupted" not in dslam.Params.load(out).provenance
    assert (tmp_path / "mine-loss.png").read_bytes().startswith(b"\x89PNG")
    assert (
        main(["track", str(tmp_path / "walks"), "-o", str(tmp_path / "r"), "--method", DR, "--params", str(out)]) == 0
    )
    written = out.read_bytes()
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert out.read_bytes() == written


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_fit_keeps_its_best(few, start, tmp_path, monkeypatch, number):
    def interrupted(*args):
        assert dslam.Params.load(out).provenance["kept"] == "direct fits"  # even a kill would leave these
        os.kill(os.getpid(), number)
        yield from ()

    monkeypatch.setattr(pipeline, "descend", interrupted)
    few.save(tmp_path / "walks")
    start.save(tmp_path / "start.json")
    out, before = tmp_path / "mine.json", signal.signal(signal.SIGINT, signal.default_int_handler)
    status = main(
        ["fit", str(tmp_path / "walks"), "-o", str(out), "--method", DR, "--params", str(tmp_path / "start.json")]
    )
    signal.signal(signal.SIGINT, before)
    story = dslam.Params.load(out).provenance
    assert (status, story["interrupted"]) == (130, True)
    assert story["held_out"]["direct fits"]["median"] < story["held_out"]["before"]["median"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": -1}, "steps must"),
        ({"method": "best"}, "method must"),
        ({"params": "none"}, "shipped set"),
        ({"rate": 1}, "no setting"),
    ],
)
def test_bad_options_are_refused_before_the_work(few, options, cause, monkeypatch):
    monkeypatch.setattr(pipeline, "build_examples", None)
    with pytest.raises(dslam.InputError, match=cause):
        dslam.fit(few, **options)
