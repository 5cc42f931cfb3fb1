"""An output is stopped at each file operation in turn, and a copy of one at each byte."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import dslam
from dslam.files import atomic, results
from dslam.files.atomic import RESULT_MARKER, atomic_folder, read_marker, write_file
from tests.logs.samples import write

RELEASED = Path(__file__).parents[1] / "released/version_2"
OLD = {"a.csv": "old\n", "b.csv": "old\n", "tum/old.tum": "old"}
NEW = {"a.csv": "new\n", "c.csv": "new\n", "tum/new.tum": "new"}
MINE = {"notes.txt": "mine"}

# Each copy of the folder is overwritten by a child, which signals itself at the copy's file operation and all later.
PROGRAM = """
import itertools, json, os, shutil, signal, sys
from dslam.files.atomic import atomic_folder

root, number, files = sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3])
signal.signal(signal.SIGINT, signal.default_int_handler)
for stop in itertools.count():
    folder = shutil.copytree(f"{root}/before", f"{root}/stopped/{stop}")
    if os.fork():
        if os.wait()[1] == 0:
            break
        continue
    operations = itertools.count()

    def hook(event, args):
        if event in ("open", "os.rename", "os.remove", "os.rmdir", "os.mkdir") and next(operations) >= stop:
            signal.raise_signal(number)

    sys.addaudithook(hook)
    try:
        with atomic_folder(f"{folder}/out", overwrite=True, marker="run.json") as staged:
            (staged / "tum").mkdir()
            for name, text in files.items():
                (staged / name).write_text(text)
        os._exit(0)
    except KeyboardInterrupt:
        os._exit(1)
"""


def save(folder, files):
    with atomic_folder(folder, overwrite=True, marker=RESULT_MARKER) as staged:
        write(staged, files)


def visible(folder):
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if name[0] != "." and name != RESULT_MARKER}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("earlier", [True, False])
def test_a_signal_at_any_operation_leaves_the_old_output_or_the_new(tmp_path, number, earlier):
    (tmp_path / "before").mkdir()
    if earlier:
        save(write(tmp_path / "before/out", MINE), OLD)
    wholes = [OLD | MINE, NEW | MINE] if earlier else [{}, NEW]
    command = [sys.executable, "-c", PROGRAM, tmp_path, str(int(number)), json.dumps(NEW)]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    outcomes = set()
    for parent in (tmp_path / "stopped").iterdir():
        as_left = visible(folder := parent / "out")
        assert not {"old\n", "old"} & {*as_left.values()} or not {"new\n", "new"} & {*as_left.values()}
        assert as_left in wholes or number == signal.SIGKILL
        listed = read_marker(folder, RESULT_MARKER).get("files", [])
        assert {*listed} == visible(folder).keys() - MINE.keys()
        outcomes.add(wholes.index(visible(folder)))
        save(folder, NEW)
        assert not [path for path in parent.rglob("*") if path.is_file() and path.name != "lock" and "/." in str(path)]
    assert outcomes == {0, 1}


@pytest.mark.parametrize(
    ("name", "load"), [("site", dslam.Site.load), ("result", dslam.Result.load), ("recording", dslam.load)]
)
def test_each_reader_completes_a_move_that_failed_half_way(tmp_path, monkeypatch, name, load):
    folder, replace = shutil.copytree(RELEASED / name, tmp_path / name), Path.replace
    moves = itertools.count()

    def failing(path, target):
        if target.parent == folder and next(moves):
            raise OSError(5, "the disk has gone")
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(dslam.InputError, match="the disk has gone"):
        patch.setattr(Path, "replace", failing)
        load(folder).save(folder, overwrite=True)
    assert load(folder).anchors.equals(load(RELEASED / name).anchors)
    assert {path.name for path in folder.iterdir()} == {path.name for path in (RELEASED / name).iterdir()}


def test_leftovers_go_but_a_live_writer_keeps_its_files(tmp_path):
    write(tmp_path, {".dslam-unfinished-0123/tracks.csv": "left by a kill"})
    with atomic_folder(tmp_path, marker=RESULT_MARKER, overwrite=True) as staged:
        write(staged, NEW)
        save(tmp_path, OLD)
    assert visible(tmp_path) == NEW and not list(tmp_path.glob(".*"))


def test_what_a_killed_write_of_one_file_left_goes_with_the_next(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt), atomic.atomic_file(tmp_path / "a") as staged:
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)
        staged.write_text("half")
        raise KeyboardInterrupt
    write_file(tmp_path / "a", "whole")
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_a_folder_that_appears_meanwhile_is_filled(tmp_path):
    with atomic_folder(tmp_path / "out", marker=RESULT_MARKER, overwrite=True) as staged:
        write(staged, NEW)
        write(tmp_path / "out", MINE)
    assert visible(tmp_path / "out") == NEW | MINE


def test_a_result_that_is_replaced_while_it_is_read_is_refused(tmp_path, monkeypatch):
    folder = shutil.copytree(RELEASED / "result", tmp_path / "result")
    result, read_table = dslam.Result.load(folder), results.read_table

    def overtaken(path, table):
        if path.name == "anchors.csv":
            result.save(folder, overwrite=True)
        return read_table(path, table)

    monkeypatch.setattr(results, "read_table", overtaken)
    with pytest.raises(dslam.InputError, match="replaced while"):
        dslam.Result.load(folder)


def test_a_site_that_is_cut_off_anywhere_is_refused_by_name(tmp_path):
    dslam.Site.load(RELEASED / "site").save(tmp_path)
    for path in sorted(set(tmp_path.iterdir()) - {tmp_path / "site.png"}):
        whole = path.read_bytes()
        line_ends = [at + 1 for at, byte in enumerate(whole[:-2]) if byte == ord("\n")]
        for size in {*range(0, len(whole) - 1, 97), *line_ends[:3], *line_ends[-1:], len(whole) - 2}:
            path.write_bytes(whole[:size])
            with pytest.raises(dslam.InputError, match=path.name):
                dslam.Site.load(tmp_path)
        path.write_bytes(whole)


@pytest.mark.parametrize(("name", "load"), [("site", dslam.Site.load), ("result", dslam.Result.load)])
def test_a_released_output_that_ends_inside_a_number_is_refused(tmp_path, name, load):
    path = shutil.copytree(RELEASED / name, tmp_path / name) / "anchors.csv"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(dslam.InputError, match=r"anchors\.csv: is cut off"):
        load(path.parent)


def test_a_recording_that_may_be_cut_off_is_warned_of(tmp_path, caplog):
    path = shutil.copytree(RELEASED / "recording", tmp_path / "recording") / "steps.csv"
    path.write_bytes(path.read_bytes()[:-3])
    assert dslam.load(path.parent).steps.height
    assert "steps.csv may be cut off" in caplog.text
