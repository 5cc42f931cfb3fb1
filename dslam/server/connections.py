"""The listening socket, and an end to connections that hold a place in it for nothing."""

import asyncio
import socket
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from dslam.errors import InputError

IDLE_SECONDS = 30.0


class Protocol(HttpToolsProtocol):
    """uvicorn's own timer runs only from a response to the next byte."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._watch: asyncio.TimerHandle = self.loop.call_later(IDLE_SECONDS, self._expire)

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._watch.cancel()
        self._watch = self.loop.call_later(IDLE_SECONDS, self._expire)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def _expire(self) -> None:
        if self.cycle and not self.cycle.response_complete and not self.flow.write_paused:  # it waits for the server
            self._watch = self.loop.call_later(IDLE_SECONDS, self._expire)
        else:
            self.transport.abort()


def listen(host: str, port: int) -> socket.socket:
    """An IPv6 socket takes IPv4 too."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=":" in host)
    except (OSError, OverflowError, ValueError) as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error}") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer's body would wait for 40 ms
    return listener
