"""However a recording is cut, the tracker gives what `track` gives for the whole."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.estimators import joint
from dslam.estimators.layout import Sizes
from dslam.events import clones, slots
from dslam.live import engine
from tests.live.feeding import OPTIONS, about, assert_same, fed, merged, pieces, scene, stroll
from tests.sensing.synthetic import T0, walk

PLAIN = {"params": dslam.Params(), "method": "dead-reckoning"}


@cache
def whole(method="joint"):
    return dslam.track(scene(), method=method, seed=5, **OPTIONS)


@pytest.mark.parametrize(
    ("method", "seconds"), [("joint", 1), ("joint", 7.3), ("joint", 600), ("dead-reckoning", 1), ("dynamicslam", 7.3)]
)
def test_pieces_and_a_restart_give_the_whole(method, seconds, tmp_path):
    parts = [part for piece in pieces(scene(), seconds) for part in (piece, scene().between(0, 0))]
    found = fed(parts, tmp_path / "checkpoint", method=method, seed=5, **OPTIONS).result()
    assert_same(found, whole(method))
    assert found.run == about(whole(method).run)


def test_the_scene_has_every_kind_of_event():
    used = whole().run["used"]
    assert min(used[name] for name in used if "magnetic" not in name and "beacons" not in name) > 0


def test_a_result_along_the_way_disturbs_nothing():
    tracker = dslam.Tracker(**OPTIONS)
    assert tracker.result().tracks.is_empty() and tracker.positions().is_empty() and tracker.advice().is_empty()
    for piece in pieces(scene(), 9):
        tracker.update(piece)
        tracker.result()
    assert_same(tracker.result(), whole())


def test_growing_the_state_and_working_in_the_background_change_nothing(monkeypatch):
    monkeypatch.setattr(joint.Joint, "live_users", (32, 40))
    tracker, parts = dslam.Tracker(**OPTIONS), pieces(scene(), 1)
    for i, piece in enumerate(parts):
        assert np.isfinite(tracker.update(piece)["x"].to_numpy()).all()
        if i == len(parts) // 2:
            tracker.advice()
            running = tracker._pipeline.engine
            live, before = running.filter, running.filter.sizes
            live._hold(tracker._pipeline.setup, Sizes(users=33, kinds=13, sightings=100), running.known)
    assert live.sizes.users == 40 and live.sizes.anchors > before.anchors and live.sizes.kinds > before.kinds
    assert_same(tracker.result(), whole())


def test_a_match_finds_its_cloned_pose_in_the_ring_or_is_left_out(monkeypatch):
    every = joint.scene(scene(), dslam.Settings(trails="all")).matches
    for module in clones, slots:
        monkeypatch.setattr(module, "CLONES_KEPT", 12)
    seen = joint.scene(scene(), dslam.Settings(trails="all"))
    assert 0 < len(seen.matches.t) < len(every.t)
    for live in False, True:
        made, slot, matched = slots.clone_slots(seen, live=live)
        holder = [
            np.flatnonzero((slot == s) & (made.tick <= t // 2))[-1]
            for s, t in zip(matched, seen.matches.t, strict=True)
        ]
        np.testing.assert_array_equal(made.user[holder], seen.matches.peer)
        np.testing.assert_allclose(made.path[holder] + seen.trail.offset, seen.matches.peer_path)
        assert slot.max() < 12


def test_positions_are_up_to_date_and_labels_are_ignored():
    tracker, blind = dslam.Tracker(**OPTIONS), dslam.Tracker(**OPTIONS)
    for piece in pieces(scene(), 1)[:30]:
        now = tracker.update(piece)
        assert now.equals(blind.update(piece.without_labels()))
    last = tracker.result().tracks.group_by("user", maintain_order=True).last()
    assert now["user", "t"].equals(last["user", "t"])
    np.testing.assert_allclose(now["x", "y"].to_numpy(), last["x", "y"].to_numpy(), atol=1.5)


def test_the_first_steps_show_at_once():
    now = dslam.Tracker(**PLAIN).update(stroll("007", 100.0, steps=3, x=5e6))
    assert now["user", "t", "x", "y"].rows() == [("007", 101.5, 5e6 + 3, 0.0)] and now["var_x"][0] > 0


def test_raw_sensors_give_the_steps_of_the_whole(tmp_path):
    raw = walk(24, heading=lambda t: 0.1 * t).replace(starts={"user": ["u"], "t": [T0 + 9], "x": [40.0], "y": [7.0]})
    expected = dslam.track(raw, method="dead-reckoning")
    found = fed(pieces(raw, 1.7), tmp_path / "checkpoint", method="dead-reckoning").result()
    assert_same(found, expected, 1e-4)
    assert found.run["parameters"] == expected.run["parameters"] and expected.tracks.height > 20


def test_real_logs_give_the_tracks_of_the_whole(unpacked, tmp_path):
    recording = dslam.load(*sorted(unpacked("malls/site2-F5").rglob("path_data_files/*.txt"))[:3])
    expected = dslam.track(recording)
    assert expected.run["used"]["magnetic trail matches"] > 0
    assert_same(fed(pieces(recording, 7.3), tmp_path / "checkpoint").result(), expected)


@pytest.mark.parametrize("others", [(), (stroll("b", 0.0, steps=60),)])
def test_a_start_that_follows_the_first_steps_is_that_of_the_whole(others, tmp_path):
    walker = stroll("a", 1.0, steps=60).replace(starts={"user": ["a"], "t": [22.2], "x": [900.0], "y": [4.0]})
    recording = merged(walker, *others)
    found, expected = fed(pieces(recording, 1), tmp_path / "c", **PLAIN).result(), dslam.track(recording, **PLAIN)
    assert_same(found, expected, 1e-4)
    assert found.run["skipped"] == expected.run["skipped"] == {"steps before the user's start": 42}


def test_late_rows_are_used_within_the_window_and_counted_past_it():
    recording = merged(stroll("a", 0.0, steps=40), stroll("b", 0.0, steps=40))
    parts = pieces(recording, 1)
    ours, theirs = ([piece.of_users([user]) for piece in parts] for user in "ab")
    lagging = [
        merged(a, b)
        for a, b in zip([*ours, *[dslam.Recording()] * 6], [*[dslam.Recording()] * 6, *theirs], strict=True)
    ]
    assert_same(fed(lagging, late=7, **PLAIN).result(), dslam.track(recording, **PLAIN), 1e-4)
    run = fed(lagging, late=2, **PLAIN).result().run
    assert run["skipped"]["rows that came too late"] == 80 - run["used"]["steps"] > 20


def test_repeated_rows_count_once():
    parts = pieces(scene(), 3)
    tracker = fed([part for i, piece in enumerate(parts) for part in (piece, piece, parts[max(i - 4, 0)])], **OPTIONS)
    assert_same(tracker.result(), whole())
    assert tracker.positions().equals(fed(parts, **OPTIONS).positions())
    assert {"rows that came too late", "rows that came twice"} <= set(tracker.result().run["skipped"])


def test_impossible_and_stray_rows_do_no_lasting_harm():
    clean = stroll("a", 0.0, steps=40)
    bad = {"user": ["a", "a", None], "t": [np.nan, 5.2, 5.3], "length": [1.0, np.inf, 1.0], "heading": [0.0] * 3}
    stray = dslam.Recording(steps=bad, sightings={"user": ["a"], "t": [1e9], "kind": ["door"]})
    parts = pieces(clean, 1)
    found = fed([*parts[:6], stray, *parts[6:]], **PLAIN).result()
    assert_same(found, dslam.track(clean, **PLAIN), 1e-4)
    assert found.run["skipped"] == {"rows with impossible values": 3, "sightings that this method does not use": 1}


def test_a_given_clock_is_not_moved_by_a_phone_whose_own_is_wrong():
    tracker = dslam.Tracker(**PLAIN)
    for second, piece in enumerate(pieces(stroll("a", 0.0, steps=40), 1)):
        tracker.update(merged(piece, stroll(f"b{second}", 9000.0 + 3 * second)), now=second + 1)
    assert tracker.result().tracks.filter(user="a").height == 41


STRAYS = {
    "steps": {"length": 15.0, "heading": 2.0},
    "floor_changes": {"change": 4},
    "starts": {"user": ["ghost"], "x": 9.0, "y": 9.0},
    "fixes": {"user": ["ghost"], "x": 9.0, "y": 9.0, "sigma": 1.0},
}


@pytest.mark.parametrize(
    ("timed", "history", "first"), [(True, True, 0), (False, True, 8), (False, False, 0), (True, False, 8)]
)
def test_a_row_from_the_far_future_shows_in_no_position(timed, history, first):
    strays = {name: dslam.Recording(**{name: {"user": ["a"], "t": [1e6]} | STRAYS[name]}) for name in STRAYS}
    clean, *misled = (dslam.Tracker(idle=10, history=history, **PLAIN) for _ in range(1 + len(strays)))
    for i, piece in enumerate(pieces(merged(stroll("a", 0.0, steps=20), stroll("b", 0.0, steps=60)), 2)):
        now = 2.0 * i + 2 if timed else None
        expected = clean.update(piece, now=now)
        for tracker, (name, stray) in zip(misled, strays.items(), strict=True):
            assert tracker.update(merged(piece, stray) if 2 * i == first else piece, now=now).equals(expected), name
    assert expected["user"].to_list() == ["b"]
    for result in () if history else (tracker.result() for tracker in misled):
        assert result.tracks.equals(clean.result().tracks)
        assert result.run["skipped"] == {"rows dated far ahead of the clock": 1}


def test_users_come_and_go_in_one_compilation_and_return_where_they_left(monkeypatch):
    first = stroll("first", 0.0, steps=20)
    visitors = [stroll(f"v{i}", 12.0 + 2 * i, x=100.0 * i) for i in range(50)]
    back = stroll("first", 120.0, steps=10).replace(starts=first.starts.clear())
    options = OPTIONS | {"trails": "magnetic"}  # the visitors must not show the first user the corridors
    tracker = fed(pieces(merged(first, *visitors), 4), idle=20, **options)
    assert tracker._pipeline.engine.slot[0] == -1 and "first" not in tracker.positions()["user"]
    tracker.update(back)
    alone = fed([first, back], **options).result().tracks
    assert tracker._pipeline.engine.filter.sizes.users == 32
    found = tracker.result().tracks.filter(user="first")
    np.testing.assert_allclose(found["x", "var_x", "var_y"].to_numpy(), alone["x", "var_x", "var_y"].to_numpy(), 0.01)


def test_without_the_history_memory_stays_bounded(monkeypatch, tmp_path):
    monkeypatch.setattr(engine, "ABSENT_KEPT", 4)
    tracker, sizes = dslam.Tracker(history=False, idle=5, **OPTIONS), []
    for i in range(150):
        rows = {"user": [f"{i:03}"], "t": [2 * i + 1.0], "rssi": [-70.0]}
        radio = dslam.Recording(bluetooth=rows | {"peer": [f"{i - 1:03}"]}, wifi=rows | {"ap": [f"ap{i}"]})
        now = tracker.update(merged(stroll(f"{i:03}", 2.0 * i, steps=3, x=i), radio))
        if i % 50 == 49:
            kept = tracker._pipeline.engine
            sizes.append(
                [len(a) for a in (kept.walks.names, kept.last_readings, kept.matcher.memories[1].fingerprints.t)]
            )
    assert np.max(sizes) <= 32 + 8 and np.min(sizes) > 0 and not tracker._pipeline.history
    assert now["user"][-1] == "149" and now["x"][-1] == pytest.approx(152, abs=0.5)
    assert tracker.result().tracks["user"].equals(now["user"])


def test_anchors_that_come_late_are_counted():
    tracker = fed(pieces(stroll("a", 0.0, steps=20), 1), **OPTIONS)
    tracker.update(dslam.Recording(anchors={"kind": ["door"], "x": [1.0], "y": [2.0]}))
    assert tracker.result().run["skipped"] == {"known anchors that came after tracking began": 1}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "smooth"}, "whole recording"),
        ({"method": "peer-to-peer"}, "dslam.Device"),
        ({"method": "kalman"}, "must be one of"),
        ({"method": "dynamicslam", "literal": True}, "cannot run live"),
        ({"late": -1}, "late must be"),
        ({"idle": float("nan")}, "idle must be"),
        ({"users": 2.5}, "users must be"),
        ({"seed": -1}, "seed"),
        ({"colour": 1}, "no setting"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(dslam.InputError, match=cause):
        dslam.Tracker(**options)


def test_a_refused_piece_changes_nothing_and_an_interrupted_one_is_not_hidden(monkeypatch):
    tracker, piece = dslam.Tracker(**PLAIN), stroll("a", 0.0, steps=20)
    with pytest.raises(dslam.InputError, match="takes a Recording"):
        tracker.update(pl.DataFrame())
    with pytest.raises(dslam.InputError, match="signature"):
        tracker.update(piece.replace(sightings={"user": ["a"], "t": [1.0], "kind": ["door"], "signature": ["x"]}))
    assert tracker.positions().is_empty()
    monkeypatch.setattr(engine, "assign", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tracker.update(piece)
    with pytest.raises(dslam.InputError, match="last checkpoint"):
        tracker.result()
