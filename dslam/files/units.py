"""Numbers that are possible one by one, but together show a wrong unit or a wrong clock."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files.cells import LINE

logger = logging.getLogger(__name__)

_PAST_A_TURN = 7.0  # radians: more than any wrapped heading, or any difference of two
_SLOWEST_SECONDS = {"steps": 100.0, "accelerometer": 1.9, "gyroscope": 1.9}  # usual interval between rows
_OTHER_CLOCK_SECONDS = 365 * 86400
_MARGIN_SECONDS = 600


def hint(table: str, column: str, values: pl.Series, value: float) -> str:
    """The likely cause of a value that is out of bounds, if there is one."""
    if column == "t" and 0 < value < 1e20:
        power = 3 if value < 1e14 else 6 if value < 1e17 else 9
        unit = {3: "milliseconds", 6: "microseconds", 9: "nanoseconds"}[power]
        mixed = " mixed with seconds" if (values < 1e11).any() else ", not seconds"
        return f", which looks like {unit}{mixed}: divide by {10**power:,}"
    if column == "rssi" and value > 0:
        return ", but RSS is in dBm, which are negative: leave out the rows of what was not heard"
    if column == "length" and 0 < value < 2000:
        return ", too long for a step in metres: is it in centimetres or millimetres?"
    if column == "pressure" and (25 < value < 120 or 25e3 < value < 120e3):
        return f", which looks like {'kPa' if value < 120 else 'Pa'}, not hPa"
    if table == "gyroscope" and abs(value) < 5000:
        return ", which looks like degrees a second, not rad/s"
    return ""


def check_units(name: str, table: pl.DataFrame, path: Path) -> None:
    """Refuse a table, given with its lines, in which some user's rows are in another unit."""
    if name not in _SLOWEST_SECONDS:
        return
    for (user,), rows in table.sort("t").partition_by("user", as_dict=True).items():
        t = rows["t"].to_numpy()
        line = rows[LINE][0]
        if len(t) > 10 and (interval := np.median(np.diff(t))) > _SLOWEST_SECONDS[name]:
            cause = f"the rows of {user!r} are {interval:g} apart in t, which looks like milliseconds, not seconds"
            raise InputError(cause, path, line)
        if name == "steps" and _in_degrees(t, heading := rows["heading"].to_numpy()):
            row = int(np.argmax(np.abs(heading) > _PAST_A_TURN))
            cause = f"heading is {heading[row]:g}, and the headings of {user!r} look like degrees"
            raise InputError(f"{cause}: give radians, anticlockwise from +x", path, rows[LINE][row])
        if name == "accelerometer" and len(t) > 10:
            size = np.median(np.linalg.norm(rows.select("x", "y", "z").to_numpy(), axis=1))
            if size < 4:
                cause = f"the acceleration of {user!r} is about {size:.2g}, which looks like g or lacks gravity"
                raise InputError(f"{cause}: give m/s² with gravity", path, line)


def _in_degrees(t: np.ndarray, heading: np.ndarray) -> bool:
    """Radians may drift far past 2π, but then they get there by small changes."""
    large = np.abs(heading) > _PAST_A_TURN
    if not large.any():
        return False
    if (heading % 5 == 0).all():
        return True
    change = np.diff(heading)
    turn = np.abs(np.angle(np.exp(1j * change)))
    # Not a leap: whole turns, a gyroscope that is set back to zero, or turning on the spot during a pause.
    leaps = (np.abs(change) > _PAST_A_TURN) & (turn > 0.3) & large[1:] & (np.diff(t) < 5)
    if leaps.sum() > 0.02 * (turn > 0.3).sum():
        return True
    # A straight walk in degrees has no leap, but its noise of a degree or two would be a sharp turn at each step.
    return bool(len(turn) >= 10 and np.median(turn) > 0.8 and large.mean() > 0.95 and np.ptp(heading) < 20)


def check_clocks(tables: Mapping[Path, pl.DataFrame], walking: pl.Series) -> None:
    """Refuse a table whose times cannot be on the clock of `walking`, the times of all steps or sensor samples."""
    if walking.len() < 2:
        return
    start = float(walking.to_numpy().min())
    end = float(walking.to_numpy().max())
    for path, table in tables.items():
        if "t" not in table.columns or table.is_empty():
            continue
        t = table["t"].to_numpy()
        inside, scaled = ((start - _MARGIN_SECONDS <= u) & (u <= end + _MARGIN_SECONDS) for u in (t, t / 1000))
        spans = f"t runs from {t.min():.10g} to {t.max():.10g}, and the walking from {start:.10g} to {end:.10g}"
        if inside.mean() <= 0.5 and scaled.all() and t.max() > 100 * (end + 1) > 0:
            raise InputError(f"{spans}: this looks like milliseconds mixed with seconds", path)
        gap = max(start - t.max(), t.min() - end)
        if gap > _OTHER_CLOCK_SECONDS:
            raise InputError(f"{spans}: all tables need one clock, in seconds", path)
        if gap > _MARGIN_SECONDS:
            logger.warning("%s: %s. Is it on another clock, or in another time zone?", path.name, spans)
