"""After an erasure or an expiry, a new tracker catches up in a thread while the old one goes on giving positions."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from dslam.server.follower import Follower

_CAUGHT_UP_SECONDS = 1.5  # for which its last round took
_MOST_ROUNDS = 8  # after which it takes over anyway: the two together may be too much for the machine


class Rebuilder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._threads = ThreadPoolExecutor(1)
        self._new: Future[Follower] | None = None

    def current(self, follower: Follower) -> Follower:
        """The one to go on with. It is called between rounds."""
        if self._new and self._new.done():
            new, self._new = self._new.result(), None
            if new.erased >= follower.erased:  # or else the old one has begun anew meanwhile, and is the cleaner
                new.take_over(follower)
                return new
        if not self._new and follower.is_stale:
            self._new = self._threads.submit(self._built, follower)
        return follower

    def _built(self, old: Follower) -> Follower:
        new = Follower(self.folder, old.own_clock, old.options, beside=old)
        for _ in range(_MOST_ROUNDS):
            new.step(began := time.time())
            if time.time() < began + _CAUGHT_UP_SECONDS:
                break
        return new
