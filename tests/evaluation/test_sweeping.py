import json
import shlex

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import dslam
from dslam import InputError
from dslam.cli import main
from dslam.evaluation import sweeping
from dslam.evaluation.intervals import summarise
from dslam.evaluation.journal import JOURNAL, Journal
from dslam.files.atomic import OTHER_MARKER
from tests.evaluation.cases import TINY

RECKON = {"method": "dead-reckoning"}
SCALES = {"motion.stride_scale": [0.9, 1.1]}


def small(**changes):
    return dslam.sweep(**{"vary": SCALES, "seeds": 3} | RECKON | TINY | changes)


@pytest.fixture
def scored(monkeypatch):
    """The results that were scored."""
    results, metrics = [], sweeping.metrics
    monkeypatch.setattr(sweeping, "metrics", lambda *both: results.append(both[0]) or metrics(*both))
    return results


def test_simulated_rows_are_those_of_track_and_score():
    runs = small(vary=SCALES | {"true.motion.heading_bias": [0.01, 0.3]}, seeds=[4, 7]).runs
    assert runs.height == 8
    for row in runs.iter_rows(named=True):
        scene = dslam.simulate(row["seed"], {"motion.heading_bias": row["true.motion.heading_bias"]}, **TINY)
        params = dslam.Params.load("testbed").replace({"motion.stride_scale": row["motion.stride_scale"]})
        score = dslam.score(dslam.track(scene, params, **RECKON), scene)
        assert (row["scene"], row["map_missed"]) == (scene.name, score.map.missed)
        for name in "p25", "median", "p90", "max", "rmse", "coverage95":
            assert row[name] == pytest.approx(getattr(score, name), abs=1e-4)


def test_seeds_and_settings_reach_the_filter():
    scenes = [dslam.simulate(0, **TINY), dslam.simulate(1, **TINY | {"users": 4, "walk_length": 50})]
    found = dslam.sweep(scenes, {"bluetooth_cutoff": [-90, -70]}, seeds=2, method="dynamicslam")
    assert found.runs["median"].n_unique() == 8
    for row in found.runs.filter(scene=scenes[0].name).iter_rows(named=True):
        result = dslam.track(scenes[0], None, "dynamicslam", row["seed"], bluetooth_cutoff=row["bluetooth_cutoff"])
        assert row["median"] == pytest.approx(dslam.score(result, scenes[0]).median, abs=1e-3)
        assert row["pairs_met"] == len({frozenset(pair) for pair in result.encounters["user", "peer"].iter_rows()})


def test_a_method_without_random_numbers_runs_once_on_a_recording(scored):
    found = dslam.sweep(dslam.simulate(0, **TINY), SCALES, seeds=5, **RECKON)
    assert (len(scored), found.runs.height, found.runs["median"].n_unique()) == (2, 10, 2)
    assert found.summary.select("samples", "low").unique().rows() == [(1, None)]


def test_a_list_of_grids_gives_each_point_once():
    grids = [{"users": [2, 3], "anchors": 6}, {"users": np.array([3]), "anchors": [6, 0]}]
    found = dslam.sweep(None, grids, seeds=1, area=300, walk_length=40, **RECKON)
    assert found.runs["users", "anchors"].rows() == [(2, 6), (3, 6), (3, 0)]


def test_intervals_count_scenes_and_else_seeds():
    values = np.random.default_rng(0).random((4, 5))
    scene, seed = np.indices(values.shape).reshape(2, -1)
    runs = pl.DataFrame({"scene": scene, "seed": seed, "method": "m", "median": values.ravel()}).with_row_index("run")
    for rows, samples in (runs, values.mean(1)), (runs.filter(scene=0), values[0]):
        found = summarise(rows, ["method"], ["median"], ["m"]).row(0, named=True)
        assert (found["low"], found["high"]) == pytest.approx(stats.ttest_1samp(samples, 0).confidence_interval())
        assert (found["mean"], found["samples"]) == (pytest.approx(samples.mean()), len(samples))


def test_a_failed_run_is_said_and_the_rest_go_on(caplog):
    found = small(vary={"motion.stride_scale": [1, 1e30]})
    assert found.runs["median"].is_null().to_list() == [False, True] * 3
    assert found.summary["motion.stride_scale"].unique().to_list() == [1]
    assert "3 of the 6 runs failed" in caplog.text


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch, scored):
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    small(output=whole)
    append = Journal.append

    def interrupted(journal, row):
        if row["run"] == 4:
            raise KeyboardInterrupt
        append(journal, row)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "append", interrupted)
        small(output=cut)
    assert not (cut / "runs.csv").exists()
    lines = (cut / JOURNAL).read_bytes().splitlines(keepends=True)
    (cut / JOURNAL).write_bytes(b"".join([lines[0], b"[1]\n", lines[2], lines[3][:-9]]))  # one damaged, and one torn
    scored.clear()
    small(output=cut)
    assert len(scored) == 4
    for name in "runs.csv", "summary.csv", "dslam.json":
        assert (cut / name).read_bytes() == (whole / name).read_bytes()
    assert_frame_equal(small(output=cut).runs, pl.read_csv(cut / "runs.csv"), check_dtypes=False)
    assert len(scored) == 4


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seeds": 4}, "seeds"),
        ({"vary": {"motion.stride_scale": [1.1, 0.9]}}, "values"),
        ({"particles": 5}, "settings"),
        ({"area": 400}, "simulator"),
        ({"true.motion.heading_bias": 0.5}, "simulator"),
        ({"params": dslam.Params()}, "parameters"),
        ({"motion.heading_offset": 0.1}, "parameters"),
    ],
)
def test_another_sweep_is_not_mixed_in(tmp_path, change, named):
    small(output=tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=f"another sweep, which differs in {named}:"):
        small(output=tmp_path, **change)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_changed_recordings_newer_formats_and_other_folders_are_refused(tmp_path):
    scene, folder = dslam.simulate(0, **TINY), tmp_path / "sweep"
    dslam.sweep(scene, output=folder, **RECKON)
    changed = scene.replace(steps=scene.steps.with_columns(pl.col("length") * 1.1))
    with pytest.raises(InputError, match="differs in scenes"):
        dslam.sweep(changed, output=folder, **RECKON)
    anew = dslam.sweep(changed, output=folder, overwrite=True, **RECKON)
    assert_frame_equal(anew.runs, dslam.sweep(changed, **RECKON).runs)
    marker = json.loads((folder / "dslam.json").read_text())
    (folder / "dslam.json").write_text(json.dumps(marker | {"format_version": 2}))
    with pytest.raises(InputError, match="format version 2, newer than"):
        dslam.sweep(changed, output=folder, **RECKON)
    with pytest.raises(InputError, match="exists and is not empty"):
        dslam.sweep(changed, output=tmp_path, **RECKON)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vary": {"p0": [1]}}, r"did you mean anchors\.p0"),
        ({"vary": {"anchors.p0": []}}, "one value or more"),
        ({"vary": {"anchors.p0": [-1]}}, "must be above 0"),
        ({"vary": {"anchors.p0": ["x"]}}, "must be a number"),
        ({"vary": {"particles": [0]}}, "particles must be a whole number"),
        ({"vary": {"literal": ["no"]}}, "true or false"),
        ({"vary": {"users": [2]}}, "both varied and fixed"),
        ({"vary": [{"beta": [1]}, {"particles": [1]}]}, "the same names"),
        ({"vary": "anchors.p0"}, "vary must be like"),
        ({"method": "kalman"}, "must be one of"),
        ({"seeds": 0}, "count of one or more"),
        ({"seeds": 10**12}, "the limit is"),
        ({"scenes": dslam.Recording()}, "belongs to the simulator"),
    ],
)
def test_bad_arguments_are_refused_before_any_output(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        small(output=tmp_path / "sweep", **change)
    assert not (tmp_path / "sweep").exists()


def test_a_scene_needs_labels():
    with pytest.raises(InputError, match="no labels"):
        dslam.sweep(dslam.simulate(0, **TINY).without_labels())


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scenes = [dslam.simulate(seed, **TINY) for seed in range(2)]
    for scene, folder in zip(scenes, ("a/walk", "b/walk"), strict=True):
        scene.save(folder)
    line = "sweep a b -o out --method dead-reckoning --vary motion.stride_scale=0.9,1.1 --seeds 1 --seed 5"
    assert main(shlex.split(f"{line} --set motion.heading_offset=0.1")) == 0
    expected = dslam.sweep(scenes, SCALES, seeds=[5], **RECKON | {"motion.heading_offset": 0.1})
    runs = pl.read_csv("out/runs.csv")
    assert runs["scene"].n_unique() == 2
    assert_frame_equal(runs.drop("scene"), expected.runs.drop("scene"), check_dtypes=False)
    assert f"{expected.summary.filter(metric='median')['mean'][0]:.2f} ± " in capsys.readouterr().out
    wrong = {
        "": "another sweep",
        "--set beta=1,2": "takes one value",
        "--vary beta=1 --beta 2": "given twice",
        "--vary beta": "is not like",
        "--set output=x": "is no parameter",
        "--processes 2": "go together",
        "--coordinator nowhere --processes 2 --process-id 0": "HOST:PORT",
        "--coordinator 127.0.0.1:1 --processes 2 --process-id 2": "no process 2",
    }
    for flags, message in wrong.items():
        assert main(shlex.split(f"{line} {flags}")) == 2
        assert message in capsys.readouterr().err


def test_every_method_is_swept_and_the_folder_says_on_what(tmp_path):
    walks, plan = dslam.simulate(0, **TINY), dslam.simulate_plan(0, **TINY)
    for options in {"method": "peer-to-peer"}, {"method": "smooth"}, {"method": "smooth", "plan": plan}:
        found = dslam.sweep(walks, seeds=[3], window=10, output=tmp_path, overwrite=True, **options)
        result = dslam.track(walks, seed=3, **options)
        expected = dslam.score(result, walks, window=10)
        assert found.runs["ate", "rte", "nees"].row(0) == pytest.approx((expected.ate, expected.rte, expected.nees))
    marker = json.loads((tmp_path / OTHER_MARKER).read_text())
    assert marker["seeds"] == [3] and marker["sweep"]["scenes"]
    for name in "versions", "device", "precision":
        assert marker[name] == result.run[name]
    assert result.run["versions"]["jax"] == jax.__version__ and result.run["precision"] == 32
    others = walks.without_labels(), walks.replace(steps=walks.steps.head(-1))
    hashes = [dslam.track(each, method="dead-reckoning").run["input"] for each in others]
    assert hashes[0] == result.run["input"] != hashes[1]
