"""One user's samples made fit for use: without those that are late, repeated or frozen, and with bursts spread out.

Each sample's fate rests only on those before it, so that any cutting of a stream gives the same.
"""

from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dslam.sensing import health
from dslam.sensing.constants import LONGEST_WAIT
from dslam.sensing.filters import span_mean
from dslam.sensing.samples import INERTIAL, Samples

Rows = Float[np.ndarray, "n _"]

RECENT_SECONDS = 2.5  # of samples that are kept as they came
BURST_SECONDS = 5e-4  # stamps this close are of one burst
# Seconds of one value after which a sensor is doubted and then named, and rad/s of turning that it must have felt.
_FROZEN = {
    "accelerometer": (0.25, 2.0, 0.2),
    "gyroscope": (0.25, 2.0, 0.1),
    "magnetometer": (0.25, 2.0, 1e-3),  # its own noise shows at all times
    "orientation": (0.25, 2.0, 0.05),
    "barometer": (60.0, 60.0, -np.inf),  # the air is never that still
}


def screen(
    samples: Samples, held: Samples, now: float, memory: dict[str, Any], faults: dict[str, Any], skipped: Counter[str]
) -> None:
    """Add to `held` those of the next samples that are of use. Those before `now` come too late."""
    recent = memory.setdefault("recent", {})
    old = {}
    for name, rows in samples.items():
        kept = recent.get(name, rows[:0])
        fresh = rows[rows[:, 0] >= now]
        if name != "wifi":
            skipped["sensor samples that came late"] += len(rows) - len(fresh)
            fresh = _once_each(kept, fresh, name in INERTIAL, skipped)
        recent[name] = np.concatenate([kept, fresh])
        old[name] = len(kept)
    for name, first in old.items():
        own = memory.setdefault(name, {})
        rows = _spread(recent[name], first, own, faults, name) if name in INERTIAL else recent[name]
        use = np.isfinite(rows[first:, 0])
        skipped["sensor samples that repeat a time"] += int((~use).sum())
        if name in _FROZEN and len(use):
            frozen = _frozen(name, recent, first, own, faults)
            skipped[f"frozen {name} samples"] += int(frozen.sum())
            use &= ~frozen
        health.watch(name, rows[first:, 0][use], faults)
        held[name] = np.concatenate([held[name], rows[first:][use]])[int(own.pop("never woke", False)) :]
    for name in old:
        t = recent[name][:, 0]
        recent[name] = recent[name][np.searchsorted(t, t[-1:].sum() - (name != "wifi") * RECENT_SECONDS) :].copy()
    health.watch_ends(last_stamps(held, memory), faults)


def last_stamps(held: Samples, memory: dict[str, Any]) -> dict[str, float]:
    """The last time of each sensor, as it was given."""
    given = held | {name: rows for name, rows in memory.get("recent", {}).items() if len(rows)}
    return {name: float(rows[-1, 0]) for name, rows in given.items() if len(rows)}


def _once_each(kept: Rows, rows: Rows, bursts: bool, skipped: Counter[str]) -> Rows:
    """With `bursts`, samples of one time are repeats only if their values are the same too."""
    both = np.concatenate([kept, rows])
    if (np.diff(both[-len(rows) - 1 :, 0]) > 0).all():
        return rows
    firsts = np.sort(np.unique(both if bursts else both[:, :1], axis=0, return_index=True)[1])
    distinct = both[firsts[firsts >= len(kept)]]
    skipped["sensor samples that repeat a time"] += len(rows) - len(distinct)
    return distinct


def _spread(rows: Rows, first: int, memory: dict[str, Any], faults: dict[str, Any], name: str) -> Rows:
    """A jitter buffer: from `first` on, a burst's samples follow its stamp at the sensor's recent rate.

    Those that cannot be placed get the time NaN.
    """
    stamps = rows[:, 0]
    heads = np.append(True, stamps[1:] - stamps[:-1] > BURST_SECONDS)
    latest = memory.get("latest", -np.inf)
    period = memory.get("period", 0.0)
    if first == len(rows):
        return rows
    if heads[first:].all() and stamps[first] > latest:
        memory.update(latest=float(stamps[-1]), period=float(_usual_period(stamps, np.array([len(rows) - 1]))[0]))
        return rows
    usual = _usual_period(stamps, np.arange(len(rows)))
    times = []
    for stamp, head, rate in zip(*(column[first:].tolist() for column in (stamps, heads, usual)), strict=True):
        if head:  # samples that are behind their stamps catch up
            period = rate / (1 + max(latest - stamp, 0))
        t = stamp if stamp > latest and (head or not period) else latest + period
        placed = latest < t < stamp + RECENT_SECONDS
        times.append(t if placed else np.nan)
        latest = t if placed else latest
    memory.update(latest=latest, period=period)
    # Two samples of one millisecond are no fault; several in a row are.
    crowded = first + np.flatnonzero((~heads & ~np.roll(heads, 1))[first:])
    health.note(faults, "bursts", len(crowded) > 0, sensor=name, t=stamps[crowded[:1]].sum())
    return np.column_stack([np.r_[stamps[:first], times], rows[:, 1:]])


def _usual_period(stamps: Float[np.ndarray, " n"], at: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    since = np.searchsorted(stamps, stamps[at] - RECENT_SECONDS)
    return (stamps[at] - stamps[since]) / np.maximum(at - since, 1)


def _frozen(
    name: str, recent: Samples, first: int, memory: dict[str, Any], faults: dict[str, Any]
) -> Bool[np.ndarray, " m"]:
    """Which samples from `first` on repeat one value, though the phone has turned since it came."""
    rows = recent[name]
    doubted, named, least = _FROZEN[name]
    changes = np.append(True, (rows[1:, 1:] != rows[:-1, 1:]).any(axis=1))[first:]
    t = rows[first:, 0]
    opening = memory.setdefault("first", float(t[0]))
    if changes.all():
        memory.update(since=float(t[-1]), frozen=False)
        return ~changes
    run = np.cumsum(changes)  # 0 goes on from the samples before
    began = np.r_[memory.get("since", t[0]), t[changes]][run]
    # What has never changed gets no benefit of the doubt: a moment of a frozen compass would set north for good.
    untried = (began == opening) & (name == "magnetometer")
    frozen = ~changes & ((t - began >= doubted) | untried)
    if frozen.any():
        missed = (_turning(name, recent, t, began) > least) | (rows[first:, 1:].any(axis=1) & (name == "gyroscope"))
        last_missed = np.maximum.accumulate(np.where(frozen & missed, run, 0 if memory.get("frozen") else -1))
        frozen &= last_missed == run
    memory["never woke"] = not memory.get("frozen") and bool((frozen & untried & (t - began < LONGEST_WAIT)).any())
    memory.update(since=float(began[-1]), frozen=bool(frozen[-1]))
    stuck_since = began[frozen & (t - began >= named)]
    health.note(faults, "frozen", len(stuck_since) > 0, sensor=name, t=stuck_since[:1].sum())
    return frozen


def _turning(
    name: str, recent: Samples, t: Float[np.ndarray, " m"], since: Float[np.ndarray, " m"]
) -> Float[np.ndarray, " m"]:
    """The rad/s at which the phone turned just before each time, by the best of the sensors other than `name`."""
    rate = np.zeros(len(t))
    for witness in "accelerometer", "magnetometer", "gyroscope":  # a better one overrules
        if witness == name or (rows := recent.get(witness)) is None or not len(rows):
            continue
        at = np.searchsorted(rows[:, 0], t) - 1
        felt = np.linalg.norm(rows[at, 1:], axis=1)
        latest = rows[at, 0]
        if witness != "gyroscope":  # from the mean of one second to that of the next, in which the gait cancels
            first, middle = (np.searchsorted(rows[:, 0], latest - seconds, "right") for seconds in (2, 1))
            earlier = span_mean(rows[:, 1:], first, middle)
            later = span_mean(rows[:, 1:], middle, at + 1)
            felt = np.linalg.norm(np.cross(earlier, later), axis=1) / felt**2 * (latest - 2 >= since)
        rate = np.where((at >= 0) & (t - latest < 1.5), felt, rate)
    return rate
