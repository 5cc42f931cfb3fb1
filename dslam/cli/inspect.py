"""Say what an input holds, and whether it can be tracked.

It lists the sensors with their rates and gaps, the users with their steps and
starts, the clocks, the faults, and what to switch on next time. It writes nothing.
"""

import argparse
import json
import logging
from collections import defaultdict
from datetime import UTC, datetime
from statistics import median
from typing import Any

from dslam.cli import convert, options, report
from dslam.errors import listing

EXAMPLES = """\
  dslam inspect walk.zip
  dslam inspect logs --json"""

_MOST_USERS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    convert.add_columns(parser)
    parser.add_argument("--json", action="store_true", help="print all of it as JSON, for every user and sensor")


def run(args: argparse.Namespace) -> int:
    import dslam
    from dslam.sensing.inspection import inspect

    recording = dslam.load(*args.inputs, columns=args.columns)
    (health := logging.getLogger("dslam.sensing.health")).disabled = True  # its warnings are the faults below
    try:
        found = inspect(recording)
    finally:
        health.disabled = False
    if args.json:
        print(json.dumps({"format_version": 1} | found))
        return 0

    report.contents("Read", recording)
    if users := found["users"]:
        report.line("Clock", _clock(list(users.values())))
        _tables(users)
    faults = defaultdict(list)
    for fault in found["faults"]:
        faults[fault["kind"], fault["sensor"]].append(fault)
    for same in faults.values():
        report.line("Fault", f"{same[0]['message']} ({listing([fault['user'] for fault in same], 3)})")
    for text in found["clocks"]:
        report.line("Fault", text)
    report.skipped(found["skipped"])
    for wish, names in found["advice"].items():
        report.line("Advice", wish + f" ({listing(names, 3)})" * (len(names) < len(users)))
    good = sum(user["obstacle"] is None for user in users.values())
    report.line("Verdict", f"{good} of {len(users)} users can be tracked" if good else "cannot be tracked")
    if good and args.columns:
        report.suggest("convert", *args.inputs, "-o", "recording", "--columns", args.columns)
    elif good:
        report.suggest("track", *args.inputs, "-o", "result")
    return 0


def _clock(users: list[dict[str, Any]]) -> str:
    begin = min(user["begin"] for user in users)
    end = max(user["end"] for user in users)
    if 0 < (unix := sum(user["unix_clock"] for user in users)) < len(users):
        return f"{unix} of {len(users)} users have Unix time and the others do not, so they cannot meet"
    span = f"its own, from {begin:.1f} to {end:.1f} s"
    if unix:
        first, last = (datetime.fromtimestamp(t, UTC) for t in (begin, end))
        span = f"Unix time, from {first:%F %T} to {last:%F %T} UTC"
    at_once = max(sum(other["begin"] <= user["begin"] <= other["end"] for other in users) for user in users)
    return span + f"; at most {at_once} at once" * (len(users) > 1)


def _tables(users: dict[str, dict[str, Any]]) -> None:
    rows = [["table", "users", "rows", "median Hz", "least Hz", "longest gap, s"]]
    for name in dict.fromkeys(name for user in users.values() for name in user["sensors"]):
        own = [user["sensors"][name] for user in users.values() if name in user["sensors"]]
        if timed := [timing for timing in own if timing["rate"]]:
            rates = [timing["rate"] for timing in timed]
            gap = max(timing["longest_gap"] for timing in timed)
            counts = len(own), sum(timing["rows"] for timing in own)
            rows.append([name, *(f"{n:,}" for n in counts), f"{median(rates):.2f}", f"{min(rates):.2f}", f"{gap:.2f}"])
    print()
    report.table(rows)

    rows = [["user", "seconds", "steps", "metres", "start", "trackable"]]
    for name, user in sorted(users.items(), key=lambda item: item[1]["obstacle"] is None)[:_MOST_USERS]:
        numbers = user["end"] - user["begin"], user["steps"], user["metres"]
        rows.append([name, *(f"{n:,.0f}" for n in numbers), user["start"] or "none", user["obstacle"] or "yes"])
    print()
    report.table(rows)
    print(f"and {len(users) - _MOST_USERS} more: --json has all\n" if len(users) > _MOST_USERS else "")
