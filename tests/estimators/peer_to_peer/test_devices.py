"""Devices that trade messages beat dead reckoning, stay honest about it, and survive a bad link."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.estimators import peer_to_peer
from dslam.estimators.peer_to_peer import messages
from dslam.estimators.peer_to_peer.replay import KEY, replay
from dslam.tracking.tables import chapter_of, track_table
from experiments.peer_to_peer import CASES
from tests.live.feeding import merged, pieces, stroll

PARAMS, SETTINGS = dslam.Params.load("testbed"), dslam.Settings()


@cache
def crowd():
    return dslam.simulate(1, users=8, area=600, anchors=4, walk_length=110, join_window=60, aps=0)


@cache
def result(method="peer-to-peer"):
    return dslam.track(crowd(), PARAMS, method)


def replayed(recording, link):
    scene = peer_to_peer.METHOD.scene(recording, SETTINGS)
    estimate, counts = replay(scene, PARAMS, SETTINGS, link)
    tracks = track_table(chapter_of(scene, estimate).rows, scene.walks)
    return dslam.Result(tracks=tracks, anchors=result().anchors), counts


def heard(user, peer, t, rssi):
    return dslam.Recording(bluetooth=pl.DataFrame({"user": user, "t": t, "peer": peer, "rssi": rssi}))


def swaying(user, steps, x):
    """Beside a `stroll`, without keeping the very same offset: then only the first reading would be news."""
    walk = stroll(user, 0.0, steps, x)
    return walk.replace(steps=walk.steps.with_columns(heading=0.1 * np.sin(np.arange(steps))))


def test_it_beats_dead_reckoning_with_honest_ellipses():
    found, plain = (dslam.score(result(method), crowd()) for method in ("peer-to-peer", "dead-reckoning"))
    assert found.median < 0.75 * plain.median and found.coverage95 > 0.85
    assert result().tracks["user", "t"].equals(result("dead-reckoning").tracks["user", "t"])
    assert result().anchors.is_empty()


@pytest.mark.parametrize("case", list(CASES)[1:])
def test_it_stays_better_over_a_bad_link(case):
    liar = crowd().bluetooth["peer"].mode().sort()[0]
    found, counts = replayed(crowd(), CASES[case](np.random.default_rng(0), liar))
    honest = crowd().replace(truth=crowd().truth.filter(pl.col("user") != liar))
    assert dslam.score(found, honest).median < 0.9 * dslam.score(result("dead-reckoning"), honest).median
    if "late" in case:
        assert counts["messages that came twice"] and counts["messages that came too late"]
    if "lies" in case:
        assert counts["readings of distrusted peers"] > 20


def test_the_future_changes_nothing():
    cut = crowd().steps["t"].median() // 2 * 2
    early = dslam.track(crowd().between(0, cut), PARAMS, "peer-to-peer").tracks
    np.testing.assert_allclose(early["x", "y"], result().tracks.filter(pl.col("t") < cut)["x", "y"], rtol=0, atol=1e-4)


def test_walking_together_for_long_does_not_breed_confidence():
    """Two users can at best average their dead reckoning, which halves its variance."""
    t = np.arange(1.0, 150, 2)
    pair = merged(stroll("a", 0.0, 300), swaying("b", 300, 2.0), heard("a", "b", t, -64.0), heard("b", "a", t, -64.0))
    found, plain = (dslam.track(pair, PARAMS, method).tracks[-1] for method in ("peer-to-peer", "dead-reckoning"))
    assert 0.45 * plain["var_x"][0] < found["var_x"][0] < 0.8 * plain["var_x"][0]
    assert found["var_y"][0] > 0.45 * plain["var_y"][0]


def test_a_known_anchor_helps_a_user_who_never_sees_it():
    t = np.arange(91.0, 110, 2)
    company = heard("a", "b", t, -55.0), heard("b", "a", t, -55.0)
    anchors = dslam.Recording(anchors={"kind": ["gate"] * 4, "x": [40.0, 90.0, 140.0, 190.0], "y": [0.0] * 4})
    seen = dslam.Recording(sightings={"user": ["a"] * 4, "t": [20.0, 45.0, 70.0, 95.0], "kind": ["gate"] * 4})
    pair = stroll("a", 0.0, 220), swaying("b", 220, 1.0), *company, anchors
    without, found = (dslam.track(merged(*pair, *more), PARAMS, "peer-to-peer").tracks[-1] for more in ((), (seen,)))
    assert found["user"][0] == "b" and found["var_y"][0] < 0.2 * without["var_y"][0]


def test_devices_fed_live_end_where_the_replay_does():
    users = crowd().bluetooth.group_by("user", "peer").len().sort("len", "user", "peer").row(-1)[:2]
    recording = crowd().of_users(list(users))
    recording = recording.replace(bluetooth=recording.bluetooth.filter(pl.col("peer").is_in(users)))
    a, b = (dslam.Device(user, KEY, PARAMS) for user in users)
    for now in np.arange(recording.starts["t"].min() // 2 * 2, recording.steps["t"].max() + 6, 2):
        piece = recording.between(now - 2, now)
        for listener, sent in (b, a.update(piece, now=now)), (a, b.update(piece, now=now)):
            for message in sent:
                listener.receive(message)
    expected = dslam.track(recording, PARAMS, "peer-to-peer").tracks
    for user, device in zip(users, (a, b), strict=True):
        row = expected.filter(user=user)[-1]
        assert device.position()["user", "t"].equals(row["user", "t"]) and device.counts["messages accepted"] > 10
        np.testing.assert_allclose(device.position()["x", "y"], row["x", "y"], rtol=0, atol=0.05)


def test_a_device_refuses_and_counts_what_is_wrong():
    ours, theirs = dslam.Device("a", KEY, PARAMS), dslam.Device("b", KEY, PARAMS)
    assert ours.position().is_empty() and not ours.receive(b"early")
    sent = theirs.update(stroll("b", 0.0, 80), now=40)
    (own,) = ours.update(stroll("a", 20.0, 3), now=22)
    leap = messages.decode(sent[9], KEY)
    leap = messages.encode(leap._replace(odometry=leap.odometry * [30, 1, 1, 1, 1, 30, 1, 1, 1, 1, 1]), KEY)
    answers = [ours.receive(data) for data in (sent[10], sent[10], own, sent[0], sent[19], leap, b"", sent[8][::-1])]
    assert answers == [True] + 7 * [False]
    assert {reason.removeprefix("messages "): count for reason, count in ours.counts.items()} == {
        "from before the device's start": 1,
        "accepted": 1,
        "that came twice": 2,
        "that came too late": 1,
        "from the future": 1,
        "that are implausible": 1,
        "that are not authentic": 2,
    }


def test_more_peers_than_slots_take_turns():
    passers = [stroll(f"p{i}", 2.0 * i, 3, x=4.0 * i) for i in range(40)]
    met = heard("a", [f"p{i}" for i in range(40)], 2.0 * np.arange(40) + 1, -45.0)
    found = dslam.track(merged(stroll("a", 0.0, 160), *passers, met), PARAMS, "peer-to-peer").tracks.filter(user="a")[
        -1
    ]
    assert found["x"][0] == pytest.approx(160, abs=1) and found["var_x"][0] < 1


@pytest.mark.parametrize(("name", "key"), [("a", b"short"), ("a", "text, and long enough"), ("", KEY), (7, KEY)])
def test_a_bad_name_or_key_is_refused(name, key):
    with pytest.raises(dslam.InputError, match=r"key|name"):
        dslam.Device(name, key)


@pytest.mark.parametrize("timed", [False, True])
def test_a_step_from_the_far_future_changes_nothing(timed):
    stray = dslam.Recording(steps={"user": ["a"], "t": [1e6], "length": [15.0], "heading": [2.0]})
    clean, misled = (dslam.Device("a", b"k" * 16, PARAMS, settings=SETTINGS) for _ in range(2))
    for i, piece in enumerate(pieces(stroll("a", 0.0, steps=24), 2)):
        now = 2.0 * i + 2 if timed else None
        assert misled.update(merged(piece, stray) if i == 1 else piece, now=now) == clean.update(piece, now=now)
    assert misled.position().equals(clean.position()) and clean.position()["t"][0] > 10
