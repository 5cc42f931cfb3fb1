"""Starting and stopping a server, and telling its addresses."""

import asyncio
import gc
import io
import ipaddress
import logging
import os
import secrets
import socket
import sqlite3
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import quote

import ifaddr
import segno
import uvicorn

from dslam.errors import InputError
from dslam.files.atomic import lock, write_file
from dslam.files.store import STORE
from dslam.server.app import Api
from dslam.server.connections import IDLE_SECONDS, Protocol, listen
from dslam.server.limits import Limits
from dslam.server.options import keep, resumed
from dslam.server.service import Service

log = logging.getLogger(__name__)

_LOCK = "server.lock"
_VARIABLES = {"push": "DSLAM_PUSH_TOKEN", "read": "DSLAM_READ_TOKEN"}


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
    with _claimed(folder), listen(*address) as listener:
        tokens = {role: _token(folder, role) for role in _VARIABLES}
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


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Only its owner reads the folder, and only one server uses it."""
    os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if (names := {path.name for path in folder.iterdir()}) & {"checkpoints"} and not names & {STORE, _LOCK}:
            raise InputError("has a folder checkpoints that is not a server's: choose another", folder)
        (folder / _LOCK).touch()
    except OSError as error:
        raise InputError(f"cannot hold a server's data: {error.strerror}", folder) from error
    with lock(folder / _LOCK) as held:
        if not held:
            raise InputError("is in use by another server", folder)
        yield


def _token(folder: Path, role: str) -> str:
    """From the environment, or else the one in the folder, made if there is none."""
    if given := os.environ.get(_VARIABLES[role], "").strip():
        return given
    if not ((path := folder / f"{role}.token").exists() and path.read_text().strip()):
        write_file(path, secrets.token_urlsafe(24) + "\n")
    return path.read_text().strip()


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
    places = (name if os.environ.get(name) else folder / f"{role}.token" for role, name in _VARIABLES.items())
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
