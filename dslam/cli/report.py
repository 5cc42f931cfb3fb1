"""Summaries and tables for standard output."""

import shlex
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dslam.files.atomic import MARKERS, RESULT_MARKER, written_files

if TYPE_CHECKING:
    from dslam.evaluation.scoring import Score
    from dslam.recording import Recording

SCORE_COLUMNS = ("p25", "median", "p75", "p90", "max", "mean")


def line(label: str, text: str) -> None:
    print(f"{label + ':':<9} {text}")


def counts(numbers: Mapping[str, int]) -> str:
    """As in "3 users, 1,200 steps"."""
    return ", ".join(f"{number:,} {name}" for name, number in numbers.items() if number) or "nothing"


def kinds(names: Collection[str]) -> str:
    """As in " (2 door, 1 stairs)"."""
    return f" ({counts(dict(Counter(names).most_common(12)))})" if len(names) else ""


def users_of(recording: "Recording") -> set[str]:
    return {user for table in recording.tables().values() if "user" in table.columns for user in table["user"].unique()}


def contents(label: str, recording: "Recording") -> None:
    users = users_of(recording)
    rows = ", ".join(f"{name} {table.height:,}" for name, table in recording.tables().items())
    line(label, f"{len(users):,} user{'s' * (len(users) != 1)}; rows: {rows}")


def skipped(reasons: Mapping[str, int]) -> None:
    for reason, number in reasons.items():
        line("Skipped", f"{number:,} {reason}")


def wrote(folder: Path) -> None:
    files = [name for marker in MARKERS for name in written_files(folder, marker) or ()]
    files += [RESULT_MARKER] * (folder / RESULT_MARKER).is_file()
    names = sorted({"".join(name.partition("/")[:2]) for name in files})
    line("Wrote", f"{folder}: {', '.join(names)}")


def suggest(*words: object) -> None:
    line("Next", shlex.join(["dslam", *map(str, words)]))


def table(rows: Sequence[Sequence[str]]) -> None:
    """The first column flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def score_table(heading: str, scores: Mapping[str, "Score"]) -> None:
    rows = [[heading, *SCORE_COLUMNS, "in 95% ellipse"]]
    for name, score in scores.items():
        covered = "-" if score.coverage95 is None else f"{score.coverage95:.1%}"
        rows.append([name, *(f"{getattr(score, column):.2f}" for column in SCORE_COLUMNS), covered])
    table(rows)
