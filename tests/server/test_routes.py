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
import sys
import threading

import numpy as np
import pytest

import dslam
from dslam.cli import main
from dslam.schema import MARKED_TRACKS, TABLES
from dslam.server.replay import messages
from tests.server.serving import PUSH, QUICK, READ, ROOT, Server, eventually, jumbled, largest_gap, phones, walk


def test_every_route_but_three_needs_its_own_token(server):
    described = server.ask("GET", "/openapi.json", token=None)[1]["paths"]
    routes = [(m.upper(), path, o["security"]) for path, methods in described.items() for m, o in methods.items()]
    assert {path for _, path, security in routes if not security} == {"/", "/healthz", "/openapi.json"}
    for method, path, security in routes:
        right, other = (PUSH, READ) if security == [{"push": []}] else (READ, PUSH)
        for token in (None, "wrong", "é", other, right[:-1], right + "x"):
            assert server.ask(method, path, {}, token)[0] == (401 if security else 200), (path, token)
        assert server.ask(method, path, {"payload": []} if "logger" in path else {}, right)[0] in (200, 404)
        for bare in (
            server.ask(method, f"{path}?token={right}", {}, None),
            server.ask(method, path, {}, None, Authorization=right),
        ):
            assert (bare[0] == 401) == (security == [{"read": []}])
    assert len(routes) == 10 and PUSH not in server.log.read_text() and READ not in server.log.read_text()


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
    assert status == 400 and "ios-standardised" in answer["error"]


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
    for (user,), wanted in dslam.track(recording, "phones", "dead-reckoning").tracks.group_by("user"):
        eventually(lambda: largest_gap(server.track(user), wanted) < 1e-3)  # noqa: B023
        assert server.positions()[user] == pytest.approx(wanted.row(-1, named=True) | {"placed": 1}, abs=1e-2)


def test_an_id_stays_text_and_erasure_leaves_nothing_of_it(server):
    user = "x'); DROP TABLE messages; --/\"} unusual-name"
    server.push(walk(user, 0, 10))
    server.push(walk("other", 0, 10) | {"bluetooth": [{"user": "other", "t": 1, "peer": user, "rssi": -60}]})
    eventually(lambda: server.track(user).height == server.track("other").height == 11)
    assert "unusual" not in server.get("/metrics") and server.metric("rows_total") >= 23

    def holding():
        return [
            path.name for path in server.folder.rglob("*") if path.is_file() and b"unusual-name" in path.read_bytes()
        ]

    path = "/v1/users/" + "".join(f"%{byte:02x}" for byte in user.encode())
    assert holding() and server.ask("DELETE", path)[0] == 200
    assert (
        user not in server.positions() and server.ask("GET", f"{path}/track")[0] == server.ask("DELETE", path)[0] == 404
    )
    server.push(walk("other", 10, 5))
    eventually(lambda: server.track("other").height == 16)
    assert holding() == [] and user not in server.positions()


def test_an_oversize_request_is_refused_before_it_is_sent(server):
    assert server.ask("POST", "/v1/rows", walk("a", 0, 500), PUSH)[0] == 413
    for framing in b"Content-Length: 1000000000\r\n\r\n", b"Transfer-Encoding: chunked\r\n\r\nffff\r\n" + b" " * 60_000:
        with socket.create_connection(("127.0.0.1", server.port), timeout=120) as connection:
            connection.sendall(f"POST /v1/rows?token={PUSH} HTTP/1.1\r\nHost: x\r\n".encode() + framing)
            assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_second_server_on_the_folder_is_refused(server):
    command = [sys.executable, "-m", "dslam", "serve", "--data", server.folder, "--port", "0"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, cwd=ROOT)
    assert done.returncode == 2 and "in use by another server" in done.stderr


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
    assert set(statuses) == {200, 400} and min(statuses.count(200), statuses.count(400)) > 80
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
