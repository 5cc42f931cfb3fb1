"""The routes."""

import asyncio
import inspect
import logging
import math
import sqlite3
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Any, NotRequired, TypedDict
from urllib.parse import urlsplit

import msgspec
import orjson
import segno
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from dslam.errors import InputError
from dslam.files.text import plain_text
from dslam.plots.page import page
from dslam.server.access import OWN, Access
from dslam.server.bodies import PLATFORMS, Delivery, Push, check_owner, checked_text, read_push, read_rows, rows_type
from dslam.server.limits import SHOWN, Refusal
from dslam.server.openapi import Operation, describe
from dslam.server.service import Service
from dslam.server.tracks import COLUMNS, Position

log = logging.getLogger(__name__)

_BODIES_AT_ONCE = 8  # of the largest size: what the push token's requests together may hold in memory
_BODY_SECONDS = 30.0
_SMALL_BODY = 200_000  # bytes; a larger one is read in a thread, so that the others need not wait
_TRAIL_ROWS = 20_000
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}
_APP_AGENTS = ("okhttp", "CFNetwork")  # how the HTTP libraries of Android's and iOS's apps name themselves

Platform = Annotated[str, msgspec.Meta(extra_json_schema={"enum": PLATFORMS})]


class Taken(TypedDict):
    rows: int  # that were new
    skipped: dict[str, int]
    position: NotRequired[Position | None]  # for a user's own token


class Track(TypedDict):
    user: str
    track: list[Position]


class Positions(TypedDict):
    positions: list[Position]


class Token(TypedDict):
    token: str
    urls: dict[str, str]  # of the user's page, and for their pushes
    codes: dict[str, str]  # QR codes of those, as data URIs


class Api:
    def __init__(self, service: Service, tokens: Mapping[str, str]) -> None:
        self.service = service
        self.inbox = service.inbox
        self.limits = service.limits
        self.access = Access(tokens, self.inbox.names, self.limits)
        self.url = ""  # as it was announced
        self.operations = [
            Operation("POST", "/v1/sensor-logger", ("push", OWN), self.sensor_logger, Push),
            Operation("POST", "/v1/rows", ("push", OWN), self.rows, rows_type()),
            Operation("GET", "/v1/positions", ("read", OWN), self.positions),
            Operation("GET", "/v1/users/{id:path}/track", ("read", OWN), self.track),
            Operation("POST", "/v1/users/{id:path}/token", ("read",), self.token),
            Operation("DELETE", "/v1/users/{id:path}", ("read", OWN), self.erase),
            Operation("GET", "/v1/map", ("read", OWN), self.map),
            Operation("GET", "/metrics", ("read",), self.metrics),
            Operation("GET", "/healthz", (), self.health),
            Operation("GET", "/openapi.json", (), self.description),
            Operation("GET", "/", (), self.page),
        ]
        self.app = Starlette(routes=[Route(o.path, self._guarded(o), methods=[o.method]) for o in self.operations])
        self._held: dict[str | None, int] = {}  # bytes of bodies, by the owner of their token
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
                with self.access.granted(request, operation.roles) as sender:
                    request.state.owner, request.state.token = sender
                    answer = await operation.answer(request, **_arguments(request, keywords))
                response = answer if isinstance(answer, Response) else _json(answer)
            except Refusal as refusal:
                response = _refused(request, refusal)
            except InputError as error:
                response = _refused(request, Refusal(400, str(error)))
            except (sqlite3.Error, OSError) as error:
                log.error("The store cannot be used: %s", error)
                response = _refused(request, Refusal(503, f"the store cannot be used: {error}", 10))
            self._requests.labels(operation.answer.__name__, response.status_code).inc()
            response.headers.update(_HEADERS)
            return response

        return endpoint

    async def sensor_logger(self, request: Request, *, user: str | None = None, platform: Platform = "") -> Taken:
        """Take a push of the Sensor Logger app. 200 means that its rows are on disk."""
        check_owner(owner := request.state.owner, *[plain_text(user)] if user is not None else [])
        delivery, taken = await self._take(request, read_push, owner or user, platform, self.inbox.platform)
        for name in delivery.tables:
            if complaint := self.inbox.phone(self.inbox.names.key(name)).complaint(delivery):
                raise Refusal(SHOWN, complaint, headers={"Rows": str(taken["rows"])})
        return taken

    async def rows(self, request: Request) -> Taken:
        """Take rows of any input tables, all on one clock. 200 means that they are on disk."""
        return (await self._take(request, read_rows, request.state.owner))[1]

    async def _take(self, request: Request, read: Callable[..., Delivery], *options: Any) -> tuple[Delivery, Taken]:
        began = time.perf_counter()
        most, owner = self.limits.max_body, request.state.owner
        body = bytearray()
        too_large = Refusal(413, f"the body is over the limit of {most:,} bytes")
        if int(request.headers.get("content-length", 0)) > most:
            raise too_large
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for part in request.stream():
                    body += part
                    self._held[owner] = self._held.get(owner, 0) + len(part)
                    self.access.charge(owner, len(part))
                    if len(body) > most:
                        raise too_large
                    if self._held[owner] > (1 if owner else _BODIES_AT_ONCE) * most:
                        raise Refusal(503, "too many requests at once", 1)
            self.inbox.check_backlog(now := time.time())
            given = body, self.limits.max_rows, *options
            delivery = read(*given) if len(body) < _SMALL_BODY else await asyncio.to_thread(read, *given)
            self.access.charge_for_peers(owner, delivery.tables)
            delivery.token = request.state.token
            stored = await self.inbox.take(delivery, now)
        except (TimeoutError, ClientDisconnect):
            raise Refusal(408, "the body did not come in time") from None
        finally:
            self._held[owner] = self._held.get(owner, 0) - len(body)
        self._rows.inc(stored)
        self._delay.observe(time.perf_counter() - began)
        taken: Taken = {"rows": stored, "skipped": +delivery.skipped}
        if owner:
            taken["position"] = next(iter(self.service.positions(owner)), None)
        return delivery, taken

    async def positions(self, request: Request) -> Positions:
        """Everybody's latest position; with a user's own token, theirs alone."""
        return {"positions": self.service.positions(request.state.owner)}

    async def track(self, request: Request, *, id: str, since: float = -math.inf) -> Track:
        """One user's track."""
        user = self._known(request, id)
        track = await self.service.track(user, since)
        self.access.charge(request.state.owner, 200 * len(track))
        return {"user": user, "track": track}

    async def token(self, request: Request, *, id: str, base: str = "") -> Token:
        """Make a token that pushes, reads and erases this user alone, and revoke their last.

        `base` is the server's address as phones see it.
        """
        base = base.rstrip("/") if urlsplit(base).hostname not in (None, "localhost", "127.0.0.1", "::1") else self.url
        if len(base) > 500:
            raise InputError("base is too long for a QR code")
        token = await self.inbox.between_commits(self.inbox.names.new_token, checked_text(id, "the id"), time.time())
        urls = {"page": f"{base}/#token={token}", "push": f"{base}/v1/sensor-logger?token={token}"}
        codes = {name: segno.make_qr(url).svg_data_uri(light="white", omitsize=True) for name, url in urls.items()}
        return {"token": token, "urls": urls, "codes": codes}

    async def erase(self, request: Request, *, id: str) -> dict[str, str]:
        """Erase a user's id, token, rows and track, others' readings of them, and the checkpoints."""
        await self.service.eraser.erase(user := self._known(request, id))
        return {"erased": user}

    def _known(self, request: Request, given: str) -> str:
        check_owner(request.state.owner, user := plain_text(given))
        if not self.inbox.names.key(user):
            raise Refusal(404, "there is no such user")
        return user

    async def map(self, request: Request, *, whole: str | None = None) -> dict[str, Any]:
        """What the live map draws. Its form may change."""
        service, names, now, owner = self.service, self.inbox.names, time.time(), request.state.owner
        news = service.news
        keys = {names.key(owner)} if owner else {*self.inbox.phones, *news["notes"]}
        notes = {key: self.inbox.phones[key].notes(now) if key in self.inbox.phones else [] for key in keys}
        notes |= {key: [*notes[key], note] for key, note in news["notes"].items() if key in notes}
        met = [] if owner else [pair for pair in ([*map(names.id, pair)] for pair in news["encounters"]) if all(pair)]
        scene = {"positions": service.positions(owner), "notes": dict(service.named(notes.items())), "owner": owner}
        scene |= {"anchors": [] if owner else news["anchors"], "encounters": met, "clock": now}
        if not self.inbox.own_clock:  # that of the data stands still while nothing comes, and the page's must not
            heard = max((phone.heard for phone in self.inbox.phones.values()), default=service.started)
            scene["clock"] = (news.get("clock") or 0) + now - heard
        if whole is not None:
            tracks = [] if owner else service.named(service.tracks.latest(_TRAIL_ROWS))
            scene |= {"plan": service.plan, "columns": COLUMNS, "tracks": tracks}
        return scene | {"starting": "seq" not in news, "silence": now - service.news_time}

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
        """The live map. It asks for the read token, or a user's own."""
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


def _refused(request: Request, refusal: Refusal) -> Response:
    """The app shows its user no other status than 499."""
    is_app = any(agent in request.headers.get("user-agent", "") for agent in _APP_AGENTS)
    if refusal.status == SHOWN or (is_app and request.url.path == "/v1/sensor-logger"):
        return PlainTextResponse(str(refusal), SHOWN, refusal.headers)
    return _json({"error": str(refusal)}, refusal.status, refusal.headers)


def _json(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(orjson.dumps(content), status, headers, "application/json")
