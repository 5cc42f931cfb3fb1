"""Scans of users who take no steps: a survey to map from, or single scans to place."""

from collections.abc import Iterator

import numpy as np
import polars as pl
import scipy
from numpy.typing import NDArray

from dslam.events.arrays import Floats, Ints, Points, distinct, xy
from dslam.events.screening import SCANS, respelled
from dslam.events.ticks import TICK
from dslam.events.trails import scans
from dslam.events.walks import UNKNOWN_START
from dslam.model.site import SiteFactor
from dslam.model.trails import TRAIL_SOURCES
from dslam.recording import Recording
from dslam.schema import MARKED_TRACKS
from dslam.sites.reference import Found
from dslam.sites.site import Site


def standing_users(recording: Recording) -> list[str]:
    """Those who have scans, no steps and no start."""
    scanning = distinct(recording.wifi["user"]) | distinct(recording.beacons["user"])
    return sorted(scanning - distinct(recording.steps["user"]) - distinct(recording.starts["user"]))


def without_users(recording: Recording, users: list[str]) -> Recording:
    tables = recording.tables().items() if users else ()
    return recording.replace(**{n: t.filter(~pl.col("user").is_in(users)) for n, t in tables if "user" in t.columns})


def walkers(recording: Recording) -> Recording:
    """Without the scans that a site places one by one."""
    if not (users := recording.site and recording.site.mapped.height and standing_users(recording)):
        return recording
    return recording.replace(**{name: getattr(recording, name).filter(~pl.col("user").is_in(users)) for name in SCANS})


def standing_scans(recording: Recording, site: Site) -> Iterator[tuple[int, pl.DataFrame, NDArray, NDArray]]:
    """Each source, its scans' user and t, and their `scans.levels`.

    A scan is a user's rows at one time or, where each packet has a time of its own, in one tick.
    """
    users = standing_users(recording)
    for name, column in SCANS.items():
        if (table := getattr(recording, name).filter(pl.col("user").is_in(users))).is_empty():
            continue
        are_packets = pl.len().over("user") < 1.5 * pl.col("t").n_unique().over("user")
        tick = pl.col("t").max().over("user", pl.col("t") // TICK)
        table = table.with_columns(t=pl.when(are_packets & (name == "beacons")).then(tick).otherwise("t"))
        table = respelled(table, column, site.spelling).with_columns(scan=pl.struct("user", "t").rank("dense") - 1)
        keys = table.unique("scan").sort("scan")["user", "t"]
        columns = table["scan"].to_numpy().astype(np.int64), scans.hashed(table[column]), table["rssi"].to_numpy()
        yield TRAIL_SOURCES.index(name), keys, *scans.levels(*columns, keys.height)


def _estimates(found: Found, params: SiteFactor) -> tuple[Points, Floats, Ints, Floats]:
    """The spatial median on the likeliest floor, the spread about it, that floor, and the chance of being unmapped."""
    score = np.where(found.used, found.terms[..., 0], -1e4)
    weight = scipy.special.softmax(score, 1)
    on_floor = ((found.floor[:, None] == found.floor[..., None]) * weight[:, None]).sum(2)
    floor = np.take_along_axis(found.floor, on_floor.argmax(1, keepdims=True), 1)
    pull = own = weight * (found.floor == floor)
    for _ in range(6):  # Weiszfeld's iteration
        centre = (pull * found.position).sum(1) / pull.sum(1)
        pull = own / np.sqrt(np.abs(found.position - centre[:, None]) ** 2 + 2 * found.spread + 0.1)
    off = xy(found.position - centre[:, None])
    cov = np.einsum("sk,ski,skj->sij", weight, off, off)
    cov += (weight * (found.spread + found.variance)).sum(1)[:, None, None] * np.eye(2)
    lost = scipy.special.expit(np.log(float(params.unmapped)) - found.log_odds)
    cov = float(params.scan_inflation) * cov + lost[:, None, None] * UNKNOWN_START**2 * np.eye(2)
    return centre, cov, floor[:, 0], lost


def place_scans(recording: Recording, site: Site, params: SiteFactor) -> pl.DataFrame:
    """A row of a result's tracks for each, from that scan alone. Of two at one time, the WiFi scan counts."""
    parts = [MARKED_TRACKS.holding(["placed"]).empty()]
    for source, keys, values, names in standing_scans(recording, site):
        found = site.radio[source].search(values, names, float(params.nearness))
        centre, cov, floor, lost = _estimates(found, params)
        is_heard = found.used.any(1)
        centre = np.where(is_heard, centre, site.centre or 0)
        columns = {"x": centre.real, "y": centre.imag, "var_x": cov[:, 0, 0], "var_y": cov[:, 1, 1]}
        columns |= {"cov_xy": cov[:, 0, 1], "floor": np.where(is_heard, floor, site.ground)}
        parts.append(MARKED_TRACKS.conform(keys.with_columns(**columns).with_columns(placed=lost < 0.5)))
    placed_first = pl.concat(parts).sort("user", "t", -pl.col("placed"), maintain_order=True)
    return placed_first.unique(["user", "t"], keep="first", maintain_order=True)
