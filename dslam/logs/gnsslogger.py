"""Logs of Android's GnssLogger: lines of a type and values between commas, below comments that name the values."""

import re
from collections import Counter
from pathlib import Path

import polars as pl

from dslam.errors import InputError
from dslam.files.text import read_text
from dslam.logs.lines import Lines
from dslam.logs.log import DAMAGED, Log

_VECTORS = {"accelerometer": "Accel", "gyroscope": "Gyro", "magnetometer": "Mag"}
_AXES = {"x": 3, "y": 4, "z": 5}  # places in the line; an uncalibrated sensor's bias follows
_FIX = {"t": "unixtimemillis|.*timeinms", "lat": "latitude.*", "lon": "longitude.*", "accuracy": "accur.*"}
_NAMED = {  # these have moved between versions, so the header gives their places
    "gps": ("Fix", _FIX),
    "barometer": ("Pressure", {"t": "utctimemillis", "pressure": "pressurehpa"}),
}
_PROVIDERS = ("GPS", "FLP", "FUSED")  # the first that the log has; a network's guess says nothing of entrances
_FIELDS = 20


def find(path: Path, head: bytes) -> Path | None:
    pattern = rb"^# ?(Fix,Provider|(Uncal)?Accel,utcTimeMillis),|^Uncal(Accel|Gyro|Mag),\d{13},"
    return path if re.search(pattern, head, re.MULTILINE) else None


def read(path: Path) -> Log:
    data = read_text(path)
    described = re.findall(r"(?m)^# ?(\w+),(.*)$", data[: 2**14].decode(errors="replace"))
    header = {kind: [kind, *names.lower().replace(" ", "").split(",")] for kind, names in described}
    lines = Lines(data, ",", range(_FIELDS))
    counts = {kind: n for kind, n in lines[0].value_counts().rows() if kind and kind.strip()[:1] not in ("", "#")}
    log = Log({}, Counter(), unread={kind for kind in counts if kind in header or kind.isalpha()})
    log.skipped[DAMAGED] = sum(n for kind, n in counts.items() if kind not in log.unread)

    def records(kind: str, places: dict[str, int], rows: pl.Series) -> pl.DataFrame:
        log.unread.discard(kind)
        if (width := len(header.get(kind, ()))) and width < _FIELDS:  # two records on a line, or decimal commas
            too_long = rows & lines[width].is_not_null()
            log.skipped[DAMAGED] += int(too_long.sum())
            rows &= ~too_long
        table = pl.DataFrame({column: lines.numbers(place, rows) for column, place in places.items()})
        return table.with_columns(pl.col("t") / 1000)

    for name, kind in _VECTORS.items():
        raw = f"Uncal{kind}"
        if kind in counts:
            log.tables[name] = records(kind, {"t": 1} | _AXES, lines[0] == kind)
            log.spare |= log.unread & {raw}
        elif raw in counts:
            rows = lines[0] == raw
            biased = lines[6].filter(rows).is_not_null().any()  # early versions wrote no bias
            table = records(raw, {"t": 1} | _AXES | {f"bias_{a}": p + 3 for a, p in _AXES.items() if biased}, rows)
            log.tables[name] = table.select("t", *(pl.col(a) - (pl.col(f"bias_{a}") if biased else 0) for a in _AXES))

    for name, (kind, patterns) in _NAMED.items():
        places = {column: _place(header.get(kind, []), pattern) for column, pattern in patterns.items()}
        rows = lines[0] == kind
        if kind in counts and not all(places.values()):
            log.unread.discard(kind)
            log.unreadable.append(InputError(f"its {kind} records lack the header line that names their values", path))
        elif kind in counts:
            if kind == "Fix":
                provider = lines[1].str.to_uppercase()
                present = set(provider.filter(rows).drop_nulls())
                best = next((known for known in _PROVIDERS if known in present), "")
                log.unread |= {f"Fix by {other}" for other in present - {best}}
                rows &= provider == best
            log.tables[name] = records(kind, places, rows)
    return log


def _place(names: list[str], pattern: str) -> int:
    """0 where there is none."""
    return next((place for place, name in enumerate(names[:_FIELDS]) if re.fullmatch(pattern, name)), 0)
