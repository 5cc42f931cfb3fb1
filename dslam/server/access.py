"""Who may use a route, and how much of the server one user's own token may take."""

import hmac
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from starlette.requests import Request

from dslam.files.store import Tables
from dslam.server.limits import Allowance, Limits, Refusal
from dslam.server.names import Names

OWN = "own"
"""The role of a user's own token."""
_AT_ONCE = 8  # requests of one user
_MOST_PEERS = 1000
_ROW_BYTES, _REQUEST_BYTES = 200, 20_000  # what a row may take, and what any request counts for


class Sender(NamedTuple):
    owner: str | None = None  # whose own token it has
    token: str = ""


class Access:
    def __init__(self, tokens: Mapping[str, str], names: Names, limits: Limits) -> None:
        self.tokens = tokens
        self.names = names
        self.limits = limits
        self._open = Counter[str]()
        self._spent: dict[str, Allowance] = {}

    @contextmanager
    def granted(self, request: Request, roles: tuple[str, ...]) -> Iterator[Sender]:
        """A user's own token that floods the server is refused before its body is read."""
        if not (owner := (sender := self._sender(request, roles)).owner):
            yield sender
            return
        if self._open[owner] >= _AT_ONCE:
            raise Refusal(429, f"a user may have {_AT_ONCE} requests under way", 1)
        self._spent.setdefault(owner, Allowance()).check(_ROW_BYTES * self.limits.max_rate, time.time(), "bytes")
        self.charge(owner, _REQUEST_BYTES)
        self._open[owner] += 1
        try:
            yield sender
        finally:
            self._open[owner] -= 1

    def charge(self, owner: str | None, size: int) -> None:
        if owner:
            self._spent[owner].spend(size, _ROW_BYTES * self.limits.max_rate, time.time())

    def charge_for_peers(self, owner: str | None, tables: Mapping[str, Tables]) -> None:
        """Each id that is new to the server costs as much as a request."""
        if owner:
            peers = {peer for columns in tables.get(owner, {}).values() for peer in columns.get("peer", ())}
            if len(peers) > _MOST_PEERS:
                raise Refusal(413, f"a user's request may name {_MOST_PEERS:,} peers")
            self.charge(owner, _REQUEST_BYTES * sum(self.names.key(peer) is None for peer in peers))

    def _sender(self, request: Request, roles: tuple[str, ...]) -> Sender:
        header = request.headers.get("authorization", "").encode("latin-1").decode(errors="replace")
        given = [header[7:].strip()] if header[:7].lower() == "bearer " else []
        given += [header, request.query_params.get("token", "")] if "push" in roles else []
        if not roles or any(hmac.compare_digest(text.encode(), self.tokens[roles[0]].encode()) for text in given):
            return Sender()
        for text in filter(None, given):
            if owner := self.names.owner(text):
                if OWN in roles:
                    return Sender(owner, text)
                raise Refusal(403, f"this needs the {roles[0]} token")
        cause = f"this needs the {roles[0]} token" + ", or a user's own" * (OWN in roles)
        raise Refusal(401, cause, headers={"WWW-Authenticate": "Bearer"})
