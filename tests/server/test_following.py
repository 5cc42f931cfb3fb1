"""Whatever happens to the messages or to the tracker, the tracks are those of the whole recording."""

import logging
from unittest.mock import Mock

import jax
import polars as pl
import pytest

import dslam
from dslam.geo import to_geographic
from dslam.server import follower
from dslam.server.follower import Follower
from dslam.server.limits import Refusal
from dslam.server.rehearsal import Rehearsal
from dslam.server.replay import messages
from tests.sensing.synthetic import T0
from tests.server.serving import Bench, jumbled, largest_gap, phones, walk


def east(bench, user):
    return bench.track(user)["x"].to_list()


def steps(count):
    return pytest.approx([0.7 * i for i in range(count + 1)], rel=0.1)


def wanted_tracks(recording):
    tracker = dslam.Tracker("phones", "dead-reckoning")
    tracker.update(recording)
    return {user: track for (user,), track in tracker.result().tracks.partition_by("user", as_dict=True).items()}


def test_jumbled_phones_with_wrong_clocks_give_their_tracks_on_the_servers_clock(tmp_path):
    recording, bench = phones("right", "wrong"), Bench(tmp_path, own_clock=True)
    shift = pl.col("t") - 7200 * (pl.col("user") == "wrong")
    for user in ("right", "wrong"):
        own = recording.of_users(user)
        own = own.replace(**{name: table.with_columns(shift) for name, table in own.tables().items()})
        first, *rest = messages(own, as_phones=True)
        bench.send(first.body, T0 + 1)
        sent = jumbled(rest, 0) if user == "right" else sent + jumbled(rest, 1)
    for message in sorted(sent, key=lambda m: (m.t - T0) % 7200 // 3):  # three seconds at a time, in any order
        bench.feed(message.body, T0 + max((message.t - T0) % 7200, bench.follower.clock - T0))
    bench.follower.step(T0 + 1000)
    for user, wanted in wanted_tracks(recording).items():
        late = 0.02 * (user == "wrong")  # its first message came that long after its last sample
        assert largest_gap(bench.track(user).with_columns(pl.col("t") - late), wanted) < 0.1 and wanted.height > 25
    assert bench.phone("right").notes(T0 + 20)[:-1] == []
    assert "7,200 s behind" in bench.phone("wrong").notes(T0 + 20)[0]


def test_notes_tell_of_missing_sensors_lost_messages_and_new_recordings(tmp_path):
    bench, recording = Bench(tmp_path), phones("a", seconds=4)
    bare = dslam.Recording(accelerometer=recording.accelerometer)
    first, _, third, _ = messages(bare, as_phones=True)
    assert [bench.send(message.body, 0) for message in (first, third, third)] == [50, 50, 0]
    notes = " ".join(bench.phone("a").notes(0))
    assert "No gyroscope" in notes and "No magnetometer" in notes and "1 message(s) are missing" in notes
    assert bench.send(next(messages(recording, as_phones=True)).body, 0) == 150  # its messageId is 0 again
    assert bench.phone("a").notes(0) == ["It began a new recording: any walk in between is missing"]


def test_old_recordings_may_come_one_after_another_and_a_stray_time_stops_nobody(tmp_path):
    bench = Bench(tmp_path)
    bench.feed(walk("a", 0, 30), 0)
    bench.feed(walk("stray", 10**6, 30), 100)
    bench.feed(walk("b", 0, 20), 200)
    bench.feed(walk("a", 30, 10), 300)
    assert east(bench, "a") == steps(40) and east(bench, "b") == steps(20)


def test_the_first_origin_is_the_stores_and_later_recordings_are_moved_to_it(tmp_path):
    bench, first = Bench(tmp_path), (49.46, 11.08)
    for user, origin in {"a": first, "b": tuple(map(float, to_geographic(100, 0, first)))}.items():
        tables = {name: pl.DataFrame(rows) for name, rows in walk(user, 0, 5).items()}
        for message in messages(dslam.Recording(**tables, origin=origin, from_phones=True)):
            bench.send(message.body, 0)
    bench.follower.step(0)
    stored = dslam.load(tmp_path)
    assert stored.origin == bench.follower.tracker.result().origin == first and stored.from_phones
    assert [east(bench, user)[0] for user in "ab"] == pytest.approx([0, 100], abs=1e-3)


def test_rows_beyond_reach_are_stored_and_noted(tmp_path, monkeypatch):
    monkeypatch.setattr(follower, "REBUILD_ROWS", 5)
    bench = Bench(tmp_path)
    bench.feed(walk("a", 0, 30), 0)
    bench.feed(walk("b", 0, 10), 100)
    assert "too late" in bench.notes()["b"] and dslam.load(tmp_path).steps.height == 40


def test_a_start_that_comes_late_takes_back_the_steps_before_it(tmp_path):
    bench = Bench(tmp_path)
    bench.feed(walk("a", 1, 20), 0)
    bench.feed(walk("a", 21, 10) | {"starts": [{"user": "a", "t": 25, "x": 0, "y": 0}]}, 100)
    assert east(bench, "a") == steps(6)


@pytest.mark.parametrize("damage", ["none", "the newest checkpoint", "all checkpoints", "and a long store"])
def test_a_restart_goes_on_where_it_was(tmp_path, monkeypatch, damage):
    bench = Bench(tmp_path)
    for first in range(0, 40, 10):
        bench.follower.checkpoints.due = 0 if first < 30 else 1e18
        bench.feed(walk("a", first, 10), first)
    for point in bench.follower.tracks.checkpoints()[: {"none": 0, "the newest checkpoint": 1}.get(damage)]:
        (tmp_path / "checkpoints" / point.name).write_text("damaged")
    monkeypatch.setattr(follower, "REBUILD_ROWS", 20 if "long" in damage else 1000)
    again = Bench(tmp_path)
    assert again.follower.seq == {"none": 31, "the newest checkpoint": 21, "all checkpoints": 0}.get(damage, 21)
    again.feed(walk("a", 40, 10), 40)
    assert largest_gap(again.track("a"), wanted_tracks(dslam.load(tmp_path))["a"]) < 1e-3


def test_a_user_who_makes_the_update_fail_stops_nobody(tmp_path, monkeypatch, caplog):
    update = dslam.Tracker.update

    def fragile(tracker, piece, now):
        if bench.inbox.names.key("c") in piece.steps["user"]:
            raise FloatingPointError("made to fail")
        return update(tracker, piece, now=now)

    bench = Bench(tmp_path)
    monkeypatch.setattr(dslam.Tracker, "update", fragile)
    for user in "abcde":
        bench.send(walk(user, 0, 10), 0)
    bench.follower.step(0), bench.follower.step(1)
    assert all(east(bench, user) == steps(10) for user in "abde") and bench.track("c").is_empty()
    assert list(bench.notes()) == ["c"] and "made to fail" in caplog.text


def test_nobody_is_blamed_when_the_device_runs_out_of_memory(tmp_path, monkeypatch):
    bench = Bench(tmp_path)
    bench.send(walk("a", 0, 10), 0)
    with monkeypatch.context() as patch, pytest.raises(jax.errors.JaxRuntimeError):
        patch.setattr(dslam.Tracker, "update", Mock(side_effect=jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 8 B")))
        bench.follower.step(0)
    bench.follower = Follower(tmp_path, False, bench.follower.options)
    bench.follower.step(1), bench.follower.step(2)
    assert east(bench, "a") == steps(10) and not bench.follower.notes


def test_a_full_disk_acknowledges_nothing_and_is_logged(tmp_path, caplog):
    bench = Bench(tmp_path)
    bench.inbox.db.execute("PRAGMA max_page_count = 12")
    with pytest.raises(Refusal, match="disk is full") as refusal:
        bench.send(walk("a", 0, 5000), 0)
    assert refusal.value.status == 507 and caplog.record_tuples[-1][1] == logging.ERROR
    assert bench.send(walk("b", 0, 1), 0) == 2
    assert dslam.load(tmp_path).steps["user"].to_list() == ["b"]


def test_limits_on_users_rate_and_backlog_ask_to_retry_and_then_give_way(tmp_path):
    bench = Bench(tmp_path, own_clock=True, max_users=2, max_rate=1, max_backlog=100)

    def status(act, *given):
        with pytest.raises(Refusal) as refusal:
            act(*given)
        return refusal.value.status, int(refusal.value.headers["Retry-After"])

    bench.send(walk("a", 0, 149), 1000), bench.send(walk("b", 0, 1), 1000)
    assert status(bench.send, walk("c", 0, 1), 1000) == (429, 60)
    assert status(bench.send, walk("a", 150, 1), 1000) == (429, 30)
    assert bench.send(walk("a", 150, 1), 1030) == 1
    bench.inbox.check_backlog(1010)
    assert status(bench.inbox.check_backlog, 1100) == (503, 5)
    bench.inbox.tracked = 150
    bench.inbox.check_backlog(1100), bench.inbox.forget_the_absent(2000)
    assert bench.send(walk("c", 0, 1), 2000) == 2


def test_a_rehearsal_enlarges_the_crowd_of_a_copy_in_the_background(tmp_path, monkeypatch):
    bench, rehearsal, crowds, update = Bench(tmp_path), Rehearsal(100), [], dslam.Tracker.update
    for user in range(20):
        bench.send(walk(str(user), 0, 10), 0)
    bench.follower.step(1e18)
    monkeypatch.setattr(dslam.Tracker, "update", lambda *given, now: crowds.append(update(*given, now=now).height))
    for _ in range(2):  # the second time the crowd has not grown
        rehearsal.consider(bench.follower), rehearsal.thread.join()
    assert rehearsal.done and not Rehearsal(100).done
    assert crowds == [26, 32, 38, 44] and bench.follower.tracker.positions().height == 20


def test_an_idle_server_rehearses_every_size_up_to_its_limit(tmp_path, monkeypatch):
    bench, rehearsal, crowds, update = Bench(tmp_path), Rehearsal(100), [], dslam.Tracker.update
    monkeypatch.setattr(dslam.Tracker, "update", lambda *given, now: crowds.append(update(*given, now=now).height))
    for _ in range(10):
        rehearsal.consider(bench.follower)
    rehearsal.thread.join()
    assert crowds == [6, 12, 18, 24, 36, 54, 81, 100]
