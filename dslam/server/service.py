"""A running server's parts: the inbox, the eraser, and the tracker's process with its latest news."""

import asyncio
import logging
import math
import os
import sqlite3
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import orjson

from dslam import estimators
from dslam.errors import InputError
from dslam.estimators.filter import Filter
from dslam.files.params import resolve_params
from dslam.recording import Recording
from dslam.server.erasure import Eraser
from dslam.server.inbox import Inbox
from dslam.server.limits import Limits
from dslam.server.options import with_plan
from dslam.server.tracks import COLUMNS, Position, Tracks, on_tracks
from dslam.settings import Settings
from dslam.sites.site import resolve_site

log = logging.getLogger(__name__)

_RESTART_SECONDS = 3.0  # before a tracker that has died is started again
_TIDY_SECONDS = 0.5


class Service:
    def __init__(self, folder: Path, own_clock: bool, options: dict[str, Any], limits: Limits) -> None:
        """`options` are those of `Tracker`."""
        site = resolve_site(options.get("site"), with_plan(options).get("plan"))
        (method := estimators.choose(options.get("method"), site)).check_live(Settings())
        resolve_params(options.get("params"), Recording())
        self.folder = folder
        self.limits = replace(limits, max_users=min(limits.max_users, cast(Filter, method).most_live_users))
        self.plan = site and site.plan and site.plan.in_units(1).drawing()
        self.inbox = Inbox(folder, self.limits, own_clock, site.origin if site else None, options["max_anchors"])
        self.eraser = Eraser(folder, self.inbox)
        self.tracks = Tracks(folder)
        self.started = self.news_time = time.time()
        self.restarts = 0
        self.news: dict[str, Any] = {"positions": {}, "anchors": [], "encounters": [], "notes": {}, "failures": 0}
        self._setup = {"folder": str(folder), "own_clock": own_clock, "options": options}

    async def follow(self) -> None:
        """Keep the tracker running. It ends only if the first one refuses its options."""
        pipe = asyncio.subprocess.PIPE
        setup = self._setup | {"max_users": self.limits.max_users, "level": log.getEffectiveLevel()}
        command = sys.executable, "-P", "-m", "dslam.server.worker"
        env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}  # so that it is this very dslam
        while True:
            tracker = await asyncio.create_subprocess_exec(
                *command, stdin=pipe, stdout=pipe, env=env, limit=1 << 28, start_new_session=True
            )
            assert tracker.stdin and tracker.stdout
            try:
                tracker.stdin.write(orjson.dumps(setup) + b"\n")
                while (line := await tracker.stdout.readline()).endswith(b"\n"):
                    if "error" in (news := orjson.loads(line)) and "seq" not in self.news:
                        raise InputError(news["error"])
                    self.news |= news
                    self.news_time = time.time()
                    self.inbox.tracked = self.news.get("seq", self.inbox.tracked)
                    self.inbox.origin = tuple(news["origin"]) if news.get("origin") else self.inbox.origin
            finally:
                tracker.stdin.close()
                await tracker.communicate()
            log.error("The tracker ended (%s), and is started again", self.news.pop("error", tracker.returncode))
            self.restarts += 1
            await asyncio.sleep(_RESTART_SECONDS)

    def named(self, rows: Iterable[Sequence[Any]]) -> list[list[Any]]:
        """With an id for the key that each begins with, and without those who have been erased."""
        return [[name, *rest] for key, *rest in rows if (name := self.inbox.names.id(key))]

    def positions(self, owner: str | None) -> list[Position]:
        """Of one user, or of all."""
        latest = self.news["positions"]
        rows = latest.values() if owner is None else filter(None, [latest.get(self.inbox.names.key(owner))])
        return [cast(Position, dict(zip(COLUMNS, row, strict=True))) for row in self.named(rows)]

    async def track(self, user: str, since: float) -> list[Position]:
        key = self.inbox.names.key(user)
        start = self.inbox.phone(key).start
        rows = await on_tracks(self.folder, lambda tracks: tracks.of_user(key or "", start, since))
        now = [row for row in self.positions(user) if row["t"] >= since and (not rows or row["t"] > rows[-1]["t"])]
        return [row | {"user": user} for row in rows] + now

    async def tidy(self) -> None:
        """Keep to the retention period, and finish the erasures that a crash or a reader has held up."""
        swept = -math.inf
        while True:
            self.inbox.forget_the_absent(now := time.time())
            try:
                await self.inbox.copy_log()
                if not self.eraser.is_clean:
                    await self.eraser.finish()
                if now >= swept + self.limits.sweep_seconds:
                    swept = now
                    await self.eraser.expire(now)
            except (sqlite3.Error, InputError, OSError) as error:
                log.error("Old rows cannot be deleted: %s", error)
            await asyncio.sleep(min(self.limits.sweep_seconds, _TIDY_SECONDS))
