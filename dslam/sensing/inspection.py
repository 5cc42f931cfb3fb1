"""What a recording holds, and whether it can be tracked. Nothing is estimated."""

from collections import defaultdict
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

from dslam.events.coverage import other_clocks
from dslam.recording import Recording
from dslam.schema import RAW_SENSORS
from dslam.sensing.constants import GAP
from dslam.sensing.stream import SensorStream

_RADIOS = ("wifi", "beacons", "bluetooth", "ranges")
_UNIX_FROM = 1e8  # seconds: a smaller time is since the log or the phone started
_SLOW_RATE = 25.0  # Hz
_WISHES = {  # what a phone's log should have: any one of these tables
    ("accelerometer",): "switch on the accelerometer, with gravity: steps are found in it",
    ("gyroscope", "orientation"): "switch on the gyroscope, for turns",
    ("magnetometer",): "switch on the magnetometer, for north and for magnetic trails",
    ("barometer",): "switch on the barometer, for floors and doors",
    ("wifi", "beacons"): "record WiFi or Bluetooth scans, by which places are recognised",
}


def inspect(recording: Recording) -> dict[str, Any]:
    """Plain data: `users` with their sensors, `faults`, the rows `skipped`, and `advice` for the next recording."""
    stream = SensorStream()
    recording = stream.mend_clocks(recording)
    converted = stream.flush(recording, mended=True) if recording.tables().keys() & RAW_SENSORS else recording
    sensors: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, table in recording.tables().items():
        for (user,), rows in table.partition_by("user", as_dict=True).items() if "user" in table.columns else ():
            sensors[user][name] = _timing(rows["t"].to_numpy(), scans=name in _RADIOS)
    steps = converted.steps.filter(pl.col("length") != 0)  # the others mark holes
    walks = dict(steps.group_by("user").agg(pl.struct(steps=pl.len(), metres=pl.sum("length"))).rows())
    aimless = {fault.user for fault in stream.faults if fault.kind == "no heading"}
    by_gps = set(converted.starts["user"])

    users = {}
    for user, own in sorted(sensors.items()):
        begin = min(s["begin"] for s in own.values())
        end = max(s["end"] for s in own.values())
        start = "given" if "starts" in own else "GPS" if user in by_gps else "fixes" if "fixes" in own else None
        obstacle = "no steps" if user not in walks else "no headings" if user in aimless else None
        about = {"begin": begin, "end": end, "unix_clock": begin > _UNIX_FROM, "start": start, "obstacle": obstacle}
        users[user] = about | walks.get(user, {"steps": 0, "metres": 0.0}) | {"sensors": own}
    return {
        "trackable": any(user["obstacle"] is None for user in users.values()),
        "users": users,
        "faults": [fault._asdict() for fault in stream.faults],
        "clocks": [*other_clocks(converted)],
        "skipped": converted.skipped,
        "advice": _advice(users, gaps={fault.user for fault in stream.faults if fault.kind == "gap"}),
    }


def _timing(t: Float[np.ndarray, " rows"], *, scans: bool) -> dict[str, Any]:
    """The rate is that between gaps. The rows of one scan count once."""
    intervals = np.diff(np.unique(t) if scans else np.sort(t))
    timing = {"rows": len(t), "begin": float(t.min()), "end": float(t.max()), "rate": None, "longest_gap": None}
    if intervals.any():
        usual = intervals[intervals <= max(GAP, 5 * np.median(intervals[intervals > 0]))]
        timing |= {"rate": float(1 / usual.mean()), "longest_gap": float(intervals.max())}
    return timing


def _advice(users: dict[str, dict[str, Any]], gaps: set[str]) -> dict[str, list[str]]:
    """Each piece of advice, and the users that it is for."""
    advice = defaultdict(list)
    for name, user in users.items():
        own = user["sensors"]
        wishes = {} if "steps" in own else {wish: not own.keys() & tables for tables, wish in _WISHES.items()}
        wishes |= {
            "record at 50 Hz or more": (own.get("accelerometer", {}).get("rate") or _SLOW_RATE) < _SLOW_RATE,
            "keep the app in front and battery saving off, so that the sensors do not pause": name in gaps,
            "begin outdoors with a GPS fix, or give a start in starts.csv": user["start"] is None,
            "export Unix time, so that the phones share a clock": len(users) > 1
            and not (user["unix_clock"] or "steps" in own),
        }
        for wish in filter(wishes.get, wishes):
            advice[wish].append(name)
    return dict(advice)
