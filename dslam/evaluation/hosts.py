"""Sharing work between the processes of `jax.distributed`. With one process, everything here is a plain call.

Simulating, preparing and scoring are a good part of a run, so each process does all of it for its own runs, on its
own devices. Only the rows of figures travel, as JSON.
"""

import json
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from dslam.errors import InputError

T = TypeVar("T")
_ROWS_AT_ONCE = 32


def connect(coordinator: str, processes: int, process_id: int, devices: Sequence[int] | None = None) -> None:
    """Join the other processes. Process 0 listens at `coordinator`, and on loopback only if that is its address.

    Processes on one machine each need GPUs of their own, by number.
    """
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"the coordinator must be HOST:PORT, not {coordinator!r}")
    if not 0 <= process_id < processes:
        raise InputError(f"with {processes} process(es), there is no process {process_id}: they count from 0")
    bind = coordinator if host in ("localhost", "127.0.0.1", "[::1]") else None
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        devices,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind,
    )


def is_first() -> bool:
    """Whether this process writes the output."""
    return jax.process_index() == 0


def together(call: Callable[[], T]) -> list[T]:
    """What `call` gives in each process. An `InputError` in one is raised in all, so that none waits for ever."""
    if jax.process_count() == 1:
        return [call()]
    try:
        message: dict[str, Any] = {"value": call()}
    except InputError as error:
        message = {"error": str(error)}
    data = json.dumps(message).encode()
    longest = int(process_allgather(np.int32(len(data))).max())
    padded = data.ljust(1 << max(longest.bit_length(), 15))  # few lengths, as each one compiles
    messages = [json.loads(row.tobytes()) for row in process_allgather(np.frombuffer(padded, np.uint8))]
    for process, message in enumerate(messages):
        if "error" in message:
            raise InputError(f"{message['error']} (process {process})")
    return [message["value"] for message in messages]


def shared(items: Sequence[Any], work: Callable[[Sequence[Any]], Generator[T, None, None]]) -> Iterator[T]:
    """All that `work` yields, one for each item, where every process works on its own stretch of the items."""
    each = -(-len(items) // jax.process_count())
    with closing(work(items[jax.process_index() * each :][:each])) as own:
        if jax.process_count() == 1:
            yield from own
            return
        for _ in range(0, each, _ROWS_AT_ONCE):
            for rows in together(lambda: list(islice(own, _ROWS_AT_ONCE))):
                yield from rows
