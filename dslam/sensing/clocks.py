"""A phone's clock that jumps back, as when the network sets it. All later rows are moved on, so that time runs on.

Rows may stand in any order, so a step back proves nothing. A jump is a step back to times that other samples filled.
"""

from collections.abc import Callable, Collection, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dslam.files.order import LEAST_JUMP, LEAST_RUN, clock_runs
from dslam.recording import Recording
from dslam.schema import RAW_SENSORS
from dslam.sensing import health
from dslam.sensing.samples import rows_by_user

REMEMBERED_SECONDS = 60.0  # of samples that a stream keeps, to tell a jump from rows that are sent again
_JUDGED_STAMPS = 10  # after a step back, by which it is judged

Times = Float[np.ndarray, " n"]


class Jump(NamedTuple):
    before: float  # the last time of the old clock
    after: float  # the first of the new
    seconds: float


def with_mended_clocks(
    piece: Recording, recall: Callable[[str, str], dict[str, Any]], known: Collection[str]
) -> Recording:
    """The piece with each user's times running on. `recall` gives a user's memory by stage; `known` users have one."""
    tables = {name: table for name, table in piece.tables().items() if {"user", "t"} <= {*table.columns}}
    jumps: dict[str, list[Jump]] = {user: [] for user in known if recall(user, "clock").get("offset")}
    before = {user: dict(recall(user, "clock")) for user in jumps}
    for rank, name in enumerate(RAW_SENSORS):  # the first of these that a user has keeps their time
        if name not in tables:
            continue
        t, value = (column.to_numpy() for column in tables[name].get_columns()[1:3])
        for user, rows in rows_by_user(tables[name]).items():
            if rank <= (memory := recall(user, "clock")).get("rank", rank):
                old = dict(memory)
                if found := _watch(rank, t[rows], value[rows], memory, recall(user, "health")):
                    jumps[user] = found
                    before[user] = old
    for name, table in tables.items() if jumps else ():
        t = table["t"].to_numpy().copy()
        for user, rows in rows_by_user(table).items():
            if user in jumps:
                t[rows] += before[user].get("offset", 0.0)
                for jump in jumps[user]:
                    t[rows] = _moved_on(t[rows], jump, before[user].get("reached", -np.inf))
        tables[name] = table.with_columns(t=t)
    return piece.replace(**tables) if jumps else piece


def _watch(rank: int, t: Times, value: Times, memory: dict[str, Any], faults: dict[str, Any]) -> list[Jump]:
    """The jumps in the next rows of the sensor that keeps a user's time."""
    offset = memory.get("offset", 0.0)
    rows = np.column_stack([t + offset, value])[np.isfinite(t + value)]
    if not len(rows):
        return []
    rows = np.concatenate([memory["seen"], rows]) if memory.get("rank") == rank else rows
    if (rows[1:, 0] >= rows[:-1, 0]).all():  # as nearly always, and a live crowd cannot afford more
        jumps, seen = [], rows[rows[:, 0].searchsorted(rows[-1, 0] - REMEMBERED_SECONDS) :]
    else:
        jumps = list(_jumps(rows, faults))
        seen = rows[np.abs(rows[:, 0] - rows[-1, 0]) <= REMEMBERED_SECONDS]
        seen = seen[np.argsort(seen[:, 0], kind="stable")]
    memory.update(rank=rank, seen=seen, reached=float(seen[-1, 0]), offset=offset + sum(j.seconds for j in jumps))
    return jumps


def _jumps(rows: Float[np.ndarray, "n 2"], faults: dict[str, Any]) -> Iterator[Jump]:
    """The jumps in rows of time and value, whose times are mended on the way."""
    t = rows[:, 0]
    reached = np.maximum.accumulate(t)
    for first, last in pairwise([*np.flatnonzero(np.diff(clock_runs(t))) + 1, len(t)]):
        before, after = t[first - 1], t[first]
        stamps = np.unique(t[first : min(last, first + 1000)])
        until = stamps[stamps <= before][:_JUDGED_STAMPS][-1]
        again = rows[first:last][t[first:last] <= until]
        old = rows[np.searchsorted(reached, after) : first]
        old = old[(old[:, 0] > after) & (old[:, 0] <= until)]
        resent = np.isin(old @ [1, 1j], again @ [1, 1j]).sum() > len(old) / 2
        if len(old) >= max(len(again) / 2, 2) and not resent:
            jump = Jump(before, after, round(before - after + np.median(np.diff(stamps)), 6))
            t[first:] += jump.seconds
            reached = np.maximum.accumulate(t)
            health.note(faults, "clock jump", True, t=before, seconds=jump.seconds)
            yield jump
        else:  # either parts in the wrong order, or a jump so long that its halves do not meet
            health.note(faults, "time order", t[0] - t[last - 1] > REMEMBERED_SECONDS, t=before, seconds=before - after)


def _moved_on(t: Times, jump: Jump, begin: float) -> Times:
    """`begin` is how far the pieces before this one reached. A slow sensor may show no step back of its own."""
    previous = np.r_[begin, t[:-1]]
    back = t < previous - LEAST_JUMP / 2
    in_order = back.sum() <= max(3, len(t) / LEAST_RUN)
    back &= in_order & (t > jump.after - 1) & (np.abs(previous - jump.before) < jump.seconds + 1)
    return t + jump.seconds * ((np.cumsum(back) > 0) | (t > jump.before + 1))
