"""Readings that come with a user's own token count only if the peer has lately read the sender too.

Else anybody could claim to stand beside anybody, and so move them, and learn where they are.
"""

from pathlib import Path
from typing import Any

import polars as pl

from dslam.files.store import NAMES, connect
from dslam.schema import ENCOUNTERS

_WITHIN = 60.0  # seconds
_ANY_TOKEN = "SELECT 1 FROM names WHERE token IS NOT NULL LIMIT 1"


class Answers:
    def __init__(self, folder: Path) -> None:
        self._names = connect(folder / NAMES)
        self.recent = ENCOUNTERS.empty().select("user", "peer", "t")  # each pair's last, while anybody has a token

    def answered(self, tables: dict[str, pl.DataFrame], senders: list[str], clock: float) -> dict[str, pl.DataFrame]:
        """Those of the next tables that change when these senders' unanswered readings are left out."""
        met = {name: rows for name, rows in tables.items() if "peer" in rows.columns}
        if not (met and (senders or self._names.execute(_ANY_TOKEN).fetchall())):
            return {}
        every = pl.concat([self.recent, *(rows.select(self.recent.columns) for rows in met.values())]).sort("t")
        self.recent = every.filter(pl.col("t") > clock - _WITHIN).unique(["user", "peer"], keep="last")
        back = every.select("t", user="peer", peer="user", answered=True)
        nearest: dict[str, Any] = {"by": ["user", "peer"], "strategy": "nearest", "check_sortedness": False}
        is_kept = pl.col("answered").is_not_null() | ~pl.col("user").is_in(senders)
        return {
            name: rows.sort("t").join_asof(back, on="t", tolerance=_WITHIN, **nearest).filter(is_kept).drop("answered")
            for name, rows in met.items()
            if senders
        }
