"""The tracker's process. It reads its setup from standard input, and writes a line of JSON after each round."""

import gc
import itertools
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import orjson

from dslam.errors import InputError
from dslam.files.atomic import lock

_ROUND_SECONDS = {True: 0.5, False: 0.25}  # by whether the clock is the server's


def main() -> None:
    setup = orjson.loads(sys.stdin.buffer.readline())
    out = sys.stdout.buffer
    sys.stdout = sys.stderr
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    logging.basicConfig(format="%(message)s")
    logging.root.handlers[0].addFilter(
        lambda record: next(_times_said(record.getMessage())) == 0 or record.levelno >= logging.ERROR
    )
    logging.getLogger("dslam").setLevel(setup["level"])

    def tell(**news: Any) -> None:
        out.write(orjson.dumps(news) + b"\n")
        out.flush()

    gc.set_threshold(200_000, 50, 50)  # a round makes many objects, and little garbage
    sys.setswitchinterval(0.001)  # or a thread that compiles or rebuilds would hold up each call into NumPy
    from dslam.server.follower import Follower  # slow to import, and the server may end meanwhile
    from dslam.server.rebuilding import Rebuilder
    from dslam.server.rehearsal import Rehearsal

    def report(follower: Follower) -> None:
        tell(
            seq=follower.reached,
            clock=follower.clock,
            failures=follower.failures,
            rehearsed=rehearsal.done,
            origin=follower.origin,
            positions={row[0]: row for row in follower.positions.rows()},
            anchors=follower.anchors.select("kind", "x", "y", "floor").rows(),
            encounters=list(follower.encounters),
            notes={user: text for user, (_, text) in follower.notes.items()},
        )

    with lock((folder := Path(setup["folder"])) / "tracker.lock", patience=60) as held:
        if not held:
            sys.exit(f"{folder} is in use by another server's tracker")
        try:
            follower = Follower(folder, setup["own_clock"], setup["options"])
        except InputError as error:
            return tell(error=str(error))
        rehearsal, rebuilder = Rehearsal(setup["max_users"]), Rebuilder(folder)
        while True:
            follower = rebuilder.current(follower)
            follower.step(began := time.time(), report)
            rehearsal.consider(follower)
            time.sleep(max(began + _ROUND_SECONDS[follower.own_clock] - time.time(), 0))


@lru_cache(1000)
def _times_said(message: str) -> Iterator[int]:
    """Rows that are tracked again would bring their warnings again."""
    return itertools.count()


def _end_with_the_server() -> None:
    while os.read(sys.stdin.fileno(), 1):  # the pipe closes however the server ends
        pass
    os._exit(0)


if __name__ == "__main__":
    main()
