"""Every route with every kind of token."""

import itertools
import re

import pytest

from tests.server.serving import PUSH, READ, eventually, holding, walk

APP = {"messageId": 0, "sessionId": "s", "deviceId": "any", "payload": []}
KINDS = ("none", "wrong", "revoked", "push", "read", "own", "another's")
ROUTES = {  # about the user whose token is `own`: a body, and the status for each kind
    "POST /v1/sensor-logger?user={id}": (APP, "401 401 401 200 401 200 403"),
    "POST /v1/rows": ("rows", "401 401 401 200 401 200 403"),
    "GET /v1/positions": (None, "401 401 401 401 200 200 200"),
    "GET /v1/users/{id}/track": (None, "401 401 401 401 200 200 403"),
    "POST /v1/users/{id}/token": (None, "401 401 401 401 200 403 403"),
    "DELETE /v1/users/{id}": (None, "401 401 401 401 200 200 403"),
    "GET /v1/map": (None, "401 401 401 401 200 200 200"),
    "GET /metrics": (None, "401 401 401 401 200 403 403"),
    "GET /healthz": (None, "200 " * 7),
    "GET /openapi.json": (None, "200 " * 7),
    "GET /": (None, "200 " * 7),
}
numbers = itertools.count()


def token_of(server, user):
    status, answer, _ = server.ask("POST", f"/v1/users/{user}/token")
    assert status == 200
    return answer["token"]


def test_the_table_has_every_route(server):
    described = server.ask("GET", "/openapi.json", token=None)[1]["paths"]
    listed = {f"{method.upper()} {path}" for path in described for method in described[path]}
    assert listed == {route.partition("?")[0] for route in ROUTES}


@pytest.mark.parametrize("route", ROUTES)
def test_each_kind_of_token_gets_its_status(server, route):
    (method, path), (body, statuses) = route.split(), ROUTES[route]
    tokens = {"none": None, "wrong": f"{READ}é", "push": PUSH, "read": READ, "another's": token_of(server, "b")}
    for kind, status in zip(KINDS, map(int, statuses.split()), strict=True):
        user = f"user-{next(numbers)}"
        if kind == "revoked":
            tokens["revoked"] = token_of(server, user)
        if kind in ("revoked", "own") or "/users/" in path:  # with which the user exists
            tokens["own"] = token_of(server, user)
        token = tokens[kind]
        sent, where = walk(user, 0, 2) if body == "rows" else body, path.format(id=user)
        if token and status == 200 and "/v1/" in path:  # only a push may have its token in the address
            bare = server.ask(method, f"{where}{'&' if '?' in where else '?'}token={token}", sent, None)
            assert bare[0] == (200 if body else 401), kind
        assert server.ask(method, where, sent, token)[0] == status, kind
    assert not re.search("|".join(filter(None, tokens.values())), server.log.read_text())


def test_a_user_sees_their_own_position_and_nothing_of_anybody_else(server):
    token = token_of(server, "anna")
    server.push(walk("secret", 0, 4, x=9.0) | {"bluetooth": [{"user": "secret", "t": 1, "peer": "anna", "rssi": -50}]})
    unnamed = {
        name: [{k: v for k, v in row.items() if k != "user"} for row in rows] for name, rows in walk("", 0, 4).items()
    }
    assert server.ask("POST", "/v1/rows", unnamed, token)[1] == {"rows": 5, "skipped": {}, "position": None}
    eventually(lambda: server.positions().get("anna", {}).get("t") == 3.5 and "secret" in server.positions())
    assert server.ask("POST", "/v1/sensor-logger", APP, token)[1]["position"] == server.positions()["anna"]
    assert "position" not in server.push(walk("secret", 4, 1)) and "any" not in server.get("/v1/map")["notes"]
    for path in "/v1/positions", "/v1/map?whole", "/v1/users/anna/track":
        answer = str(server.ask("GET", path, token=token)[1])
        assert "anna" in answer and "secret" not in answer
    assert server.ask("GET", "/v1/users/nobody/track", token=token)[0] == 403  # as for one who exists
    assert holding(server.folder, token) == []
    server.restart()
    assert server.ask("DELETE", "/v1/users/anna", token=token)[0] == 200
    assert server.ask("GET", "/v1/positions", token=token)[0] == 401


@pytest.mark.parametrize(
    "rows",
    [
        {"anchors": [{"kind": "door", "x": 0, "y": 0}]},
        {"true_anchors": [{"kind": "door", "x": 0, "y": 0}]},
        {"origin": {"lat": 49, "lon": 11}},
        {"fixes": [{"user": "other", "t": 1, "x": 0, "y": 0, "sigma": 1}]},
    ],
)
def test_a_user_cannot_send_what_is_the_operators(server, rows):
    before = server.metric("rows_total")
    assert server.ask("POST", "/v1/rows", walk("carl", 0, 2) | rows, token_of(server, "carl"))[0] == 403
    assert server.metric("rows_total") == before


def test_a_user_who_floods_the_server_is_refused_alone(server):
    greedy, other = token_of(server, "greedy"), token_of(server, "other")
    statuses = (server.ask("POST", "/v1/rows", " " * 49_000, greedy)[0] for _ in range(20_000))
    assert next(status for status in statuses if status != 400) == 429
    assert server.ask("POST", "/v1/rows", walk("other", 0, 1), other)[0] == 200
