"""Readings at known distances, for radio calibration: from tables or labelled recordings."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.events import wifi
from dslam.events.arrays import Floats, Ints, ranks
from dslam.events.encounters import WIFI_CLOSENESS
from dslam.files.params import resolve_params
from dslam.files.radio import NEEDED, read_radio_table
from dslam.inputs.loading import load_each
from dslam.learning.examples import Example, build_examples
from dslam.model.radio import BLUETOOTH, NO_LIMIT, WIFI
from dslam.settings import Settings

log = logging.getLogger(__name__)

_FOLDS = 5  # of the cross-validation; under twice as many groups are each a fold
_MOST_SCANS = 1500  # of one floor: all their pairs are compared, so more are thinned


class Samples(NamedTuple):
    name: str
    source: int
    held_out_by: str
    limit: float  # lower readings were left out
    reading: Floats
    distance: Floats
    device: Ints
    folds: Ints  # [2, samples]: of either end. A fold is tested on by the first, and left out of training by both

    def take(self, rows: np.ndarray) -> "Samples":
        columns = self.reading[rows], self.distance[rows], self.device[rows], self.folds[:, rows]
        return Samples(*self[:4], *columns)


def _located(example: Example, table: pl.DataFrame, column: str) -> tuple[np.ndarray, Ints]:
    """The true position of the user in `column` at each row's time, NaN where it is unknown, and a key of their floor.

    Two keys are equal only where both the measured and the labelled floors are.
    """
    walks, t = example.scene.walks, table["t"].to_numpy()
    rows, user, when = walks.covered(table, column)
    place, variance = example.labels.locate(resolve_params(None, example.recording).motion, user, when)
    position = np.full(table.height, np.nan + 0j)
    position[rows] = np.where(np.isfinite(variance), place, np.nan)
    floor = 10_000 * example.labelled_floor(table[column], t, np.zeros(len(t), np.int64))
    floor[rows] += walks.floor(user, when)
    return position, floor


def _from_recording(example: Example, several: bool, skipped: Counter[str]) -> Iterator[pl.DataFrame]:
    recording = example.recording
    names: dict = {"device": pl.col("user"), "group": pl.lit(recording.name * several), "rssi": pl.col("rssi")}
    if (packets := recording.bluetooth.sort("user", "peer", "t")).height:
        (here, floor), (there, peer_floor) = (_located(example, packets, who) for who in ("user", "peer"))
        located = packets.select(**names, distance=np.abs(here - there), level=floor == peer_floor).drop_nans()
        skipped["encounters across floors"] += int((~located["level"]).sum())
        yield located.filter("level").drop("level")
    if (scans := recording.wifi.filter(pl.col("age").fill_null(0) <= wifi.STALE)).height:
        at, floor = _located(example, scans, "user")
        place: dict = {"x": at.real, "y": at.imag, "floor": recording.name + " " + pl.Series(floor).cast(pl.String)}
        yield scans.select("ap", **names, **place, scan=pl.col("t").cast(pl.String)).drop_nans()


def _tables(path: Path, by: str | None, unit: str | None, skipped: Counter[str]) -> Iterator[pl.DataFrame]:
    if not path.exists():
        raise InputError("there is no such file or folder", path)
    csv = (file for file in path.rglob("*") if file.name.lower().endswith((".csv", ".csv.gz")))
    files = sorted(csv) if path.is_dir() else [path]
    recorded = any(file.name.lower() == "truth.csv" for file in files)
    tables = {} if recorded else {file: read_radio_table(file, by, unit, skipped) for file in files}
    if found := {file: table for file, table in tables.items() if table is not None}:
        skipped["files that are no calibration table"] += len(tables) - len(found)
        yield from (table.with_columns(file=pl.lit(str(file))) for file, table in found.items())
        return
    try:
        recordings = load_each(path)
    except InputError as error:
        if recorded:
            raise
        raise InputError(f"is neither a labelled recording nor a table with {NEEDED}", path) from error
    for example in build_examples(recordings, Settings(encounters="none", trails="none")):
        parts = _from_recording(example, len(recordings) > 1 and by != "device", skipped)
        yield from (table.with_columns(file=pl.lit(str(path))) for table in parts)


def _number(table: pl.DataFrame, *columns: str) -> Ints:
    return table.select(pl.struct(columns).rank("dense")).to_series().to_numpy().astype(np.int64) - 1


def _folds(table: pl.DataFrame, by: str | None) -> tuple[Ints, str]:
    choices: dict = {by: ("file",) if by == "file" and not table["group"].max() else ("group",)} if by else {}
    for name, columns in (choices or {"recording": ("file", "group"), "device": ("device",)}).items():
        if (number := _number(table, *columns)).max() > 0:
            return number % (_FOLDS if number.max() >= 2 * _FOLDS else 2 * _FOLDS), name
    if by and (by != "device" or _number(table, "device").max() == 0):
        raise InputError(f"holding out by {by} needs two or more of them, and there is one")
    if by:
        return _number(table, "device") % _FOLDS, by
    log.warning("There is one recording and one device, so rows are held out, which flatters every model")
    return np.arange(table.height) % _FOLDS, "rows"


def _packets(table: pl.DataFrame, by: str | None, pool: int) -> Samples:
    if pool > 1:
        run = pl.struct("file", "group", "device", pl.col("distance").round(1)).rle_id()
        part = pl.int_range(pl.len()).over(run) // pool
        pools = table.group_by(run.alias("run"), part.alias("n"), maintain_order=True)
        table = pools.agg(pl.col("rssi", "distance").median(), pl.col("file", "group", "device").first())
    table = table.sort("file", "group", "device", "distance", "rssi")  # the order of the rows must not matter
    fold, held = _folds(table, by)
    rssi, distance = table["rssi"].to_numpy(), table["distance"].to_numpy()
    device = _number(table, "file", "device")
    return Samples("Bluetooth RSS", BLUETOOTH, held, rssi.min() - 0.5, rssi, distance, device, np.stack([fold, fold]))


def _scan_pairs(table: pl.DataFrame, by: str | None, settings: Settings) -> list[Samples]:
    """Pairs of scans on one floor, by two devices where there are several, that pass for an encounter."""
    key = "floor", "file", "group", "device", "scan", "x", "y"
    table = table.group_by(*key, "ap").agg(pl.col("rssi").mean()).sort(*key, "ap")
    scan = _number(table, *key)
    each = table[np.unique(scan, return_index=True)[1]]
    floor = _number(each, "floor")
    device = _number(each, "device")
    fold, held = _folds(each, by)
    kept = (ranks(floor) % -(-np.bincount(floor) // _MOST_SCANS)[floor] == 0)[scan]
    heard = (column[kept] for column in (scan, _number(table, "ap"), table["rssi"].to_numpy()))
    scans = wifi.Scans(device, np.zeros(len(device)), *heard)
    position = each["x"].to_numpy() + 1j * each["y"].to_numpy()

    def samples(name: str, limit: float, a: Ints, b: Ints, reading: Floats, passes: np.ndarray) -> Samples:
        a, b = np.where((a + b) % 2, (a, b), (b, a))  # so that every fold gets its share of the tests
        distance = np.abs(position[a] - position[b])
        found = Samples(name, WIFI, held, limit, reading, distance, device[a], fold[np.stack([a, b])])
        return found.take(passes & ((device[a] != device[b]) | (device.max() == 0)))

    paper = wifi.paper_pairs(scans, floor, settings.wifi_aps)
    ours = wifi.cosine_pairs(scans, floor, WIFI_CLOSENESS)
    return [
        samples("WiFi, the paper's similarity", NO_LIMIT, *paper, paper[2] <= settings.wifi_threshold),
        samples("WiFi closeness", WIFI_CLOSENESS, *ours, np.isfinite(ours[2])),
    ]


def read_samples(
    paths: list[Path], by: str | None, unit: str | None, pool: int, settings: Settings, skipped: Counter[str]
) -> list[Samples]:
    """One set of samples for each measure that the inputs allow."""
    tables = [table for path in paths for table in _tables(path, by, unit, skipped) if table.height]
    packets, scans = ([table for table in tables if ("ap" in table.columns) == wanted] for wanted in (False, True))
    found = [_packets(pl.concat(packets, how="diagonal"), by, pool)] if packets else []
    return found + (_scan_pairs(pl.concat(scans, how="diagonal"), by, settings) if scans else [])
