"""Tables for radio calibration and surveys: RSS at known distances, or WiFi scans at known positions."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files.archives import unpacked
from dslam.files.bounds import bound, is_unmeasured, measured
from dslam.files.cells import LINE, Cells, header_names, read_cells
from dslam.files.text import read_head
from dslam.geo import to_local
from dslam.model.radio_map import SILENCE
from dslam.recording import Recording

UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
NEEDED = "the columns rssi and distance; or x, y, ap and rssi; or x, y and a column for each AP"
_RSS = r"rssi?([ _]?[(\[]?dbm[)\]]?)?"
_DISTANCE = r"(?:distance|dist|range)(?:[ _]?[(\[]?(m|cm|mm|ft)[)\]]?)?"
_X, _Y = (rf"{axis}( ?[(\[]m[)\]])?|{name}|{name[:3]}" for axis, name in (("x", "longitude"), ("y", "latitude")))
_WIDE_AP = r"(w?ap|mac|rssi?|bssid)[ _-]?\d+|[0-9a-f]{2}([:-][0-9a-f]{2}){5}"
_AP = "ap|bssid|mac"
_DEVICE = "device|phone|phoneid|user|rx_model"
_RECORDING = "recording|file|log|session"
_NOT_HEARD = 100
_FAINTEST = -104.5  # dBm; some sets write not heard as -105, -110 or -200
_STOREY, _HIGHEST = 3.7, 60.0  # metres; a table that begins higher has its heights above the sea
_FAR_METRES = 50.0  # phones that are mostly further apart do not hear each other


def _find(names: list[str], pattern: str) -> str | None:
    """The name that matches, preferring the earlier of the pattern's plain alternatives."""
    found = [name for name in names if re.fullmatch(pattern, name)]
    return min(found, key=lambda name: (name not in pattern, pattern.find(name)), default=None)


def _needed(path: Path, survey: bool) -> list[str] | None:
    """The header's own names for the columns that make it a calibration table."""
    for names in header_names(read_head(path)):
        for patterns in (_X, _Y, _AP, _RSS), (_RSS, _DISTANCE), (_X, _Y):
            found = [name for pattern in patterns if (name := _find(names, pattern))]
            if len(found) == len(patterns) and (patterns != (_X, _Y) or len(names) > 7):
                return found
        if survey and len(aps := [name for name in names if re.fullmatch(_WIDE_AP, name)]) >= 4:
            return [name for pattern in (_X, _Y) if (name := _find(names, pattern))] or aps[:1]
    return None


def _numbers(cells: Cells, columns: list[str]) -> list[pl.Series]:
    found = cells.numbers(columns).get_columns()
    for column in found:
        cells.refuse(~column.is_finite().fill_null(False), column.name, ", which is not a finite number")
    return found


def _text(cells: Cells, column: str | None) -> pl.Series:
    """A no-break space, as in a name that was pasted, makes no other device or floor."""
    text = cells.frame[column] if column else pl.repeat("", cells.frame.height, eager=True)
    return text.fill_null("").str.replace_all(r"\s", " ")


def _metres(cells: Cells, distance: pl.Series, unit: str | None) -> pl.Series:
    cells.refuse(distance < 0, distance.name, ", and a distance cannot be negative")
    unit = re.sub(_DISTANCE, r"\1", distance.name) or unit
    if unit is None and (middle := distance.quantile(0.5, "linear") or 0) > _FAR_METRES:
        cause = f"half of the values of {distance.name} are {middle!s} or more, which does not look like metres"
        raise InputError(f"{cause}: name the unit with --unit ({', '.join(UNITS)})", cells.path)
    return distance * UNITS[unit or "m"]


def _wide_scans(cells: Cells, labels: pl.DataFrame, taken: list[str | None]) -> pl.DataFrame:
    """A column is an AP's if all its numbers are RSS values, or 100 for not heard. A silent scan has a row of none."""
    aps = []
    for column in cells.numbers([name for name in cells.frame.columns if name not in (LINE, *taken)]).fill_nan(None):
        is_level = column.is_between(-200, 0) | (column == _NOT_HEARD) | pl.Series(is_unmeasured(column.to_numpy()))
        is_ap = is_level.all() and (column < 0).any()
        if (is_ap or re.fullmatch(_WIDE_AP, column.name)) and not (fits := is_level.fill_null(False)).all():
            cause = ", which is no RSS in dBm, nor 100 for not heard"
            cells.refuse(~fits & cells.is_given(column.name), column.name, cause)
        aps += [column] if is_ap else []
    if not aps:
        raise InputError(f"has no column of RSS values in dBm: a calibration table needs {NEEDED}", cells.path)
    rows = pl.DataFrame(aps).with_row_index(LINE).unpivot(index=LINE, variable_name="ap", value_name="rssi")
    rows = rows.filter(pl.col("rssi").is_between(_FAINTEST, 0, "left"))
    scans = labels.with_row_index(LINE).join(rows, LINE, how="left", maintain_order="left_right")
    return scans.with_columns(scan=pl.col(LINE).cast(pl.String)).drop(LINE)


def _floors(cells: Cells, column: str | None) -> pl.Series:
    """Whole numbers as they are; heights count in storeys from 0 m, so that the files of one building agree."""
    if column is None or cells.frame.is_empty():
        return pl.repeat(None, cells.frame.height, dtype=pl.Int32, eager=True)
    (numbers,) = _numbers(cells, [column])
    if column == "floor":
        cells.refuse(numbers != numbers.round(), column, ", which is no whole number")
        return numbers.cast(pl.Int32)
    rises = np.diff(heights := numbers.unique().sort().to_numpy())
    storey = min(rises[rises > 1.5], default=_STOREY)
    lowest = round(heights[0] / min(storey, 2 * _STOREY)) if abs(heights[0]) < _HIGHEST else 0
    floors = lowest + np.append(0, np.cumsum(np.round(rises / storey) * (rises > 1.5)))
    return numbers.replace_strict(heights, floors).cast(pl.Int32)


def read_radio_table(
    path: Path, by: str | None, unit: str | None, skipped: Counter[str], *, survey: bool = False
) -> pl.DataFrame | None:
    """Rows of `rssi` and `distance`, or of `scan, x, y, floor, ap, rssi`; None for a file that is no such table.

    Both also have `device` and `group`, which is the column `by` or else names the recording. Absent ones are "".
    A `survey` may lack positions, keeps its silent scans, and has numbers for floors.
    """
    with unpacked(path) as plain:
        if plain.is_dir() or not (needed := _needed(plain, survey)):
            return None
        cells = replace(read_cells(plain, needed), path=path)
    cells.refuse_totals()
    names = cells.frame.columns
    if by not in (None, "file", "device") and by not in names:
        raise InputError(f"has no column {by!r} to hold out by; it has: {', '.join(names[1:])[:200]}", path)
    device = _find(names, _DEVICE)
    group = by if by in names else device if by == "device" else None if by else _find(names, _RECORDING)
    labels = pl.DataFrame({"device": _text(cells, device), "group": _text(cells, group)})
    if re.fullmatch(_WIDE_AP, needed[0]):
        return _wide_scans(cells, labels.with_columns(x=None, y=None, floor=None), [device, group])
    if not re.fullmatch(_X, needed[0]):
        rssi, distance = _numbers(cells, needed)
        table = labels.with_columns(rssi=rssi, distance=_metres(cells, distance, unit))
    else:
        x, y, *rest = _numbers(cells, needed[:2] + needed[3:])
        scale = UNITS[unit or "m"]
        floor = _find(names, "floor|z")
        degrees = needed[0].startswith("lon") and (x.abs() <= 180).all() and (y.abs() <= 90).all()
        degrees = degrees and all(((axis - axis.mean()).abs() < 0.2).all() for axis in (x, y))  # or it spans a country
        if degrees and not survey:
            raise InputError("has its positions in degrees: give x and y, in metres", path)
        level = _floors(cells, floor) if survey else _text(cells, floor)
        labels = labels.with_columns(x=x * scale, y=y * scale, floor=level, degrees=degrees)
        if not rest:
            scans = _wide_scans(cells, labels, [*needed, floor, device, group])
            return scans if survey else scans.drop_nulls("ap")
        cells.refuse(cells.frame[needed[2]].is_null(), needed[2], "")
        rssi = rest[0]
        scan = _text(cells, _find(names, "scan|t|time"))
        table = labels.with_columns(ap=cells.frame[needed[2]], rssi=rssi, scan=scan)
    low, high, level_unit = bound("bluetooth", "rssi")
    table = table.with_columns(pl.col("rssi").replace(_NOT_HEARD, 0))  # and so counts as not measured
    outside = ~table["rssi"].is_between(low, high) & ~pl.Series(is_unmeasured(table["rssi"].to_numpy()))
    cells.refuse(outside, rssi.name, f", outside what is possible: {low:g} to {high:g} {level_unit}")
    return measured(table, skipped)


def is_survey(head: bytes, *, alone: bool) -> bool:
    """By its access points' names; or, if it was given `alone`, by positions beside enough levels."""
    lines = [*header_names(head)]
    if any(sum(bool(re.fullmatch(_WIDE_AP, name)) for name in names) >= 4 for names in lines):
        return True
    levels = max((sum(bool(re.fullmatch(r"100|-[3-9]\d", cell)) for cell in cells) for cells in lines), default=0)
    placed = [{*names} for names in lines if {"x", "y"} <= {*names}]
    return alone and any(
        levels >= 4 or (names & {"ap", "bssid", "mac"} and names & {"rssi", "rss"}) for names in placed
    )


def read_survey(path: Path, user: str) -> Recording:
    """As of somebody who takes no steps. The scans are numbered from 1, which is their time. Positions are labels."""
    table = read_radio_table(path, None, None, skipped := Counter[str](), survey=True)
    if table is None or "ap" not in table.columns:
        raise InputError("is no survey: it needs a column for each access point, or x, y, ap and rssi", path)
    scan = pl.col("index").min().over("scan", "device", "x", "y", "floor").rank("dense")
    table = table.with_row_index().with_columns(user=pl.lit(user), t=scan.cast(float))
    truth, origin = table.unique("t", maintain_order=True).drop_nulls("x"), None
    if truth.height and truth["degrees"][0]:
        origin = float(truth["y"].to_numpy().min()), float(truth["x"].to_numpy().min())
        truth = truth.with_columns(map(pl.Series, "xy", to_local(truth["y"], truth["x"], origin)))
    # A silent scan is one too.
    wifi = table.with_columns(pl.col("ap").fill_null("none"), pl.col("rssi").fill_null(SILENCE))
    return Recording(wifi=wifi, truth=truth, origin=origin, skipped=dict(+skipped))
