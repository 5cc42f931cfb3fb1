"""Scans without what says nothing of place: cached lists, and transmitters that travel with the phone."""

import math
import re
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from dslam.events.arrays import distinct
from dslam.events.walks import Walks
from dslam.recording import Recording

Seen = dict[str, dict[str, Any]]
"""By user, as JSON: their last scan's hash, and for each loud transmitter where it was heard, or None if it travels."""
SCANS = {"wifi": "ap", "beacons": "beacon"}
"""The tables, and their columns of names."""
REPEATS = "wifi readings of a cached scan, which repeats the last"
_LOUDEST = {"wifi": -20.0, "beacons": -40.0}  # dBm, one metre from the strongest that is sold
_WIDEST = 40.0  # metres, and
_LONGEST = 60.0  # seconds, over which dead reckoning is trusted
_FEWEST = 3  # readings of a scan, that do not recur by chance
_ADDRESS = re.compile(r"[0-9a-f]{2}([:.-]?[0-9a-f]{2}){5}")


@lru_cache(1 << 16)
def plain_name(name: str) -> str:
    """One spelling of a transmitter's name."""
    name = name.lower()
    return ":".join(re.findall("[0-9a-f]{2}", name)) if _ADDRESS.fullmatch(name) else name


def respelled(table: pl.DataFrame, column: str, spelling: Callable[[str], str]) -> pl.DataFrame:
    changed = {name: own for name in distinct(table[column]) if (own := spelling(name)) != name}
    return table.with_columns(pl.col(column).replace(changed)) if changed else table


def _without_repeats(wifi: pl.DataFrame, seen: Seen) -> pl.DataFrame:
    scans = wifi.group_by("user", "t").agg(pl.len(), hash=(pl.col("ap").hash() * pl.col("rssi").hash()).sum())
    repeats = []
    for user, t, count, content in scans.sort("t").rows():
        if count >= _FEWEST and seen.get(user, {}).get("") == content:
            repeats.append((user, t))
        seen[user] = seen.get(user, {}) | {"": content}
    if not repeats:
        return wifi
    return wifi.join(pl.DataFrame(repeats, ["user", "t"], orient="row"), ["user", "t"], "anti", maintain_order="left")


def _without_travellers(table: pl.DataFrame, name: str, walks: Walks, seen: Seen) -> pl.DataFrame:
    """Of two places, one is at least half their distance from a fixed transmitter, which limits how loud it is there.

    One that breaks this limit is left out from then on.
    """
    column, loudest = SCANS[name], _LOUDEST[name]
    loud = table.with_row_index().filter(pl.col("rssi") > loudest - 20 * math.log10(_WIDEST / 2)).sort("t", "rssi")
    present, number, when = walks.covered(loud)
    path = walks.path[walks.row(number, when)].tolist()
    readings = loud[present].select("index", "user", "t", column, "rssi").rows()
    kept = np.ones(table.height, bool)
    for (row, user, t, sender, rssi), place in zip(readings, path, strict=True):
        first = seen.get(user, {}).get(sender, [-math.inf])
        if first and t > first[0] + _LONGEST:
            recent = {k: v for k, v in seen.get(user, {}).items() if not isinstance(v, list) or t <= v[0] + _LONGEST}
            seen[user] = recent | {sender: [t, place.real, place.imag, rssi]}
        elif not first or abs(place - complex(*first[1:3])) / 2 > 10 ** ((loudest - min(rssi, first[3])) / 20):
            seen[user] = seen[user] | {sender: None}
            kept[row] = False
    return table if kept.all() else table.filter(kept)


def screened(piece: Recording, walks: Walks, seen: Seen, skipped: Counter[str]) -> Recording:
    """A whole recording, or the next piece of a stream. `seen` is brought up to date."""
    tables = {}
    for name, column in SCANS.items():
        if not (table := getattr(piece, name)).height:
            continue
        table = respelled(table, column, piece.site.spelling if piece.site else plain_name)
        fresh = _without_repeats(table, seen) if name == "wifi" else table
        tables[name] = _without_travellers(fresh, name, walks, seen)
        skipped[REPEATS] += table.height - fresh.height
        skipped[f"{name} readings of a transmitter that travels with the phone"] += fresh.height - tables[name].height
    return piece.replace(**tables) if tables else piece


def travellers(seen: Seen) -> list[str]:
    """The transmitters that anybody carried."""
    return [name for own in seen.values() for name, first in own.items() if first is None]
