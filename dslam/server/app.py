"""The routes, who may use them, and their OpenAPI description."""

import asyncio
import hmac
import inspect
import logging
import math
import sqlite3
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Any, TypedDict

import msgspec
import orjson
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from dslam.errors import InputError
from dslam.plots.page import page
from dslam.server.bodies import PLATFORMS, Delivery, Push, read_push, read_rows, rows_type
from dslam.server.limits import Refusal
from dslam.server.openapi import Operation, describe
from dslam.server.service import Service
from dslam.server.tracks import COLUMNS, Position

log = logging.getLogger(__name__)

_BODIES_AT_ONCE = 8  # of the largest size: what all requests together may hold in memory
_BODY_SECONDS = 30.0
_SMALL_BODY = 200_000  # bytes; a larger one is read in a thread, so that the others need not wait
_TRAIL_ROWS = 20_000
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}

Platform = Annotated[str, msgspec.Meta(extra_json_schema={"enum": PLATFORMS})]


class Taken(TypedDict):
    rows: int  # that were new
    skipped: dict[str, int]


class Track(TypedDict):
    user: str
    track: list[Position]


class Positions(TypedDict):
    positions: list[Position]


class Api:
    def __init__(self, service: Service, tokens: Mapping[str, str]) -> None:
        self.service = service
        self.inbox = service.inbox
        self.limits = service.limits
        self.tokens = tokens
        self.operations = [
            Operation("POST", "/v1/sensor-logger", "push", self.sensor_logger, Push),
            Operation("POST", "/v1/rows", "push", self.rows, rows_type()),
            Operation("GET", "/v1/positions", "read", self.positions),
            Operation("GET", "/v1/users/{id:path}/track", "read", self.track),
            Operation("DELETE", "/v1/users/{id:path}", "read", self.erase),
            Operation("GET", "/v1/map", "read", self.map),
            Operation("GET", "/metrics", "read", self.metrics),
            Operation("GET", "/healthz", None, self.health),
            Operation("GET", "/openapi.json", None, self.description),
            Operation("GET", "/", None, self.page),
        ]
        self.app = Starlette(routes=[Route(o.path, self._guarded(o), methods=[o.method]) for o in self.operations])
        self._held = 0
        self._registry = CollectorRegistry()
        where: dict[str, Any] = {"namespace": "dslam", "registry": self._registry}
        self._requests = Counter("requests", "Requests that were answered", ["route", "status"], **where)
        self._rows = Counter("rows", "New rows that were acknowledged", **where)
        self._delay = Histogram("acknowledgement_seconds", "From a push to its 200", **where)
        for name, meaning, value in (
            ("users", "Users heard within five minutes", lambda: len(self.inbox.phones)),
            ("backlog_rows", "Rows that wait for the tracker", lambda: self.inbox.seq - self.inbox.tracked),
            ("tracker_silence_seconds", "Since the tracker last reported", lambda: time.time() - service.news_time),
            ("tracker_restarts", "How often the tracker has died", lambda: service.restarts),
            ("compiled_ahead", "1 once room for more users is compiled", lambda: service.news.get("rehearsed", 0)),
            ("failed_updates", "Since the tracker started", lambda: service.news["failures"]),
        ):
            Gauge(name, meaning, **where).set_function(value)

    def _guarded(self, operation: Operation) -> Callable[[Request], Awaitable[Response]]:
        keywords = operation.keywords

        async def endpoint(request: Request) -> Response:
            try:
                self._check_token(request, operation.role)
                answer = await operation.answer(request, **_arguments(request, keywords))
                response = answer if isinstance(answer, Response) else _json(answer)
            except Refusal as refusal:
                response = _json({"error": str(refusal)}, refusal.status, refusal.headers)
            except InputError as error:
                response = _json({"error": str(error)}, 400)
            except (sqlite3.Error, OSError) as error:
                log.error("The store cannot be used: %s", error)
                response = _json({"error": f"the store cannot be used: {error}"}, 503, {"Retry-After": "10"})
            self._requests.labels(operation.answer.__name__, response.status_code).inc()
            response.headers.update(_HEADERS)
            return response

        return endpoint

    def _check_token(self, request: Request, role: str | None) -> None:
        header = request.headers.get("authorization", "")
        given = [header[7:].strip()] if header[:7].lower() == "bearer " else []
        given += [header, request.query_params.get("token", "")] if role == "push" else []
        if role and not any(hmac.compare_digest(text.encode(), self.tokens[role].encode()) for text in given):
            refusal = Refusal(401, f"this needs the {role} token")
            refusal.headers["WWW-Authenticate"] = "Bearer"
            raise refusal

    async def sensor_logger(self, request: Request, *, user: str | None = None, platform: Platform = "") -> Taken:
        """Take a push of the Sensor Logger app. 200 means that its rows are on disk."""
        return await self._take(request, read_push, user, platform, self.inbox.platform)

    async def rows(self, request: Request) -> Taken:
        """Take rows of any input tables, all on one clock. 200 means that they are on disk."""
        return await self._take(request, read_rows)

    async def _take(self, request: Request, read: Callable[..., Delivery], *options: Any) -> Taken:
        began = time.perf_counter()
        most = self.limits.max_body
        body = bytearray()
        too_large = Refusal(413, f"the body is over the limit of {most:,} bytes")
        if int(request.headers.get("content-length", 0)) > most:
            raise too_large
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for part in request.stream():
                    body += part
                    self._held += len(part)
                    if len(body) > most:
                        raise too_large
                    if self._held > _BODIES_AT_ONCE * most:
                        raise Refusal(503, "too many requests at once", 1)
            self.inbox.check_backlog(now := time.time())
            given = body, self.limits.max_rows, *options
            delivery = read(*given) if len(body) < _SMALL_BODY else await asyncio.to_thread(read, *given)
            stored = await self.inbox.take(delivery, now)
        except (TimeoutError, ClientDisconnect):
            raise Refusal(408, "the body did not come in time") from None
        finally:
            self._held -= len(body)
        self._rows.inc(stored)
        self._delay.observe(time.perf_counter() - began)
        return {"rows": stored, "skipped": +delivery.skipped}

    async def positions(self, request: Request) -> Positions:
        """Everybody's latest position."""
        return {"positions": self.service.news["positions"]}

    async def track(self, request: Request, *, id: str, since: float = -math.inf) -> Track:
        """One user's track."""
        return {"user": id, "track": await self.service.track(self._known(id), since)}

    async def erase(self, request: Request, *, id: str) -> dict[str, str]:
        """Erase a user's rows and track, others' readings of them, and the checkpoints."""
        await self.service.erase(self._known(id))
        return {"erased": id}

    def _known(self, user: str) -> str:
        if not self.inbox.knows(user):
            raise Refusal(404, "there is no such user")
        return user

    async def map(self, request: Request, *, whole: str | None = None) -> dict[str, Any]:
        """What the live map draws. Its form may change."""
        news = self.service.news
        now = time.time()
        notes = {user: phone.notes(now) for user, phone in self.inbox.phones.items()}
        notes |= {user: [*notes.get(user, []), note] for user, note in news["notes"].items()}
        scene = {name: news.get(name) for name in ("clock", "positions", "anchors", "encounters")} | {"notes": notes}
        if whole is not None:
            scene |= {"plan": news.get("plan"), "columns": COLUMNS, "tracks": self.service.tracks.latest(_TRAIL_ROWS)}
        return scene | {"starting": "seq" not in news, "silence": now - self.service.news_time}

    async def metrics(self, request: Request) -> Response:
        """Counts and delays as Prometheus text. They name no user."""
        return Response(generate_latest(self._registry), media_type=CONTENT_TYPE_LATEST)

    async def health(self, request: Request) -> dict[str, str]:
        """200 while the server takes rows."""
        if self.inbox.failed > time.time() - 10:
            raise Refusal(503, "the last rows could not be stored", 10)
        self.inbox.check_backlog(time.time())
        return {"status": "ok"}

    async def description(self, request: Request) -> dict[str, Any]:
        """This description."""
        return describe(self.operations)

    async def page(self, request: Request) -> Response:
        """The live map. It asks for the read token."""
        return HTMLResponse(page(None))


def _arguments(request: Request, keywords: list[inspect.Parameter]) -> dict[str, Any]:
    given = {**request.query_params, **request.path_params}
    arguments = {}
    for keyword in keywords:
        try:
            if keyword.name in given:
                arguments[keyword.name] = msgspec.convert(given[keyword.name], keyword.annotation, strict=False)
        except msgspec.ValidationError as error:
            raise InputError(f"{keyword.name} cannot be {given[keyword.name]!r:.40}: {error}") from None
    return arguments


def _json(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(orjson.dumps(content), status, headers, "application/json")
