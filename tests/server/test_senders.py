"""One sender cannot hurt another."""

import asyncio
import random
import socket
from contextlib import closing

import numpy as np
import polars as pl
import pytest
import uvicorn
from hypothesis import given, settings
from hypothesis import strategies as st
from starlette.applications import Starlette

import dslam
from dslam.errors import InputError
from dslam.geo import to_geographic
from dslam.schema import LABELS, RAW_SENSORS, TABLES
from dslam.server import connections
from dslam.server.bodies import checked_text
from dslam.server.limits import Limits, Refusal
from dslam.server.service import Service
from tests.server.serving import Bench, largest_gap, walk

UTM = 5_470_000.0


@pytest.mark.parametrize(("odd", "own"), [(UTM, 0.0), (0.0, UTM), (-1e8, UTM)])
def test_a_start_far_away_costs_nobody_their_digits(tmp_path, odd, own):
    bench = Bench(tmp_path, method="joint")
    bench.feed({name: [row | {"t": row["t"] - 9} for row in rows] for name, rows in walk("odd", 0, 9, odd).items()}, 0)
    bench.feed(walk("anna", 0, 40, own), 9)
    recording = dslam.load(tmp_path)
    wanted = dslam.track(recording.of_users("anna"), "phones", "dead-reckoning").tracks
    assert largest_gap(bench.track("anna"), wanted) < 0.6 and np.diff(bench.track("anna")["x"]).std() < 0.02
    assert largest_gap(dslam.track(recording, "phones", "dead-reckoning").tracks.filter(user="anna"), wanted) < 0.05
    assert bench.position("odd")["x"] - odd == pytest.approx(6.3, rel=0.1)


def test_a_visitors_origin_moves_nobody_else(tmp_path):
    home = 49.4, 11.1
    site = dslam.Site(origin=home, anchors=TABLES["anchors"].conform({"kind": ["door"], "x": [0.0], "y": [9.0]}))
    site.save(tmp_path / "site")
    bench = Bench(tmp_path, method="locate", options={"site": str(tmp_path / "site")})
    bench.inbox.origin = home
    away = dict(zip(("lat", "lon"), map(float, to_geographic(700, 0, home)), strict=True))
    for body in walk("anna", 0, 5), walk("visitor", 0, 5, -690.0) | {"origin": away}, walk("ben", 0, 5):
        bench.send(body, 0)
    bench.follower.step(0)
    assert [bench.track(user)["x"][0] for user in ("anna", "visitor", "ben")] == pytest.approx([0, 10, 0], abs=0.01)


def test_what_a_method_cannot_hold_is_refused_with_its_limit(tmp_path):
    inbox = Service(tmp_path, False, {"max_anchors": 100}, Limits()).inbox
    bench = Bench(tmp_path)
    bench.inbox = inbox
    doors = [{"kind": "door", "x": i, "y": 0} for i in range(120)]
    assert bench.send({"anchors": doors[:60]}, 0) == 60
    with pytest.raises(Refusal, match="100 known anchors"):
        bench.send({"anchors": doors[60:]}, 0)
    crowd = [walk(str(i), 0, 1)["steps"][0] for i in range(513)]
    with pytest.raises(Refusal, match="512 users") as refusal:
        bench.send({"steps": crowd}, 0)
    assert refusal.value.status == 429 and bench.send({"steps": crowd[:512]}, 0) == 512
    assert bench.send(walk("an hour later in the replay", 3600, 1), 0) == 1


def test_bursts_and_too_many_known_anchors_do_not_grow_a_public_tracker():
    t = 1 + np.arange(2000) / 1e4
    rows = {"user": ["odd"] * 2000, "t": t}
    tracker = dslam.Tracker("testbed", "dynamicslam", public=True, max_anchors=20)
    tracker.update(dslam.Recording(anchors={"kind": ["door"] * 2000, "x": t * 1e4, "y": t}))
    steps = rows | {"length": 0 * t, "heading": t}
    tracker.update(dslam.Recording(steps=steps, sightings=rows | {"kind": [f"kind {i}" for i in range(2000)]}))
    run = tracker.result().run
    assert [run["used"][name] for name in ("known anchors", "steps", "sightings")] == [20, 256, 4]
    assert run["skipped"]["sightings beyond one user's share"] == 1996


@pytest.mark.parametrize("answered", [False, True])
def test_a_claim_to_stand_beside_somebody_counts_only_if_they_agree(tmp_path, answered):
    bench = Bench(tmp_path, method="joint")
    token = asyncio.run(bench.inbox.between_commits(bench.inbox.names.new_token, "spy", 0))
    bench.send(
        walk("anna", 0, 20, 500.0) | {"bluetooth": [{"user": "anna", "t": 1, "peer": "spy", "rssi": -99}] * answered}, 0
    )
    claims = [{"user": "spy", "t": t, "peer": "anna", "distance": 1 + t / 100} for t in range(2, 20)]
    bench.send({"steps": walk("spy", 0, 20)["steps"], "ranges": claims}, 0, token)
    bench.follower.step(0)
    assert bench.follower.tracker.result().run["used"]["ranges encounters"] == 10 * answered - answered


@pytest.mark.parametrize("has_token", [False, True])
def test_readings_are_remembered_for_later_claims_only_where_somebody_has_a_token(tmp_path, has_token):
    bench = Bench(tmp_path)
    if has_token:
        asyncio.run(bench.inbox.between_commits(bench.inbox.names.new_token, "ben", 0))
    bench.feed(walk("anna", 0, 5) | {"bluetooth": [{"user": "anna", "t": 1, "peer": "ben", "rssi": -70}]}, 0)
    anna, ben = map(bench.inbox.names.key, ("anna", "ben"))
    claims = pl.DataFrame({"user": ben, "peer": anna, "t": [30.0, 90.0]})
    assert bench.follower.answers.answered({"ranges": claims}, [ben], 30)["ranges"]["t"].to_list() == [30] * has_token


def odd_rows(rng):
    """Any tables of one user, with values from all over what is allowed, and a walk whose fixes turn it round."""
    sizes = [0, 1e-30, 1e-3, 1, 15, 1e4, 1e6, 1e8]
    values = {"user": ["odd"], "peer": ["odd", "nobody"], "kind": ["door", "gate"], "signature": [None, "1e8 0"]}
    values |= {"ap": "ab", "beacon": "ab", "t": [rng.uniform(-3, 30) for _ in range(5)] + [-1e11, 1e11]}
    far = rng.choice([300, 2e4, 1e6, 9e7])
    for name in rng.sample([name for name in TABLES if "user" in TABLES[name].dtypes and name not in LABELS], 8):
        row = {column: rng.choice(values.get(column, sizes)) for column in TABLES[name].dtypes}
        row |= {"x": far} if TABLES[name].points else {}
        burst = 1 if name in RAW_SENSORS else rng.choice([1, 300])
        yield {name: [row | {"t": row["t"] + i / 1e4} for i in range(burst)]}
    yield walk("odd", 0, 30, far) | {
        "fixes": [{"user": "odd", "t": t, "x": far + 0.4 * t, "y": 0.02 * t * t, "sigma": 0.3} for t in range(30)]
    }


def test_whatever_one_sender_pushes_somebody_whom_they_never_meet_keeps_their_track(tmp_path):
    def annas(seed):
        (folder := tmp_path / str(seed)).mkdir()
        bench, rng = Bench(folder, method="joint", options={"trails": "none"}), random.Random(seed)
        bodies = [walk("anna", 0, 30), *([] if seed is None else odd_rows(rng))]
        for body in rng.sample(bodies, len(bodies)):
            try:
                bench.send(body, 0)
            except InputError:
                continue
        bench.follower.step(0), bench.follower.step(1)
        return bench.track("anna")

    alone = annas(None)
    for seed in range(12):
        found = annas(seed)
        assert largest_gap(found, alone) < 0.05 and np.allclose(found["var_x"], alone["var_x"], rtol=0.02), seed


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.text(" \u00a0\u2028\ufeffe\u0301é#=\"',;NA0\\", min_size=1, max_size=5), min_size=1, max_size=8))
def test_the_server_and_the_readers_agree_on_which_ids_are_the_same(tmp_path_factory, texts):
    ids = set()
    for text in ["anna", "anna ", *texts]:
        try:
            ids.add(checked_text(text, "user"))
        except InputError:
            continue
    folder = tmp_path_factory.mktemp("ids") / "recording"
    dslam.Recording(steps=pl.DataFrame([walk(user, 0, 1)["steps"][0] for user in sorted(ids)])).save(folder)
    assert dslam.load(folder).steps["user"].sort().to_list() == sorted(ids) and "anna " not in ids


@pytest.mark.parametrize("sent", [b"", b"GET / HTTP/1.1\r\nHo", b"GET / HTTP/1.1\r\nHost: x\r\n\r\nGET"])
def test_silent_and_half_sent_connections_time_out(monkeypatch, sent):
    async def run(listener):
        server = uvicorn.Server(uvicorn.Config(Starlette(), http=connections.Protocol, lifespan="off", log_config=None))
        serving = asyncio.create_task(server.serve([listener]))
        reader, writer = await asyncio.open_connection(*listener.getsockname())
        writer.write(sent)
        try:
            return await asyncio.wait_for(reader.read(), 60)
        finally:
            server.should_exit = True
            await serving

    monkeypatch.setattr(connections, "IDLE_SECONDS", 0.2)
    assert asyncio.run(run(connections.listen("127.0.0.1", 0)))[:12] == b"HTTP/1.1 404" * (b"Host" in sent)


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
def test_an_ipv6_socket_takes_ipv4_too():
    with closing(connections.listen("::ffff:127.0.0.1", 0)) as listener:
        socket.create_connection(("127.0.0.1", listener.getsockname()[1])).close()
        assert listener.accept()[1][0] == "::ffff:127.0.0.1"


def test_known_anchors_stay_where_they_are_beside_a_start_far_away():
    rows = {name: pl.DataFrame(walk("a", 0, 9, UTM)[name] + walk("b", 0, 9)[name]) for name in ("starts", "steps")}
    tracker = dslam.Tracker("phones", "joint", public=True)
    tracker.update(dslam.Recording(**rows, anchors={"kind": ["door"], "x": [3.21], "y": [0.0]}))
    assert tracker.result().anchors["x"].to_list() == pytest.approx([3.21], abs=0.01)


def test_a_start_in_the_future_is_refused(tmp_path):
    with pytest.raises(Refusal, match="ahead of time"):
        Bench(tmp_path, own_clock=True).send(walk("a", 1, 2) | {"starts": [{"user": "a", "t": 1e9, "x": 0, "y": 0}]}, 3)
