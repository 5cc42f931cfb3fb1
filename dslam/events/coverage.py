"""Rows that no walk gives a place to."""

from collections import Counter
from collections.abc import Callable, Iterator

import polars as pl

from dslam.events import wifi
from dslam.events.walks import Walks
from dslam.recording import Recording

TIMED = ("sightings", "floor_changes", "magnetic_field", "bluetooth", "ranges", "fixes", "wifi", "beacons")
_AWAY = 900.0  # seconds before or after a walk
_TAKERS = {"wifi": ("wifi", "trails", "site"), "beacons": ("trails", "site"), "magnetic_field": ("trails", "site")}
_TAKERS |= {name: (name,) for name in ("sightings", "bluetooth", "ranges")}


def count_unused(piece: Recording, walks: Walks, takes: Callable[[str], bool], skipped: Counter[str]) -> None:
    """Where the method takes them, sightings and encounters keep their own count."""
    for name, takers in _TAKERS.items():
        if not (table := getattr(piece, name)).height:
            continue
        if not any(map(takes, takers)):
            skipped[f"{name} that this method does not use"] += table.height
        elif len(takers) > 1:
            rows, user, t = walks.covered(table)
            waited = t - walks.t[walks.row(user, t)]
            skipped[f"{name} of an unknown or absent user"] += table.height - len(rows)
            skipped[f"{name} over {_AWAY:g} s after their user's last step"] += int((waited > _AWAY).sum())
            if name == "wifi":
                skipped[f"wifi over {wifi.STALE:g} s old"] += int((table["age"] > wifi.STALE).sum())


def other_clocks(recording: Recording) -> Iterator[str]:
    """Of tables whose rows mostly miss their users' walks."""
    t = pl.col("t")
    spans = recording.steps.group_by("user").agg(first=t.min(), last=t.max(), middle=t.median())
    outside = pl.max_horizontal(pl.col("first") - t, t - pl.col("last"))
    is_off = (outside > _AWAY) | (outside.min().over("user") > pl.col("last") - pl.col("first") + 60)
    for name in (name for name in TIMED if getattr(recording, name).height):
        rows = (table := getattr(recording, name))["user", "t"].join(spans, "user").filter(is_off)
        if (share := rows.height / table.height) > 0.5:
            lag = rows.select((t - pl.col("middle")).median()).item()
            far = f"{abs(lag) / 3600:.1f} hours" if abs(lag) > 1700 else f"{abs(lag):.0f} s"
            found = f"{share:.0%} of the {name} rows lie far from their users' steps in time"
            yield f"{found}, about {far} {'later' if lag > 0 else 'earlier'}: are they on the same clock, in seconds?"
