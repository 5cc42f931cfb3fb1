"""Everybody's steps as flat arrays, with the raw dead-reckoned path through them."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dslam.events.arrays import Floats, Ints, Points, codes, distinct, pad, run_starts
from dslam.model.motion import Steps
from dslam.model.params import table_factors
from dslam.recording import Recording
from dslam.schema import STEP_ERRORS, TABLES

log = logging.getLogger(__name__)

UNKNOWN_START = 100.0
"""Standard deviation, in metres, of a start that was not given."""
PLACED_WITHIN = 20.0
"""Metres of standard deviation up to which somebody's place counts as known."""

_LEAD = 0.5  # seconds from such a start to the first step
_LONGEST_STEP = 1.2  # seconds; after a longer wait the user is taken to stand


@dataclass(frozen=True)
class Walks:
    """One row for each start and step, sorted by user and time. These are also the rows of a result's tracks.

    Users are numbered in the order in which they join. Positions are relative to `centre`, so that they fit float32.
    Each user's first row is a *head*: their start or, in a later piece of a stream, their last row so far.
    """

    names: list[str]
    centre: complex
    # By user
    joined: Floats
    start: Points
    sigma: Floats
    start_floor: Ints
    is_new: NDArray[np.bool_]  # whether the head is the start
    # By row
    user: Ints
    t: Floats
    length: Floats
    heading: Floats
    period: Floats
    turn: Floats
    own_error: Floats  # [rows, 3]: the columns `schema.STEP_ERRORS`
    path: Points  # sum of the measured steps so far
    walked: Floats  # and of their lengths
    # Changes of floor, sorted: user + i * time, and the floor that they lead to
    change_key: Points
    change_floor: Ints

    @cached_property
    def is_head(self) -> NDArray[np.bool_]:
        return run_starts(self.user)

    @cached_property
    def is_fresh(self) -> NDArray[np.bool_]:
        """Whether each row belongs to this piece of a stream: all but the old heads."""
        return ~self.is_head | self.is_new[self.user]

    @property
    def is_start(self) -> NDArray[np.bool_]:
        """Whether each row is the head of a user whose start was given."""
        return self.is_head & (self.sigma[self.user] < UNKNOWN_START)

    @property
    def when(self) -> Floats:
        """When each row takes effect. A start that was not given does so with the first step."""
        return np.maximum(self.t, self.joined[self.user])

    @cached_property
    def _key(self) -> Points:
        return self.user + 1j * self.t  # NumPy orders complex numbers by real part first

    def steps(self, rows: int = 0) -> Steps:
        """The rows as steps, padded to at least `rows`. A head is no step."""
        columns = self.length, self.heading, self.period, self.turn, *self.own_error.T
        return Steps._make(pad(np.where(self.is_head, 0.0, a), max(rows, len(a))) for a in columns)

    def present(self, user: Ints, t: Floats) -> NDArray[np.bool_]:
        """Whether each user, -1 for an unknown one, has joined by `t`."""
        return t >= np.append(self.joined, np.inf)[user]

    def covered(self, table: pl.DataFrame, column: str = "user") -> tuple[Ints, Ints, Floats]:
        """(row, user, t) of the table's rows whose user is `present`."""
        user, t = codes(table[column], self.names), table["t"].to_numpy()
        rows = np.flatnonzero(self.present(user, t))
        return rows, user[rows], t[rows]

    def row(self, user: Ints, t: Floats) -> Ints:
        """The last row of each user at or before `t`."""
        return np.searchsorted(self._key, user + 1j * t, side="right") - 1

    def at(self, user: Ints, t: Floats) -> Points:
        """The raw path at any time. Past a row it repeats that step, as the next is not yet known."""
        row = self.row(user, t)
        period, waited = self.period[row], t - self.t[row]
        share = waited / np.maximum(period, 1e-3)
        walking = (share < 1.5) & (period < _LONGEST_STEP)
        ahead = np.where(walking, np.minimum(share, 1), 0) * self.length[row]
        return self.path[row] + ahead * np.exp(1j * self.heading[row])

    def floor(self, user: Ints, t: Floats) -> Ints:
        if not len(self.change_key):
            return self.start_floor[user]
        last = np.searchsorted(self.change_key, user + 1j * t, side="right") - 1
        changed = (last >= 0) & (self.change_key[last].real == user)
        return np.where(changed, self.change_floor[last], self.start_floor[user])

    def tail(self) -> "Walks":
        """The last row of each user: all that the next piece of a stream needs."""
        users = np.arange(len(self.names))
        end = np.full(len(self.names), np.finfo(float).max)
        rows = self.row(users, end)
        by_row = {name: getattr(self, name)[rows] for name in _BY_ROW}
        floors: dict[str, Any] = {"change_key": self.change_key[:0], "change_floor": self.change_floor[:0]}
        return replace(self, start_floor=self.floor(users, end), is_new=users < 0, **floors, **by_row)

    def only(self, users: Ints) -> "Walks":
        """A `tail` with just these users, numbered anew."""
        columns = {name: getattr(self, name)[users] for name in (*_BY_USER, *_BY_ROW)}
        columns["user"] = np.arange(len(users))
        return replace(self, names=[self.names[user] for user in users], **columns)


_BY_USER = ("joined", "start", "sigma", "start_floor", "is_new")
_BY_ROW = ("user", "t", "length", "heading", "period", "turn", "own_error", "path", "walked")


def no_walks(centre: complex) -> Walks:
    """The tail of a stream that has had no piece."""
    f, i, p = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, complex)
    return Walks([], centre, f, p, f, i, np.zeros(0, bool), i, f, f, f, f, f, np.zeros((0, 3)), p, f, p, i)


def placing_tables() -> list[str]:
    """Those of the factors that tie one user to the map, as fixes do."""
    return [table for table, kind in table_factors().items() if kind.points and not kind.between_users]


def frame_centre(recording: Recording) -> complex | None:
    """A point near the walks: the first start, else the first known anchor, else the first fix. A site has its own."""
    if recording.site and recording.site.centre is not None:
        return recording.site.centre
    for name in "starts", "anchors", *placing_tables():
        if (table := getattr(recording, name)).height:
            first = (table if name == "anchors" else table.sort("t", "user")).select(TABLES[name].points[0]).row(0)
            return complex(*map(round, first))
    return None


def bearing(recording: Recording) -> float:
    """What turns a heading from the east into one from the x axis of the recording's plan."""
    return np.radians(recording.site.plan.bearing or 0) if recording.site and recording.site.plan else 0.0


def _newcomers(recording: Recording, known: list[str], framed: bool, skipped: Counter[str], warn: bool) -> list[tuple]:
    """(joined, name, time of the start, x + iy or None, sigma, floor) of each user not yet known, in order."""
    found: dict[str, tuple] = {}
    seen = set(known)
    ground = recording.site.ground if recording.site else 0
    for name, t, x, y, sigma, floor in sorted(recording.starts.iter_rows(), key=lambda row: row[1:4]):
        if name in seen or name in found:
            skipped["starts after a user's first"] += 1
        else:
            found[name] = (t, name, t, complex(x, y), sigma or 0.0, ground if floor is None else floor)
    lost: dict[str, float] = {}  # they join with their first step or fix
    placing = [table for name in placing_tables() if (table := getattr(recording, name)).height]
    for table in recording.steps, *placing:
        if names := distinct(table["user"]) - seen - set(found):
            for name, t in table.filter(pl.col("user").is_in(names)).group_by("user").agg(pl.col("t").min()).rows():
                lost[name] = min(t, lost.get(name, t))
    unplaced = set(lost).difference(*(distinct(table["user"]) for table in placing))
    if unplaced and warn and not (recording.site and recording.site.mapped.height):
        cause = "%d user(s) have no start (%s): each has a frame of their own, unless encounters or anchors place them"
        log.warning(cause, len(unplaced), ", ".join(sorted(unplaced)[:3] + ["..."] * (len(unplaced) > 3)))
    for name, t in sorted(lost.items(), key=lambda row: row[::-1]):
        found[name] = (t, name, t - _LEAD, None, UNKNOWN_START if framed else 0.0, ground)
        framed = True  # with nothing else to go by, the first user defines the frame
    return sorted(found.values(), key=lambda user: user[:2])


def build_walks(
    recording: Recording, skipped: Counter[str], before: Walks | None = None, *, warn: bool = True
) -> Walks:
    """The walks of a recording. `before` is the `tail` of the piece before it, in a stream."""
    framed = before is not None
    if before is None:
        centre = frame_centre(recording)
        before, framed = no_walks(centre or 0j), centre is not None
    new = _newcomers(recording, before.names, framed, skipped, warn)
    joined, names, head_t, start, sigma, floor = (list(c) for c in zip(*new, strict=True)) if new else [[]] * 6
    names, zeros = before.names + names, np.zeros(len(new))
    head_times = np.append(before.t, head_t)
    start_floor = np.append(before.start_floor, floor).astype(np.int64)

    steps = recording.steps
    user, t = codes(steps["user"], names), steps["t"].to_numpy()
    keep = t > head_times[user]
    skipped["steps before the user's start"] += int((~keep).sum())
    user = np.append(np.arange(len(names)), user[keep])
    t = np.append(head_times, t[keep])
    length = np.concatenate([before.length, zeros, steps["length"].to_numpy()[keep]])
    heading = np.concatenate([before.heading, zeros, _wrap(steps["heading"].to_numpy()[keep] + bearing(recording))])
    own_error = np.zeros((len(t), 3))
    if STEP_ERRORS[0] in steps.columns:
        own_error[len(names) :] = steps.select(STEP_ERRORS).fill_nan(0).fill_null(0).to_numpy()[keep]
    order = np.argsort(key := user + 1j * t, kind="stable")
    if (np.diff(key[order]) == 0).any():  # the rows' own order must not matter
        order = np.lexsort((*own_error.T, length, heading, t, user))
    user = user[order]
    t = t[order]
    length = length[order]
    heading = heading[order]

    head = run_starts(user)
    period = np.diff(t, prepend=0.0)
    turn = np.abs(_wrap(np.diff(heading, prepend=0.0)))
    is_new = np.arange(len(names)) >= len(before.names)
    period[head] = np.append(before.period, zeros)
    turn[np.roll(head & (length == 0) & (period == 0), 1)] = 0  # a start has no heading to turn from
    turn[head] = np.append(before.turn, zeros)

    def running_sum(values: NDArray, so_far: NDArray) -> NDArray:
        total = np.cumsum(np.where(head, 0, values))
        return total - total[head][user] + np.append(so_far, zeros)[user]

    path = running_sum(length * np.exp(1j * heading), before.path)
    walked = running_sum(np.abs(length), before.walked)

    joined_at = np.append(before.joined, joined)
    return Walks(
        names,
        before.centre,
        joined_at,
        np.append(before.start, [0j if p is None else p - before.centre for p in start]),
        np.append(before.sigma, sigma),
        start_floor,
        is_new,
        *(user, t, length, heading, period, turn, own_error[order], path, walked),
        *_floors(recording, names, joined_at, head_times, start_floor),
    )


def _wrap(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _floors(piece: Recording, names: list[str], joined: Floats, head_t: Floats, start: Ints) -> tuple[Points, Ints]:
    """A change adds to a user's floor, and a fix that names one sets it."""
    changes = piece.floor_changes
    fixes = piece.fixes.drop_nulls("floor") if piece.fixes.height else piece.fixes
    if not changes.height + fixes.height:
        return np.zeros(0, complex), np.zeros(0, np.int64)
    user = np.append(codes(changes["user"], names), codes(fixes["user"], names))
    t = np.append(changes["t"], fixes["t"])
    value = np.append(changes["change"], fixes["floor"]).astype(np.int64)
    sets = np.arange(len(t)) >= changes.height
    rows = np.lexsort((value, sets, t, user))
    rows = rows[(t >= np.append(joined, np.inf)[user])[rows]]
    user, t, value, sets = user[rows], t[rows], value[rows], sets[rows]
    # Many buildings have no floor 0, so the sum goes by storeys.
    drawn = [n for n in piece.site.plan.floors if n is not None] if piece.site and piece.site.plan else []
    gap = min(drawn, default=0) < 0 < max(drawn, default=0) and 0 not in drawn
    value, start = value - gap * (sets & (value > 0)), start - gap * (start > 0)
    first, total = run_starts(user) | sets, np.cumsum(value)
    base = np.where(sets, 0, start[user]) - (total - value)
    t = np.where(t == joined[user], head_t[user], t)  # the fix that a user joins with also places their head
    storey = total + base[first][np.cumsum(first) - 1]
    return user + 1j * t, storey + gap * (storey >= 0)
