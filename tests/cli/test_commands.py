import json
import logging
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import asdict, fields
from importlib import import_module

import pytest

import dslam
from dslam import cli
from dslam.cli import COMMANDS, main, track
from dslam.files.exports import EXPORTS
from dslam.settings import Settings

TINY = "--users 3 --area 300 --walk-length 40 --anchors 6 --join-window 5"
TRACK = "track walk -o out --method dead-reckoning"


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    assert main(["simulate", "-o", str(folder), *TINY.split()]) == 0
    return folder


@pytest.fixture
def run(walk, tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds the recording `walk`, and give what it printed."""

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    shutil.copytree(walk, tmp_path / "walk")
    return run


def test_help_imports_nothing_heavy():
    code = "from dslam.cli import *; [main([c, '-h']) for c in COMMANDS]; main(['-h']); print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.count("usage: dslam") == len(COMMANDS) + 1
    assert not {"jax", "polars", "numpy", "matplotlib"} & set(printed.splitlines()[-1].split())


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_the_help_are_valid(name):
    examples = import_module(f"dslam.cli.{name}").EXAMPLES.replace("\\\n", " ")
    lines = re.findall(rf"(?m)^ *dslam ({name}\b.*?)(?: +[(#].*)?$", examples)
    assert lines
    for line in lines:
        assert not [word for word in cli._parser(name).parse_known_args(shlex.split(line))[1] if word.startswith("-")]


def test_the_program_exits_with_2_and_no_traceback(tmp_path):
    done = subprocess.run([sys.executable, "-m", "dslam", "score", tmp_path, "x"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "dslam: error: x: no such file or folder\n"


def test_simulate_track_and_score_give_what_the_python_calls_give(run, tmp_path):
    printed = run(f"{TRACK} --export tum --export geojson")
    assert "3 users, 171 steps" in printed.out and "dslam score out walk" in printed.out
    assert "Tracking 3 user(s)" in printed.err and "Tracking" not in printed.out
    assert (tmp_path / "out/tum/u000.tum").exists() and (tmp_path / "out/tracks.geojson").exists()
    assert set(track.EXPORTS) == {*EXPORTS, "html"}

    recording = dslam.simulate(users=3, area=300, walk_length=40, anchors=6, join_window=5)
    score = dslam.score(dslam.track(recording, method="dead-reckoning"), recording)
    figures = json.loads(run("score out walk --json").out)
    assert (figures["median"], figures["map"]["missed"]) == (pytest.approx(score.median, abs=1e-3), 6)
    assert f"{score.median:.2f}" in run("score out walk --plots plots").out
    assert (tmp_path / "plots/error_cdf.png").exists()


def test_every_setting_is_a_flag_and_reaches_the_run(run, tmp_path):
    help_text = run("track --help").out
    assert all(f"--{field.name.replace('_', '-')}" in help_text for field in fields(Settings))
    assert run(f"{TRACK} -q --seed 7 --particles 9 --beta 0.5 --literal --sampling one-shot --params phones").err == ""
    ran = json.loads((tmp_path / "out/run.json").read_text())
    assert ran["settings"] == asdict(Settings(particles=9, beta=0.5, literal=True, sampling="one-shot"))
    assert ran["seed"] == 7 and ran["parameters"]["provenance"] == dict(dslam.Params.load("phones").provenance)


def test_a_result_is_replaced_only_when_asked_and_then_wholly(run, tmp_path):
    run("simulate -o walk --users 1 --walk-length 1 --overwrite")
    run(f"{TRACK} --animate")
    assert (tmp_path / "out/tracks.gif").exists()
    refused = run(TRACK, 2)
    assert "--overwrite" in refused.err and "Reading" not in refused.err
    run(f"{TRACK} --overwrite")
    assert not (tmp_path / "out/tracks.gif").exists()


def test_convert_keeps_a_recording_as_it_is(run, tmp_path):
    assert "171 steps" in run("convert walk -o copy").out
    assert (tmp_path / "copy/steps.csv").read_bytes() == (tmp_path / "walk/steps.csv").read_bytes()


def test_simulate_takes_true_parameters(run, tmp_path):
    run(f"simulate -o noisy {TINY} --set bluetooth.noise=8 --set bluetooth.level=-45")
    expected = dslam.simulate(
        0, {"bluetooth.noise": 8, "bluetooth.level": -45}, users=3, area=300, walk_length=40, anchors=6, join_window=5
    )
    assert dslam.load(tmp_path / "noisy").bluetooth["rssi"].sum() == expected.bluetooth["rssi"].sum()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "usage: dslam"),
        ("fly", "invalid choice"),
        ("track walk", "-o/--output"),
        ("track nowhere -o out", "nowhere"),
        ("track walk -o out --method best", "invalid choice"),
        ("track walk -o out --particles 0", "particles must be"),
        ("track walk -o out --seed -1", "seed must be"),
        ("track walk -o out --params none", "testbed"),
        ("track walk -o walk --overwrite", "holds the input"),
        ("track walk -o walk/steps.csv", "is a file"),
        ("convert walk -o walk --overwrite", "holds the input"),
        ("simulate -o walk", "--overwrite"),
        ("simulate -o out --set noise", "bluetooth.noise=8"),
        ("simulate -o out --set motion.length_noise=nan", "finite"),
        ("demo -o walk", "choose another folder"),
        ("demo -o out --seed -1", "seed must be"),
    ],
)
def test_bad_usage_is_told_and_writes_nothing(run, line, cause, tmp_path):
    assert cause in run(line, 2).err
    assert [path.name for path in tmp_path.iterdir()] == ["walk"]


def test_ctrl_c_leaves_nothing_behind(run, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("dslam.plots.tracks.draw_tracks", interrupt)
    assert run(TRACK, 130).err.endswith("dslam: interrupted\n")
    assert [path.name for path in tmp_path.iterdir()] == ["walk"]
    assert logging.getLogger("dslam").handlers == []
