"""What docs/architecture.md says of the package's shape."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

from dslam import estimators

PACKAGE = Path(__file__).parents[1] / "dslam"
SOURCES = {path.relative_to(PACKAGE.parent): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def module_of(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


def imports(node, modules):
    """Wherever they stand, but for the public classes' `save` and `load`."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom):
            yield from (m if (m := f"{child.module}.{name.name}") in modules else child.module for name in child.names)
        elif isinstance(child, ast.Import):
            yield from (name.name for name in child.names)
        elif not (isinstance(node, ast.ClassDef) and getattr(child, "name", "") in ("save", "load")):
            yield from imports(child, modules)


def test_no_modules_import_each_other_in_a_circle():
    modules = set(map(module_of, SOURCES))
    graph = {module_of(path): modules.intersection(imports(ast.parse(text), modules)) for path, text in SOURCES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


def test_few_files_outside_the_estimators_name_a_method():
    plain = "|".join(name for name in estimators.BUILT_IN if name not in ("joint", "smooth", "locate"))
    words = "(joint|smooth|locate)"  # which are also plain English
    named = re.compile(rf"{plain}|[`\"'.]{words}[`\"'.]|(estimators import .*|--method ){words}")
    files = [str(path) for path, text in SOURCES.items() if "estimators" not in path.parts and named.search(text)]
    assert 0 < len(files) <= 10, files


def test_the_model_holds_no_compiler_hint_and_nothing_touches_what_is_private_to_jax():
    assert not [
        path for path, text in SOURCES.items() if "model" in path.parts and re.search("barrier|XLA|stored\\(", text)
    ]
    assert not [path for path, text in SOURCES.items() if "jax._src" in text]
