import json
import os
import signal

import jax
import numpy as np
import polars as pl
import pytest

import dslam
from dslam.cli import main
from dslam.estimators import joint
from dslam.learning import pipeline
from dslam.learning.descent import Descent
from dslam.learning.examples import build_examples, hold_out
from dslam.learning.space import values_of
from dslam.learning.validation import Validation
from dslam.tracking.job import Job
from experiments.learning_recovery import wrong_by

DR = "dead-reckoning"


@pytest.fixture(scope="module")
def start(truth):
    return wrong_by(3, truth).replace({"motion.stride_scale": 0.8, "motion.heading_offset": 0.0})


def test_a_fit_helps_on_a_new_scene_and_tells_its_story(truth, few, start):
    fitted = dslam.fit([few], DR, params=start, freeze=["bluetooth", "anchors.p0"], steps=3)
    new = dslam.simulate(9, truth, users=8, walk_length=70, area=400, aps=0)
    before, after = (dslam.score(dslam.track(new, params, DR), new) for params in (start, fitted))
    assert after.median < before.median / 3
    assert after.coverage95 > 0.6  # six users tell the spread of the biases only roughly
    story = json.loads(json.dumps(fitted.provenance, allow_nan=False))
    assert story["held_out"]["after"]["median"] < story["held_out"]["before"]["median"] / 3
    assert (story["method"], story["data"][0]["users"], len(story["loss_curve"]["training"])) == (DR, 8, 3)
    assert {"anchors.p0", "bluetooth.noise"} < set(story["frozen"])
    assert "ranges.noise" in story["left_at_default"]
    assert "motion.length_noise" not in story["left_at_default"]
    for name in story["frozen"] + story["left_at_default"]:
        np.testing.assert_array_equal(values_of(fitted)[name], values_of(start)[name])
    again = dslam.fit(few, DR, params=start, freeze=["bluetooth", "anchors.p0"], steps=3)
    assert jax.tree.all(jax.tree.map(np.array_equal, fitted, again))


def test_gradient_steps_alone_lower_the_held_out_score(truth, few):
    story = dslam.fit(few, DR, params=wrong_by(5, truth), direct=False, steps=12).provenance
    assert story["kept"] == "end to end"
    assert story["held_out"]["after"]["score"] < story["held_out"]["before"]["score"] - 1


def test_training_labels_that_mislead_never_give_worse_than_the_start(truth, few):
    example = hold_out(build_examples(few, dslam.Settings()))[0][0]
    trained = pl.col("user").is_in([example.labels.walks.names[user] for user in set(example.training.user)])
    misleading = few.replace(steps=few.steps.with_columns(heading=pl.col("heading") + 0.5 * trained))
    story = dslam.fit(misleading, DR, params=truth, steps=30).provenance
    held = story["held_out"]
    assert held["candidates"]["direct fits"]["median"] > 2 * held["before"]["median"]
    assert held["after"]["median"] <= held["before"]["median"]
    assert held["after"]["score"] <= held["before"]["score"]
    assert len(story["loss_curve"]["training"]) < 30  # it stopped early


def test_p0_gets_a_gradient_through_joint_and_reaches_the_grids_best(truth):
    settings = dslam.Settings(encounters="none", particles=8)
    options = {
        "users": 6,
        "walk_length": 150,
        "area": 400,
        "anchors": 10,
        "aps": 0,
        "join_window": 20,
        "bluetooth_period": 0,
    }
    scenes = [dslam.simulate(seed, truth, **options) for seed in range(4)]
    judge = Validation(hold_out(build_examples(scenes, settings))[0], Job(joint.METHOD, truth, 0, settings))
    grid = {p0: judge(truth.replace({"anchors.p0": p0})).median for p0 in np.geomspace(1e-5, 1, 6)}
    start = truth.replace({"anchors.p0": 0.3})
    others = [name for name in values_of(truth) if name != "anchors.p0"]
    fitted = dslam.fit(scenes, params=start, freeze=others, direct=False, steps=18, settings=settings)
    held = fitted.provenance["held_out"]
    assert held["before"]["median"] > 1.3 * min(grid.values())
    assert held["after"]["median"] < 1.1 * min(grid.values())

    too_low = truth.replace({"anchors.p0": 1e-9})
    held = dslam.fit(scenes, params=too_low, freeze=others, steps=0, settings=settings).provenance["held_out"]
    assert held["after"]["median"] < 1.05 * min(grid.values()) < held["before"]["median"]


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
    assert after.coverage95 > 0.75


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
    def interrupted(self, *args):
        assert dslam.Params.load(out).provenance["kept"] == "direct fits"  # even a kill would leave these
        os.kill(os.getpid(), number)
        yield from ()

    monkeypatch.setattr(Descent, "steps", interrupted)
    few.save(tmp_path / "walks")
    start.save(tmp_path / "start.json")
    out, before = tmp_path / "mine.json", signal.signal(signal.SIGINT, signal.default_int_handler)
    status = main(
        ["fit", str(tmp_path / "walks"), "-o", str(out), "--method", DR, "--params", str(tmp_path / "start.json")]
    )
    signal.signal(signal.SIGINT, before)
    story = dslam.Params.load(out).provenance
    assert (status, story["interrupted"]) == (130, True)
    assert story["held_out"]["after"]["median"] < story["held_out"]["before"]["median"]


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
