"""What is erased or has expired is in no file, and the others are tracked meanwhile."""

import asyncio
import shutil
import sqlite3
import threading
from pathlib import Path

import pytest

import dslam
from dslam.server.erasure import Eraser
from dslam.server.rebuilding import Rebuilder
from tests.server.serving import QUICK, Bench, Server, eventually, holding, walk

RELEASED = Path(__file__).parents[1] / "released/version_2/server_with_odd_ids"


def erase(bench, user):
    asyncio.run(bench.eraser.erase(user))


def test_no_byte_of_an_id_stays_in_a_busy_folder(tmp_path):
    bench, users = Bench(tmp_path), [f"person-{i:02}" for i in range(30)]
    for t in range(60):
        met = [{"user": user, "t": t, "peer": users[(i + t) % 30], "rssi": -70} for i, user in enumerate(users)]
        bench.send({"bluetooth": met, "steps": [walk(user, t, 1)["steps"][0] for user in users]}, t)
    bench.follower.step(1e9)
    for user in users[5:15]:
        erase(bench, user)
        assert holding(tmp_path, user) == []
    left = dslam.load(tmp_path)
    assert (left.bluetooth.height, left.steps.height) == (2 * 20 * 20, 60 * 20)
    assert bench.follower.tracks.db.execute("SELECT count(DISTINCT user) FROM tracks").fetchone() == (20,)


def test_an_id_that_is_only_a_peer_is_erased_too(tmp_path):
    bench = Bench(tmp_path)
    bench.send(walk("a", 0, 3) | {"ranges": [{"user": "a", "t": 1, "peer": "passer-by", "distance": 3.125}]}, 0)
    assert dslam.load(tmp_path).ranges["peer"].to_list() == ["passer-by"]
    erase(bench, "passer-by")
    assert holding(tmp_path, "passer-by") == holding(tmp_path, "3.125") == []


def test_a_reader_keeps_no_id_and_the_rows_only_until_it_leaves(tmp_path):
    bench = Bench(tmp_path)
    bench.send(walk("secret", 0, 3, x=123.456), 0), bench.send(walk("b", 0, 3), 0)
    cursor = sqlite3.connect(tmp_path / "rows.sqlite").execute("SELECT * FROM messages")
    erase(bench, "secret")
    assert holding(tmp_path, "secret") == [] and holding(tmp_path, "123.456") and not bench.eraser.is_clean
    cursor.close()
    asyncio.run(bench.eraser.finish())
    assert holding(tmp_path, "123.456") == [] and bench.eraser.is_clean


def test_an_erasure_that_a_crash_cut_short_is_finished(tmp_path, monkeypatch):
    bench = Bench(tmp_path)
    bench.feed(walk("a", 0, 9, x=123.456), 0), bench.feed(walk("b", 0, 9), 0)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(Eraser, "_delete", None)
        erase(bench, "a")
    assert set(dslam.load(tmp_path).steps["user"]) == {"b"} and holding(tmp_path, "123.456")
    asyncio.run(Bench(tmp_path).eraser.finish())
    assert holding(tmp_path, "123.456") == []


def test_the_others_walk_on_while_the_tracker_is_rebuilt(tmp_path, monkeypatch):
    bench, rebuilder, go, built = Bench(tmp_path), Rebuilder(tmp_path), threading.Event(), Rebuilder._built
    monkeypatch.setattr(Rebuilder, "_built", lambda *given: go.wait() and built(*given))
    bench.send(walk("gone", 0, 10), 0), bench.feed(walk("a", 0, 10), 0)
    old, key = bench.follower, bench.inbox.names.key("gone")
    erase(bench, "gone")
    assert rebuilder.current(old) is old
    bench.feed(walk("a", 10, 10), 100)
    go.set()
    assert bench.position("a")["t"] == 19.5 and bench.track("a").height == 21
    assert not old.tracks.checkpoints() and not old.tracks.of_user(key, None, 0)
    bench.follower = eventually(lambda: (new := rebuilder.current(old)) is not old and new)
    bench.feed(walk("a", 20, 10), 1e10)
    assert bench.follower.tracks.checkpoints() and not bench.follower.is_stale and holding(tmp_path, key) == []
    assert bench.track("a")["x"].to_list() == pytest.approx([0.7 * i for i in range(31)], rel=0.1)


def test_old_rows_and_ids_expire_and_their_user_walks_on(tmp_path):
    bench = Bench(tmp_path, retention=1)
    bench.send({"anchors": [{"kind": "door", "x": 1, "y": 2}]}, 0)
    bench.send(walk("gone", 0, 10), 0), bench.feed(walk("a", 0, 10), 0), bench.feed(walk("a", 10, 10), 50_000)
    asyncio.run(bench.eraser.expire(100_000))
    assert bench.follower.is_stale and holding(tmp_path, "gone") == []
    again, left = Bench(tmp_path), dslam.load(tmp_path)
    again.feed(walk("a", 20, 10), 100_000)
    assert left.steps["t"].to_list() == [t + 0.5 for t in range(10, 20)] and left.anchors.height == 1
    assert again.track("a")["x"].to_list() == pytest.approx([0.7 * i for i in range(11, 31)], rel=0.1)


def test_a_released_folder_is_read_resumes_whole_and_can_be_erased(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "data")
    before = dslam.load(folder)
    assert before.starts.sort("y")["user"].to_list() == ["anna", "anna (2)", "José", "ben-secret"]
    assert before.steps.height == 40 and before.bluetooth["peer"].to_list() == ["ben-secret", "stranger-secret"]
    with Server(folder, *QUICK[2:4], "--retention", "inf") as server:
        server.flags = QUICK[2:4]
        server.restart()
        assert all(getattr(dslam.load(folder), name).equals(table) for name, table in before.tables().items())
        server.push(walk("anna", 10, 10))
        eventually(lambda: server.track("anna").height == 21)
        assert len(server.positions()) == 4 and server.track("anna (2)")["y"].to_list() == [50] * 11
        assert all(text in server.log.read_text() for text in ("--method dead-reckoning", "--retention inf"))
        assert server.log.read_text().count("passed over") == 1  # the newest checkpoint is not in the repository
        assert [server.ask("DELETE", f"/v1/users/{name}-secret")[0] for name in ("ben", "stranger")] == [200, 200]
        eventually(lambda: holding(folder, "-secret") == [])


def test_a_copy_that_cannot_be_written_to_loads(tmp_path, monkeypatch):
    (live := tmp_path / "live").mkdir()
    (bench := Bench(live)).send(walk("a", 0, 9), 0)
    copy = shutil.copytree(live, tmp_path / "copy", ignore=shutil.ignore_patterns("*-shm"))
    files = {path: path.read_bytes() for path in copy.glob("*.*")}
    monkeypatch.setattr("os.access", lambda *_: False)  # which the owner of all files is never told
    assert dslam.load(copy).steps.height == 9 and bench.inbox.seq == 10
    assert {path: path.read_bytes() for path in copy.glob("*.*")} == files


def test_somebody_who_pauses_keeps_their_place_through_a_rebuild(tmp_path, monkeypatch):
    monkeypatch.setattr("dslam.server.follower.REBUILD_ROWS", 10)
    bench = Bench(tmp_path)
    bench.send(walk("gone", 0, 2), 0), bench.send(walk("pausing", 0, 5, 50.0), 0)
    for first in range(0, 40, 10):
        bench.feed(walk("busy", first, 10), 10 + first)
    erase(bench, "gone")
    (again := Bench(tmp_path)).feed(walk("pausing", 40, 5), 100)
    assert (again.position("pausing")["x"], again.position("pausing")["placed"]) == (pytest.approx(57, abs=0.5), 1)


def test_rows_that_are_erased_before_they_are_tracked_are_no_backlog(tmp_path):
    bench = Bench(tmp_path)
    bench.send(walk("a", 0, 3), 0), bench.send(walk("gone", 0, 3), 0)
    erase(bench, "gone")
    bench.follower.step(0)
    assert bench.follower.reached == bench.inbox.seq == 8
