"""A survey's table, with a row for each scan or reading, as a recording of somebody who takes no steps."""

import re
from collections import Counter
from pathlib import Path

import polars as pl

from dslam.errors import InputError
from dslam.files.cells import header_names
from dslam.files.radio import WIDE_AP, read_radio_table
from dslam.geo import to_local
from dslam.model.radio_map import SILENCE
from dslam.recording import Recording


def is_survey(head: bytes, *, alone: bool) -> bool:
    """By its access points' names; or, if it was given `alone`, by positions beside enough levels."""
    lines = [*header_names(head)]
    if any(sum(bool(re.fullmatch(WIDE_AP, name)) for name in names) >= 4 for names in lines):
        return True
    levels = max((sum(bool(re.fullmatch(r"100|-[3-9]\d", cell)) for cell in cells) for cells in lines), default=0)
    placed = [{*names} for names in lines if {"x", "y"} <= {*names}]
    return alone and any(
        levels >= 4 or (names & {"ap", "bssid", "mac"} and names & {"rssi", "rss"}) for names in placed
    )


def read_survey(path: Path, user: str) -> Recording:
    """The scans are numbered from 1, which is their time. Their positions are labels."""
    table = read_radio_table(path, None, None, skipped := Counter[str](), survey=True)
    if table is None or "ap" not in table.columns:
        raise InputError("is no survey: it needs a column for each access point, or x, y, ap and rssi", path)
    scan = pl.col("index").min().over("scan", "device", "x", "y", "floor").rank("dense")
    table = table.with_row_index().with_columns(user=pl.lit(user), t=scan.cast(float))
    truth, origin = table.unique("t", maintain_order=True).drop_nulls("x"), None
    if truth.height and truth["degrees"][0]:
        origin = float(truth["y"].to_numpy().min()), float(truth["x"].to_numpy().min())
        truth = truth.with_columns(map(pl.Series, "xy", to_local(truth["y"], truth["x"], origin)))
    wifi = table.with_columns(
        pl.col("ap").fill_null("none"), pl.col("rssi").fill_null(SILENCE)
    )  # a silent scan is one too
    return Recording(wifi=wifi, truth=truth, origin=origin, skipped=dict(+skipped))
