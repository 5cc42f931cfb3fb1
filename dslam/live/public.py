"""For a tracker whose senders do not trust each other: none can make a tick costly, or lend others their biases."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import polars as pl

from dslam.events.ticks import TICK
from dslam.model.params import Params

MOST_KINDS = 32
"""Of anchor, beside those of the known anchors."""
_MOST_ROWS = {"steps": 256, "magnetic_field": 256, "sightings": 4} | dict.fromkeys(("wifi", "beacons"), 2048)
_MOST_ROWS |= dict.fromkeys(("bluetooth", "ranges"), 2048)  # they are pooled by peer
_MOST_OTHER_ROWS = 16


def independent(params: Params) -> Params:
    """With what users share of their biases as each one's own. Their whole bias keeps its spread."""
    values: dict[str, float] = {}
    for name in "heading_bias", "stride_bias":
        own, shared = (float(getattr(params.motion, prefix + name)) for prefix in ("", "shared_"))
        values |= {f"motion.{name}": np.hypot(own, shared), f"motion.shared_{name}": 1e-6}
    return params.replace(values)


def thinned(
    tables: dict[str, pl.DataFrame], kinds: Collection[str], room: int, skipped: Counter[str]
) -> dict[str, pl.DataFrame]:
    """Evenly, where a user has more rows in a tick than any sensor gives. There is `room` for so many new `kinds`."""
    kept = {}
    for name, rows in tables.items():
        if rows.height > (most := _MOST_ROWS.get(name, _MOST_OTHER_ROWS)):
            is_kept = (pl.col("t").rank("ordinal") - 1) * most % pl.len() < most
            rows = rows.filter(is_kept.over("user", pl.col("t") // TICK))
        if name == "sightings" and (new := sorted(set(rows["kind"]) - set(kinds))[max(room, 0) :]):
            rows = rows.filter(~pl.col("kind").is_in(new))
        skipped[f"{name} beyond one user's share"] += tables[name].height - rows.height
        kept[name] = rows
    return kept
