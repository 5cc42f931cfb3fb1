"""The command and its routes, against real servers on loopback."""

import http.client
import json
import os
import random
import re
import shutil
import socket
import ssl
import subprocess
import threading

import numpy as np
import pytest

import dslam
from dslam.cli import main
from dslam.live.public import independent
from dslam.schema import MARKED_TRACKS, TABLES
from dslam.server.demo import _CROWD
from dslam.server.options import resumed
from dslam.server.replay import messages
from tests.server.serving import (
    PUSH,
    QUICK,
    READ,
    ROOT,
    Server,
    eventually,
    holding,
    jumbled,
    largest_gap,
    phones,
    walk,
)


def test_the_description_has_the_types_of_the_routes(server):
    described = server.ask("GET", "/openapi.json", token=None)[1]
    schemas, track = described["components"]["schemas"], described["paths"]["/v1/users/{id}/track"]["get"]
    assert set(re.findall(r'#/components/schemas/(\w+)"', json.dumps(described))) == set(schemas)
    assert [(p["name"], p["in"], p["schema"]["type"]) for p in track["parameters"]] == [
        ("id", "path", "string"),
        ("since", "query", "number"),
    ]
    assert set(schemas["Position"]["properties"]) == set(MARKED_TRACKS.dtypes)
    for name, table in TABLES.items():
        assert (set(schemas[name]["properties"]), set(schemas[name]["required"])) == (
            {*table.dtypes},
            {*table.required},
        )
    status, answer, _ = server.ask("GET", "/v1/users/a/track?since=noon")
    assert status == 400 and "since" in answer["error"]
    status, answer, _ = server.ask("POST", "/v1/sensor-logger?platform=amiga", {"payload": []}, PUSH)
    assert status == 499 and answer == "platform must be one of android, ios, ios-standardised"


def test_replay_gives_the_tracks_and_the_folder_gives_the_rows(server, tmp_path, monkeypatch, capsys):
    recording = dslam.simulate(users=3, area=300, walk_length=20, anchors=6, join_window=5)
    recording.save(tmp_path / "walk")
    monkeypatch.setenv("DSLAM_PUSH_TOKEN", READ)
    assert main(command := ["replay", str(tmp_path / "walk"), "--to", server.url, "--speed", "inf"]) == 2
    assert "401" in capsys.readouterr().err
    monkeypatch.setenv("DSLAM_PUSH_TOKEN", PUSH)
    assert main(command) == 0 and main(command) == 0 and "Sent:     0 new rows" in capsys.readouterr().out
    stored = dslam.load(server.folder).of_users(recording.starts["user"].to_list())
    for name, table in recording.without_labels().tables().items():
        assert getattr(stored, name).sort("*").equals(table.sort("*")), name
    params = independent(dslam.Params.load("phones"))
    for (user,), wanted in dslam.track(recording, params, "dead-reckoning").tracks.group_by("user"):
        eventually(lambda: largest_gap(server.track(user), wanted) < 1e-3)  # noqa: B023
        assert server.positions()[user] == pytest.approx(wanted.row(-1, named=True) | {"placed": 1}, abs=1e-2)


def test_an_id_stays_text_and_erasure_leaves_nothing_of_it(server):
    user = "x'); DROP TABLE messages; --/\"} unusual-name"
    server.push(walk(user, 0, 10))
    server.push(walk("other", 0, 10) | {"bluetooth": [{"user": "other", "t": 1, "peer": user, "rssi": -60}]})
    eventually(lambda: server.track(user).height == server.track("other").height == 11)
    assert "unusual" not in server.get("/metrics") and server.metric("rows_total") >= 23

    path = "/v1/users/" + "".join(f"%{byte:02x}" for byte in user.encode())
    assert holding(server.folder, "unusual") and server.ask("DELETE", path)[0] == 200
    assert holding(server.folder, "unusual") == []
    assert (
        user not in server.positions() and server.ask("GET", f"{path}/track")[0] == server.ask("DELETE", path)[0] == 404
    )
    server.push(walk("other", 10, 5))
    eventually(lambda: server.track("other").height == 16)
    assert holding(server.folder, "unusual") == [] and user not in server.positions()


def test_an_oversize_request_is_refused_before_it_is_sent(server):
    assert server.ask("POST", "/v1/rows", walk("a", 0, 500), PUSH)[0] == 413
    for framing in b"Content-Length: 1000000000\r\n\r\n", b"Transfer-Encoding: chunked\r\n\r\nffff\r\n" + b" " * 60_000:
        with socket.create_connection(("127.0.0.1", server.port), timeout=120) as connection:
            connection.sendall(f"POST /v1/rows?token={PUSH} HTTP/1.1\r\nHost: x\r\n".encode() + framing)
            assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_second_server_on_the_folder_is_refused(server, monkeypatch, capsys):
    monkeypatch.setattr(os, "umask", lambda _: 0)  # which would stay with this process
    assert main(["serve", "--data", str(server.folder), "--port", "-1"]) == 2  # it can listen nowhere
    assert "in use by another server" in capsys.readouterr().err


def test_generated_bodies_never_give_a_5xx_nor_stop_the_tracker(server):
    rng = random.Random(0)
    odd = [None, True, "", "x", "\0", "é" * 300, -1, 0, 127, 1e11, -1e300, 10**19, 10**400, [], [[]], {}, {"a": 1}]

    def spoilt(value):
        if rng.random() < 0.02:
            return rng.choice(odd)
        if isinstance(value, dict):
            return {key: spoilt(part) for key, part in value.items() if rng.random() > 0.01}
        return [spoilt(part) for part in value] if isinstance(value, list) else value

    def row(name):
        cells = {"user": rng.choice("pqr"), "peer": rng.choice("pqr"), "kind": "door", "ap": "w", "beacon": "b"}
        cells |= {"signature": "1 2", "rssi": -60, "pressure": 1000, "t": rng.uniform(0, 20)}
        return {column: cells.get(column, 1) for column in TABLES[name].dtypes}

    def record():
        names = "accelerometer gravity totalacceleration accelerometeruncalibrated location wifi bluetooth orientation"
        keys = ["x", "y", "z", "qx", "qy", "qz", "qw", "latitude", "longitude", "horizontalAccuracy"]
        values = dict.fromkeys(keys, rng.random()) | {"id": "b", "rssi": -60, "bssid": "w", "level": -50}
        return {"name": rng.choice(names.split()), "time": rng.randrange(20 * 10**9), "values": values}

    statuses = []
    for i in range(200):
        push = {"messageId": i, "sessionId": "s", "deviceId": "p", "payload": [record() for _ in range(6)]}
        rows = {name: [row(name), row(name)] for name in rng.sample(list(TABLES), 2)}
        for path, body in ("/v1/sensor-logger", push), ("/v1/rows", rows):
            text = json.dumps(spoilt(body)).encode()
            statuses.append(
                server.ask("POST", path, rng.choice([text] * 17 + [text[:-9], b"\xff", b"[" * 9999]), PUSH)[0]
            )
    assert {200, 400} <= set(statuses) <= {200, 400, 499} and min(statuses.count(200), statuses.count(400)) > 80
    server.push(walk("after", 0, 10))
    eventually(lambda: server.track("after").height == 11)
    assert server.metric("tracker_restarts") == 0 and server.ask("GET", "/v1/map?whole")[0] == 200


def test_kills_at_random_moments_lose_nothing(tmp_path):
    recording, rng = phones("a", "b"), random.Random(1)
    sent = jumbled(list(messages(recording, as_phones=True)), 0)
    with Server(tmp_path / "data", *QUICK) as server:
        client, killer = server.client(), threading.Timer(0, lambda: None)
        killer.start()
        for i, message in enumerate(sent):
            if i == len(sent) // 2:  # so that one kill meets a tracker at work
                killer.join(), eventually(server.positions)
            if i in (5, len(sent) // 2):
                killer.join()
                (killer := threading.Timer(rng.uniform(0, 0.02), server.restart)).start()
            client.send(message)
        killer.join()
        for (user,), wanted in dslam.track(recording, "phones", "dead-reckoning").tracks.group_by("user"):
            eventually(lambda: largest_gap(server.track(user), wanted) < 0.1)  # noqa: B023
    stored = dslam.load(server.folder)
    for name, table in recording.tables().items():
        found, wanted = (t.sort("user", "t").select("t", "x", "y").to_numpy() for t in (getattr(stored, name), table))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-6)
    assert PUSH not in server.printed and READ not in server.printed and "█" in server.printed


@pytest.mark.skipif(not shutil.which("openssl"), reason="the certificate is made with openssl")
def test_tls_and_tokens_that_are_made_and_kept_private(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=x"
    make += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*make.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    env = {name: value for name, value in os.environ.items() if "TOKEN" not in name}
    with Server(tmp_path / "data", *QUICK, "--certificate", certificate, "--key", key, env=env, cwd=ROOT) as server:
        context, token = ssl.create_default_context(cafile=certificate), server.folder / "read.token"
        connection = http.client.HTTPSConnection("127.0.0.1", server.port, context=context, timeout=120)
        connection.request("GET", "/v1/positions", headers={"Authorization": f"Bearer {token.read_text().strip()}"})
        assert connection.getresponse().status == 200 and token.stat().st_mode & 0o77 == 0
        connection.close()
    assert token.read_text().strip() not in server.printed and str(token) in server.printed


def test_the_app_is_told_what_its_user_must_mend(server):
    def push(number, name, token=PUSH, session="s", **headers):
        record = {"name": name, "time": number * 10**9, "values": {"x": 0, "y": 0, "z": 1}}
        body = {"messageId": number, "sessionId": session, "deviceId": "told", "payload": [record]}
        return server.ask("POST", "/v1/sensor-logger", body, token, **headers)[:2]

    status, text = push(0, "accelerometer")
    assert status == 499 and "Gravity" in text and push(1, "accelerometer")[0] == 200
    assert [push(number, "battery", session="next")[0] for number in range(11)] == [200] * 9 + [499, 200]
    assert push(2, "gyroscope", "wrong")[0] == 401
    assert push(2, "gyroscope", "wrong", **{"User-Agent": "okhttp/4.9.2"}) == (
        499,
        "this needs the push token, or a user's own",
    )


def test_a_restart_keeps_the_plan_or_says_what_differs(tmp_path):
    for name in "old", "new":
        dslam.simulate_plan(area=300 if name == "old" else 600).save(tmp_path / name)
    with Server(tmp_path / "data", "--plan", tmp_path / "old", "--params", "testbed") as server:
        drawn = server.get("/v1/map?whole")["plan"]
        server.flags = ()
        server.restart()
        assert drawn and server.get("/v1/map?whole")["plan"] == drawn and "--params testbed" in server.log.read_text()
        server.flags = "--plan", tmp_path / "new"
        server.restart()
        assert server.get("/v1/map?whole")["plan"] != drawn and "--plan differs" in server.log.read_text()
    shutil.rmtree(tmp_path / "new")
    with pytest.raises(dslam.InputError, match="new is gone"):
        resumed(tmp_path / "data", {})


def test_the_demo_goes_on_where_it_was(tmp_path):
    def steps():
        return dslam.load(server.folder).steps.sort("user", "t")["user", "length"]

    with Server(tmp_path / "data", "--demo") as server:
        eventually(lambda: server.metric("rows_total") > 60 and steps().height > 5)
        server.restart()
        before = steps().height
        eventually(lambda: steps().height > before + 5)
    walked = dslam.simulate(**_CROWD).steps.sort("t")
    for (user,), own in steps().group_by("user"):
        assert own.equals(walked.filter(user=user)["user", "length"].head(own.height))


def test_an_old_sqlite_is_refused_at_the_start(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 34, 1))
    assert main(["serve", "--data", str(tmp_path / "data")]) == 2 and "SQLite 3.35" in capsys.readouterr().err
