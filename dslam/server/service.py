"""A running server's parts: the inbox, the tracker's process and its latest news, erasure and retention."""

import asyncio
import logging
import math
import os
import sqlite3
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import Any

import orjson

from dslam.errors import InputError
from dslam.server.inbox import Inbox
from dslam.server.limits import Limits
from dslam.server.tracks import Position, Tracks

log = logging.getLogger(__name__)

_RESTART_SECONDS = 3.0  # before a tracker that has died is started again


class Service:
    def __init__(self, folder: Path, own_clock: bool, options: dict[str, Any], limits: Limits) -> None:
        """`options` are those of `Tracker`."""
        self.folder = folder
        self.limits = limits
        self.inbox = Inbox(folder, limits, own_clock)
        self.tracks = Tracks(folder)
        self.news_time = time.time()
        self.restarts = 0
        self.news: dict[str, Any] = {"positions": [], "anchors": [], "encounters": [], "notes": {}, "failures": 0}
        self._setup = {"folder": str(folder), "own_clock": own_clock, "options": options}
        self._tracker: asyncio.subprocess.Process | None = None
        self._running, self._pausing = asyncio.Lock(), asyncio.Lock()

    async def follow(self) -> None:
        """Keep the tracker running. It ends only if the first one refuses its options."""
        pipe = asyncio.subprocess.PIPE
        setup = self._setup | {"level": log.getEffectiveLevel()}
        command = sys.executable, "-P", "-m", "dslam.server.worker"
        env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}  # so that it is this very dslam
        while True:
            async with self._running:
                self._tracker = tracker = await asyncio.create_subprocess_exec(
                    *command, stdin=pipe, stdout=pipe, env=env, limit=1 << 28, start_new_session=True
                )
                assert tracker.stdin and tracker.stdout
                try:
                    tracker.stdin.write(orjson.dumps(setup) + b"\n")
                    while not self._pausing.locked() and (line := await tracker.stdout.readline()).endswith(b"\n"):
                        if "error" in (news := orjson.loads(line)) and "seq" not in self.news:
                            raise InputError(news["error"])
                        self.news |= news
                        self.news_time = time.time()
                        self.inbox.tracked = self.news.get("seq", self.inbox.tracked)
                finally:
                    self._stop_tracker()
                    await tracker.communicate()
            if not self._pausing.locked():
                log.error("The tracker ended (%s), and is started again", self.news.pop("error", tracker.returncode))
                self.restarts += 1
                await asyncio.sleep(_RESTART_SECONDS)

    def _stop_tracker(self) -> None:
        if self._tracker and self._tracker.stdin:
            self._tracker.stdin.close()

    @asynccontextmanager
    async def _anew(self) -> AsyncIterator[None]:
        """Stop the tracker and delete its checkpoints. After the block a new one is built from the store."""
        async with self._pausing:
            self._stop_tracker()
            async with self._running:
                await self._on_tracks(lambda tracks: tracks.keep_only([]))
                yield

    async def _on_tracks(self, work: Any) -> Any:
        def run() -> Any:
            with closing((tracks := Tracks(self.folder)).db):
                return work(tracks)

        return await asyncio.to_thread(run)

    async def track(self, user: str, since: float) -> list[Position]:
        start = self.inbox.phone(user).start
        now = [row for row in self.news["positions"] if row["user"] == user]
        rows = await self._on_tracks(lambda tracks: tracks.of_user(user, start, since))
        return rows + [row for row in now if not rows or row["t"] > rows[-1]["t"]]

    async def erase(self, user: str) -> None:
        async with self._anew():
            await self._on_tracks(lambda tracks: tracks.erase({user: math.inf}))
            await self.inbox.erase(user)
            self.news["positions"] = [row for row in self.news["positions"] if row["user"] != user]
            self.news["encounters"] = [pair for pair in self.news["encounters"] if user not in pair]
            self.news["notes"].pop(user, None)

    async def tidy(self) -> None:
        """Keep to the retention period, within a tenth of it or an hour."""
        period = min(8640 * self.limits.retention, 3600)
        swept = -math.inf
        while True:
            self.inbox.forget_the_absent(now := time.time())
            if now >= swept + period:
                swept = now
                try:
                    await self._expire(now)
                except (sqlite3.Error, InputError, OSError) as error:
                    log.error("Old rows cannot be deleted: %s", error)
            await asyncio.sleep(min(period, 10))

    async def _expire(self, now: float) -> None:
        seq, until = await self.inbox.expire(now)
        if any(point.base < seq for point in self.tracks.checkpoints()):  # the tracker remembers some of them
            async with self._anew():
                await self._on_tracks(lambda tracks: tracks.erase(until))
                self.news |= {"positions": [], "encounters": []}
        elif until:
            await self._on_tracks(lambda tracks: tracks.erase(until))
