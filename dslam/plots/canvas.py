"""What all pictures share: figures, colours and saving."""

import logging
import re
import unicodedata
from contextlib import suppress
from functools import cache
from os import PathLike
from typing import Any

from matplotlib import color_sequences, font_manager, get_cachedir, rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.text import Text

from dslam.files.atomic import atomic_file

SERIES_COLOURS = ("#7f7f7f", "#e69f00", "#cc79a7", "#0072b2", "#009e73", "#d55e00")
"""For things that are compared, in their order. The first is the baseline's."""
GREY, ORANGE, PINK, BLUE, GREEN, RED = SERIES_COLOURS
# Grey is left out: it is the truth's.
USER_COLOURS = [to_rgba(c) for name in ("tab10", "Dark2") for c in color_sequences[name] if len(set(c)) > 1]


def new_figure(width: float, height: float, *, layout: Any = "constrained", dpi: int = 120) -> Figure:
    """A figure of this size in inches."""
    figure = Figure((width, height), dpi=dpi, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write the picture whole or not at all, in the format that the suffix names."""
    # Text in a script that the usual font lacks gets an installed font that has it, or else its letters' numbers.
    for text in (text for text in figure.findobj(Text) if not text.get_text().isascii()):
        text.set_fontfamily([*dict.fromkeys(filter(None, ["DejaVu Sans", *map(_font_for, text.get_text())]))])
        text.set_text("".join(c if _font_for(c) else f"[{ord(c):X}]" for c in text.get_text()))
    with atomic_file(path) as staged:
        kind = staged.suffix[1:] or "png"
        undated = {"CreationDate": None} if kind == "pdf" else None
        with rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
            figure.savefig(staged, dpi="figure", format=kind, metadata=undated)


@cache
def _font_for(letter: str) -> str | None:
    usable = (font for font in font_manager.fontManager.ttflist if not re.search("Last Resort|Color", font.name))
    for font in sorted(usable, key=lambda font: (font.name != "DejaVu Sans", font.style != "normal", font.name)):
        with suppress(OSError, RuntimeError):
            if not letter.isprintable() or font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    _warn_of(unicodedata.name(letter, "unknown").split()[0])
    return None


@cache
def _warn_of(script: str) -> None:
    logging.getLogger(__name__).warning(
        "Pictures show numbers for %s letters, as a font is missing: install Noto Sans %s, and delete %s",
        script,
        script if script == "CJK" else "CJK" if script in ("HIRAGANA", "KATAKANA", "HANGUL") else script.title(),
        f"Matplotlib's list of fonts in {get_cachedir()}",
    )


def draw_lines(axes: Axes, lines: Any, **style: Any) -> Collection:
    """Many lines at once, which leave the axes' limits as they are."""
    return axes.add_collection(LineCollection(list(lines), **style), autolim=False)


def plain(text: str, longest: int = 28) -> str:
    """A user's own words as a label: short, and not read as a formula."""
    text = " ".join(text.split())
    if len(text) > longest:
        text = f"{text[: longest // 2 - 1]}…{text[-longest // 2 :]}"
    return text.replace("$", r"\$")
