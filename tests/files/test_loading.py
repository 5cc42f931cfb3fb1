import subprocess
import sys

import pytest

import dslam
from dslam.files import limits
from dslam.inputs.loading import COPIES, UNREADABLE, load_each
from tests.logs.samples import COMPETITION_HEADER, competition_walk, contents, write

STEPS = "user,t,length,heading\na,1,0.7,0\n"


def test_logs_are_found_by_content_at_any_depth_and_bad_ones_are_named(tmp_path, caplog):
    good = {"a.txt": competition_walk(), "x/y/b.csv": competition_walk(), "x/copy/a.txt": competition_walk()}
    bad = {"empty.txt": COMPETITION_HEADER, "noise.txt": bytes(range(256)), "cut.zip": b"PK\x03\x04..", "._a.txt": "x"}
    recording = dslam.load(write(tmp_path, good | bad))
    assert recording.starts["user"].to_list() == ["a", "b"]
    assert recording.skipped == {UNREADABLE: 2, COPIES: 1, "files of no known format": 1}
    assert all(name in caplog.text for name in ("empty.txt", "noise.txt", "cut.zip"))


def test_different_logs_with_one_name_stay_apart(tmp_path):
    write(tmp_path, {"mon/log.txt": competition_walk(x=1), "tue/log.txt": competition_walk(x=2)})
    assert dslam.load(tmp_path).starts["user", "x"].rows() == [("mon/log", 1), ("tue/log", 2)]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({}, "holds no recording"),
        ({"steps.xlsx": b"PK\x03\x04"}, "steps.xlsx: is damaged, cut off or no workbook"),
        ({"a.txt": COMPETITION_HEADER}, "no readable sensor record"),
        ({"steps.csv": "user,t,length,heading\n"}, "no rows"),
        ({"steps.csv": STEPS, "steps.tsv": STEPS}, "second steps table"),
        ({"a/steps.csv": STEPS, "b/steps.csv": STEPS}, r"2 separate recordings \(a, b\)"),
    ],
)
def test_inputs_that_are_no_recording(tmp_path, files, cause):
    with pytest.raises(dslam.InputError, match=cause):
        dslam.load(write(tmp_path, files))


def test_a_missing_path(tmp_path):
    with pytest.raises(dslam.InputError, match="no such file"):
        dslam.load(tmp_path / "absent")


def test_load_each_keeps_recordings_apart(tmp_path):
    write(tmp_path, {"a/steps.csv": STEPS, "b/steps.csv": STEPS + "a,2,0.7,0\n"})
    assert [(r.name, r.steps.height) for r in load_each(tmp_path)] == [("a", 1), ("b", 2)]


def test_inputs_merge_unless_a_user_starts_twice(tmp_path):
    starts = {f"{name}/starts.csv": f"user,t,x,y\na,0,{x},0\n" for x, name in enumerate("ab")}
    write(tmp_path, starts | {"a/steps.csv": STEPS, "survey.csv": "kind,x,y\nDoor,1,2\n"})
    assert dslam.load(tmp_path / "a", tmp_path / "survey.csv").anchors.row(0)[:3] == ("door", 1, 2)
    with pytest.raises(dslam.InputError, match="two different starts"):
        dslam.load(tmp_path / "a", tmp_path / "b")


def test_a_circle_of_links_ends(tmp_path):
    (write(tmp_path, {"steps.csv": STEPS}) / "again").symlink_to(tmp_path)
    assert dslam.load(tmp_path).steps.height == 1


@pytest.mark.parametrize(("limit", "value"), [("FILE_BYTES", 9000), ("TOTAL_BYTES", 12000), ("FILES", 1)])
def test_a_limit_ends_the_reading_instead_of_skipping_a_log(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(dslam.InputError, match="the limit is"):
        dslam.load(write(tmp_path, {"a.txt": competition_walk(), "b.txt": competition_walk()}))


@pytest.mark.parametrize("name", ["logs", "tables", "museum"])
def test_a_blinded_input_differs_only_in_its_labels(shared, unpacked, tmp_path, name):
    source = {
        "logs": lambda: write(tmp_path / "logs", {"a.txt": competition_walk()}),
        "tables": lambda: shared / "data/simulated/tiny",
        "museum": lambda: unpacked("museum/floors"),
    }[name]()
    subprocess.run([sys.executable, shared / "judge.py", "blind", source, tmp_path / "blind"], check=True)
    blind, labelled = dslam.load(tmp_path / "blind"), dslam.load(source)
    assert blind.truth.height < labelled.truth.height
    assert (contents(blind.without_labels()), blind.origin) == (contents(labelled.without_labels()), labelled.origin)
