"""Any logger's tables, read by a mapping such as `t=time:ms accelerometer=gFx,gFy,gFz:g gyroscope=wx,wy,wz`."""

import logging
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import polars as pl

from dslam.errors import InputError
from dslam.files.cells import LINE, Cells, header_names, read_cells
from dslam.files.text import read_head
from dslam.logs import columns
from dslam.logs.columns import PARTS, UNITS
from dslam.logs.log import DAMAGED, Log, kept

logger = logging.getLogger(__name__)

UNSET = "rows of zeros from before a sensor's first reading"
_ENTRY = re.compile(r"(\w+) *=([^:@=]+)(?:@([^:=]+))?(?::([^=]+))?")
_EXAMPLE = "as in 't=time:ms accelerometer=ax,ay,az:g'"


class Placement(NamedTuple):
    """Where one sensor, or the time, stands."""

    names: list[str]
    file: str | None
    unit: str | None


class Mapped:
    """A format. A file with all the mapping's sensors is one log; files with some each are one log for their folder."""

    def __init__(self, mapping: str) -> None:
        entries = [_entry(text) for text in re.split(r"[\s;]+(?=\w+ *=)", mapping.strip(" ;\n"))]
        self._entries = dict(entries)
        if "t" not in self._entries or len(entries) < 2 or len(entries) > len(self._entries):
            raise InputError(f"the mapping of columns needs t and at least one sensor, each once, {_EXAMPLE}")
        self.files: dict[Path, list[Path]] = defaultdict(list)
        """Those of each log that was found."""

    def find(self, path: Path, head: bytes) -> Path | None:
        if b"\0" in head or len(layout := self._layout(path, head)) < 2:
            return None
        log = path if len(layout) == len(self._entries) else path.parent if path.parent.name else path.resolve().parent
        self.files[log] += [path] * (path not in self.files[log])
        return log

    def read(self, path: Path) -> Log:
        log = Log({})
        layouts = {file: self._layout(file, read_head(file)) for file in self.files[path]}
        for kind, entry in self._entries.items():
            having = [file.name for file, layout in layouts.items() if kind in layout]
            if not having:
                raise InputError(f"has no columns {', '.join(entry.names)} for the {kind}", self.files[path][0])
            if len(having) > 1 and kind != "t":
                cause = f"{' and '.join(having[:2])} both have the columns for the {kind}"
                raise InputError(f"{cause}: name the file, as in {kind}={','.join(entry.names)}@FILE", path)
        for file, layout in layouts.items():
            self._read_file(file, layout, log)

        log.add_gravity(path, "map gravity too")
        if "accelerometer" in log.tables and log.tables["accelerometer"].select(pl.col("z").median() < -7).item():
            remedy = "if the phone was not face down, these are iOS's signs: put a minus before each of the three names"
            logger.warning("%s: the acceleration along z is negative; %s", path.name, remedy)
        return log

    def _layout(self, path: Path, head: bytes) -> dict[str, list[str]]:
        """The header's own names for the time, and for each sensor that the file has."""
        for header in header_names(head):
            if columns.column_named(self._entries["t"].names[0], header):
                stem = columns.plain(path.stem)
                here = {k: e for k, e in self._entries.items() if k == "t" or e.file in (None, stem)}
                found = {k: [columns.column_named(name, header) or "" for name in e.names] for k, e in here.items()}
                if len(layout := {kind: names for kind, names in found.items() if all(names)}) > 1:
                    return layout
        return {}

    def _read_file(self, path: Path, layout: dict[str, list[str]], log: Log) -> None:
        used = list(dict.fromkeys(name for names in layout.values() for name in names))
        cells = read_cells(path, used, lenient=True)
        log.skipped[DAMAGED] += cells.damaged
        log.unread |= {*cells.frame.columns} - {LINE, *used}
        if "user" in cells.frame.columns and cells.frame["user"].n_unique() > 1:
            raise InputError("has several users, and a mapped table is one phone's: split it", path)
        clock = columns.clock_seconds(cells, time := layout["t"][0])
        numbers = cells.numbers([name for name in used if name != time or clock is None])
        moving = bool(layout.keys() - {"t", "barometer", "gps"})  # only motion sensors have a usual rate
        t = self._in_our_units("t", numbers.select(time), cells, check=moving)["t"] if clock is None else clock
        for kind in (kind for kind in layout if kind != "t"):
            table = self._in_our_units(kind, numbers.select(layout[kind]), cells).with_columns(t=t)
            # A row may be another sensor's, and leave these cells empty or repeat them.
            table = table.filter(cells.frame.select(pl.any_horizontal(pl.col(layout[kind]).is_not_null())).to_series())
            if kind not in ("gyroscope", "linear"):
                measured = table.select(pl.any_horizontal(pl.exclude("t", "accuracy") != 0)).to_series()
                table = kept(table, measured.to_numpy(), UNSET, log.skipped)
            if kind == "gps":
                table = table.filter(pl.struct(PARTS[kind]).rle_id().is_first_distinct())
            log.tables[kind] = table

    def _in_our_units(self, kind: str, numbers: pl.DataFrame, cells: Cells, *, check: bool = True) -> pl.DataFrame:
        entry = self._entries[kind]
        unit = entry.unit or columns.unit_in_header(kind, numbers.columns[0]) or next(iter(UNITS[kind]))
        if check and unit not in (fitting := columns.units_that_fit(kind, numbers.to_numpy())):
            advice = f"try {kind}={','.join(entry.names)}:{fitting[0]}" if fitting else "are these the right columns?"
            advice += " If they lack gravity, map them as linear" * (kind == "accelerometer" and not fitting)
            cause = f"the values of {', '.join(numbers.columns)} do not fit a phone's {kind} in {unit}"
            raise InputError(f"{cause}: {advice}", cells.path)
        factors = [UNITS[kind][unit] * (-1 if name.startswith("-") else 1) for name in entry.names]
        return pl.DataFrame(numbers.to_numpy() * factors, list(PARTS[kind]), orient="row")


def _entry(text: str) -> tuple[str, Placement]:
    if not (match := _ENTRY.fullmatch(text)) or (kind := match[1].lower()) not in UNITS:
        raise InputError(f"{text!r} is no mapping: write NAME=COLUMNS:UNIT for {', '.join(UNITS)}, {_EXAMPLE}")
    names = [name.strip() for name in match[2].split(",")]
    if not len({columns.plain(name, unit=True) for name in names}) == len(names) == len(PARTS[kind]):
        raise InputError(f"{text!r}: {kind} takes one column for each of {', '.join(PARTS[kind])}")
    if not (unit := match[4] and columns.unit_named(kind, match[4])) and match[4]:
        raise InputError(f"{text!r}: the units of {kind} are {', '.join(UNITS[kind])}")
    return kind, Placement(names, match[3] and columns.plain(Path(match[3]).stem), unit)
