"""Write docs/reference/api.md from the docstrings. Run it as `make docs`."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import dslam

PAGE = Path(__file__).parent / "reference" / "api.md"
HEAD = """\
# Python API

`make docs` writes this page from the docstrings. All of these names [are stable](../architecture.md#what-stays-stable).
Tables are polars data frames with the columns of the [formats](formats.md), and bad input raises `dslam.InputError`."""
BEYOND_DSLAM = (
    "dslam.estimators.filter.Tick",
    "dslam.evaluation.comparison.Comparison",
    "dslam.evaluation.scoring.Score",
    "dslam.evaluation.scoring.MapScore",
    "dslam.evaluation.sweeping.Sweep",
    "dslam.learning.calibration.Calibration",
    "dslam.learning.objective.Objective",
    "dslam.learning.objective.Located",
    "dslam.verification.Report",
    "dslam.verification.Check",
    "dslam.sensing.Window",
    "dslam.sensing.Sighting",
    "dslam.sensing.FloorChange",
    "dslam.logs.log.Log",
    "dslam.simulation.scenes.default_truth",
    "dslam.events.wifi.paper_pairs",
    "dslam.compilation.jit",
)
ONLY = {"Site": ("anchors", "traffic", "plan", "origin", "floors", "save", "load")}
ONLY["Log"] = ("tables", "site", "floor", "skipped", "unreadable", "unread", "spare", "part", "recording")
ONLY["Objective"] = ("initial", "method", "params", "penalty", "tracks")
ONLY["Filter"] = ("reads", "init", "step", "grow")
"""The members to show, where the others serve the estimators."""


def signature(name: str, function: ast.FunctionDef) -> str:
    """As in the source, without the types."""
    for argument in ast.walk(function.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    function.args.args = [argument for argument in function.args.args if argument.arg not in ("self", "cls")]
    return f"{name}({ast.unparse(function.args)})"


def fenced(call: str) -> str:
    return "```text\n" + textwrap.fill(call, 110, subsequent_indent="    ") + "\n```"


def members(owner: ast.ClassDef) -> Iterator[tuple[str, str, str]]:
    """The name, the form to show and the docstring of each field and method."""
    for node, following in pairwise([*owner.body, None]):
        if isinstance(node, ast.FunctionDef):
            is_called = not any("property" in ast.unparse(decorator) for decorator in node.decorator_list)
            yield node.name, signature(node.name, node) if is_called else node.name, ast.get_docstring(node) or ""
        elif isinstance(node, ast.AnnAssign):
            name = ast.unparse(node.target)
            default = f" = {ast.unparse(node.value)}" if isinstance(node.value, ast.Constant | ast.UnaryOp) else ""
            is_text = isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant)
            yield name, name + default, ast.literal_eval(following.value) if is_text else ""


def section(path: str, thing: Any) -> Iterator[str]:
    node = ast.parse(inspect.getsource(thing)).body[0]
    yield f"## {path}"
    for part in [node] if isinstance(node, ast.FunctionDef) else node.body:
        if isinstance(part, ast.FunctionDef) and (part is node or part.name == "__init__"):
            yield fenced(signature(node.name, part))
    if text := ast.get_docstring(node):
        yield text
    if isinstance(node, ast.ClassDef):
        shown = [m for m in members(node) if not m[0].startswith("_") and m[0] in ONLY.get(node.name, m[:1])]
        if plain := [f"`{form}`" for _, form, text in shown if not text]:
            yield f"Members: {', '.join(plain)}."
        if described := [f"- `{form}`: {' '.join(text.split())}" for _, form, text in shown if text]:
            yield "\n".join(described)


def page() -> str:
    public = sorted((f"dslam.{name}" for name in dslam.__all__ if not name.startswith("_")), key=str.lower)
    parts = [HEAD]
    for path in *public, *BEYOND_DSLAM:
        module, _, name = path.rpartition(".")
        parts += section(path, getattr(import_module(module), name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
