"""A table of figures as CSV with every digit, and rounded as Markdown and LaTeX."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from dslam.files.tables import write_table

_SHARES = ("tracked", "floor_accuracy", "coverage50", "coverage95")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"} | {c: "\\" + c for c in "&%$#_{}"}


def rounded_rows(table: pl.DataFrame, escape: Callable[[str], str] = str, minus: str = "-") -> list[list[str]]:
    """The header and the rows as text, without the columns that are empty."""

    def cell(name: str, value: Any) -> str:
        if isinstance(value, float):
            return escape(f"{value:.1%}") if name in _SHARES else f"{value:.2f}".replace("-", minus)
        return "--" if value is None else escape(" ".join(str(value).split()))

    table = table.select(column for column in table if column.is_empty() or column.is_not_null().any())
    return [list(map(escape, table.columns)), *([cell(*each) for each in row.items()] for row in table.to_dicts())]


def write_for_papers(table: pl.DataFrame, stem: Path) -> None:
    """`stem` with the suffixes .csv, .md and .tex. The LaTeX needs the package booktabs."""
    write_table(table, stem.with_suffix(".csv"))
    head, *rows = rounded_rows(table, lambda text: re.sub(r"([\\|*_`<>\[\]&~$])", r"\\\1", text))
    is_text = [table.schema[name.replace("\\", "")] == pl.String for name in head]
    lines = [f"| {' | '.join(row)} |" for row in (head, ["---" if text else "--:" for text in is_text], *rows)]
    stem.with_suffix(".md").write_bytes("\n".join([*lines, ""]).encode())
    head, *rows = rounded_rows(table, lambda text: text.translate(str.maketrans(_LATEX)), "$-$")
    first, *lines = (" & ".join(row) + r" \\" for row in (head, *rows))
    begin = r"\begin{tabular}{" + "".join("l" if text else "r" for text in is_text) + "}"
    lines = [begin, r"\toprule", first, r"\midrule", *lines, r"\bottomrule", r"\end{tabular}", ""]
    stem.with_suffix(".tex").write_bytes("\n".join(lines).encode())
