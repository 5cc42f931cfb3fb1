"""A mapping to try for an unknown table. It is only shown: a guess of axes, signs and units needs its owner's eye."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from dslam.errors import InputError
from dslam.files.cells import Cells, header_names, read_cells
from dslam.files.text import read_head
from dslam.logs import columns

_TIME = re.compile(r"time|date|stamp|elapsed|yyyy|millis|nanos|^(t|ts|ms|secs?|seconds)$")
_AXIS = re.compile(r"(?P<before>.*(?=[xyz]$)|.*?(?<![a-z]))(?P<axis>[xyz])(?P<after>(_.*|axis|acc.*|gyr.*|mag.*)?)")
_VECTORS = {  # the first that matches
    "": "uncal|bias|orient|attitude|angle|quat|vector",
    "gravity": "grav",
    "linear": "lin|user",
    "accelerometer": r"acc|force|^(g_?f|a)(_|$)|m_s_?2",
    "gyroscope": r"gyr|rot|angular|^[wg](_|$)|(rad|deg)_s",
    "magnetometer": r"mag|^[bm](_|$)|[uμ]t$",
}
_SCALARS = {
    "barometer": ["pressure|baro|^p$"],
    "gps": ["latitude|^lat$", "longitude|^(lon|lng)$", "(?<!vertical)(?<!vertical_)accuracy"],
}


def guess_mapping(paths: list[Path]) -> str | None:
    """For the first table with sensor-like columns, and those beside it that have other sensors."""
    guesses: dict[Path, dict[str, str]] = {}
    for path in paths[:20]:
        with suppress(InputError):
            if (guess := _guess(path)) and not any(guess.keys() & other.keys() - {"t"} for other in guesses.values()):
                guesses[path] = guess
    entries: dict[str, str] = {}
    for path, guess in guesses.items():
        for kind, text in guess.items():
            at = f"@{columns.plain(path.stem)}:" if len(guesses) > 1 and kind != "t" else ":"
            entries.setdefault(kind, f"{kind}={text.replace(':', at).rstrip(':')}")
    return " ".join(entries.values()) or None


def _guess(path: Path) -> dict[str, str]:
    for header in header_names(read_head(path)):
        times = [name for name in header if _TIME.search(columns.plain(name))]
        times.sort(key=lambda name: "yyyy" not in name)  # a full date is a clock that phones share
        if times and "user" not in header and (sensors := _sensors(header, columns.plain(path.stem))):
            cells = read_cells(path, [times[0], *sensors[0][1]], lenient=True)
            guess: dict[str, str] = {}
            for kind, names in [*(("t", [name]) for name in times), *sensors]:
                if kind not in guess and (unit := _unit(kind, names, cells)) is not None:
                    typed = [columns.plain(n, unit=not columns.column_named(columns.plain(n), header)) for n in names]
                    guess[kind] = f"{','.join(typed)}:{unit}"
            if "accelerometer" in guess:
                guess = {kind: text for kind, text in guess.items() if kind not in ("linear", "gravity")}
            return guess if "t" in guess and len(guess) > 1 else {}
    return {}


def _sensors(header: list[str], stem: str) -> list[tuple[str, list[str]]]:
    """What each group of columns may be."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for name in header:
        if match := _AXIS.fullmatch(bare := columns.plain(name)):
            label = f"{match['before']}{match['after']}".replace("axis", "").strip("_") or stem
            groups[label + columns.plain(name, unit=True).removeprefix(bare)][match["axis"]] = name
    found = []
    for label, axes in groups.items():
        if len(axes) == 3 and (kind := next((k for k, words in _VECTORS.items() if re.search(words, label)), "")):
            found.append((kind, names := [axes[axis] for axis in "xyz"]))
            found += [("linear", names)] if kind == "accelerometer" else []  # if it turns out to lack gravity
    for kind, patterns in _SCALARS.items():
        if all(names := [next((n for n in header if re.search(p, columns.plain(n))), "") for p in patterns]):
            found.append((kind, names))
    return found


def _unit(kind: str, names: list[str], cells: Cells) -> str | None:
    """Empty where none is needed, and None if the values fit none."""
    if kind == "gps" or (kind == "t" and cells.frame[names[0]].str.contains(columns.CLOCK).any()):
        return ""
    numbers = cells.numbers(names)
    if numbers[names[0]].null_count() == numbers.height:
        return None
    fitting = columns.units_that_fit(kind, numbers.to_numpy())
    return unit if (unit := columns.unit_in_header(kind, names[0])) in fitting else next(iter(fitting), None)
