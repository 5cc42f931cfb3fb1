"""Starting and stopping a server, and telling its addresses."""

import asyncio
import gc
import io
import ipaddress
import logging
import os
import socket
import sqlite3
import sys
import threading
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import quote

import ifaddr
import segno
import uvicorn

from dslam.errors import InputError
from dslam.server.app import Api
from dslam.server.connections import IDLE_SECONDS, Protocol, listen
from dslam.server.folder import claimed, token, variable
from dslam.server.limits import Limits
from dslam.server.options import keep, resumed
from dslam.server.service import Service

log = logging.getLogger(__name__)


def serve(
    folder: Path,
    address: tuple[str, int],
    tls: tuple[Path | None, Path | None],
    own_clock: bool,
    options: dict[str, Any],
    limits: dict[str, Any],
    guest: Callable[[str, str], None] | None = None,
) -> None:
    """Serve until interrupted. `guest` runs in a thread, with the server's URL and its push token."""
    if sqlite3.sqlite_version_info < (3, 35):  # for RETURNING
        raise InputError(f"the server needs SQLite 3.35 or later, and this Python has {sqlite3.sqlite_version}")
    with claimed(folder), listen(*address) as listener:
        tokens = {role: token(folder, role) for role in ("push", "read")}
        if tokens["push"] == tokens["read"]:
            raise InputError("the push and read tokens are the same, so every phone could see everybody")
        service = _service(folder, own_clock, options, limits)
        api = Api(service, tokens)
        # No access log: a push URL may hold its token.
        config = uvicorn.Config(
            api.app, http=Protocol, ws="none", ssl_certfile=tls[0], ssl_keyfile=tls[1], access_log=False
        )
        config.lifespan = "off"
        config.timeout_graceful_shutdown = 5
        config.timeout_keep_alive = int(IDLE_SECONDS)
        logging.getLogger("uvicorn.error").setLevel(logging.ERROR)
        try:
            config.load()
        except OSError as error:
            raise InputError(f"the certificate or its key cannot be used: {error}", tls[0]) from error
        api.url = _announce(listener, bool(tls[0]), folder, tokens)
        if guest:
            threading.Thread(target=guest, args=(api.url, tokens["push"]), daemon=True).start()
        gc.freeze()
        asyncio.run(_until_one_ends(uvicorn.Server(config).serve([listener]), service.follow(), service.tidy()))


def _service(folder: Path, own_clock: bool, options: dict[str, Any], limits: dict[str, Any]) -> Service:
    """With what the flags leave out as it was at the last start."""
    every = resumed(folder, options | limits | {"clock": "server" if own_clock else "data"})
    limited = {name: every[name] for name in every.keys() & asdict(Limits())}
    options = {name: every[name] for name in every.keys() - limited.keys() - {"clock"}}
    service = Service(folder, own_clock, options, Limits(**limited))
    keep(folder, every)
    return service


async def _until_one_ends(*jobs: Awaitable[None]) -> None:
    done, _ = await asyncio.wait(map(asyncio.ensure_future, jobs), return_when=asyncio.FIRST_COMPLETED)
    done.pop().result()


def _announce(listener: socket.socket, tls: bool, folder: Path, tokens: dict[str, str]) -> str:
    """Tokens go to a terminal only: any other output may be a log."""
    host, port = listener.getsockname()[:2]
    address = ipaddress.ip_address(host)
    shown = sys.stdout.isatty()
    host = _own_address() if address.is_unspecified else f"[{host}]" if address.version == 6 else host
    url = f"{'https' if tls else 'http'}://{host}:{port}"
    push = f"{url}/v1/sensor-logger" + f"?token={quote(tokens['push'], safe='')}" * shown
    print(f"Map:      {url}/" + f"#token={quote(tokens['read'], safe='')}" * shown, f"Push URL: {push}", sep="\n")
    places = (variable(role) if os.environ.get(variable(role)) else folder / f"{role}.token" for role in tokens)
    print("Tokens:   {} to push, {} to read".format(*places))
    segno.make_qr(push, error="l").terminal(code := io.StringIO(), compact=True, border=2)
    print(code.getvalue(), flush=True)
    if address.is_loopback:
        log.info("Only this computer can connect. For phones, add --host 0.0.0.0")
    elif not tls:
        log.warning("Tokens and positions cross the network in the clear: see --certificate and --key")
    return url


def _own_address() -> str:
    """The likeliest for a phone to reach: WiFi networks mostly use 192.168, and containers 172."""
    found = [ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips if isinstance(ip.ip, str)]
    ranks = {"192": 0, "172": 2, "169": 3, "127": 4}
    return min(found, key=lambda ip: ranks.get(ip[:3], 1), default=socket.gethostname())
