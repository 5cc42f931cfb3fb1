"""`register_factor`: a kind of evidence from outside the package."""

import dataclasses
import re
from typing import TypeVar

import polars as pl

from dslam.errors import InputError
from dslam.model.factor import Factor
from dslam.model.params import FACTORS, Params, table_factors
from dslam.recording import Recording
from dslam.schema import BUILT_IN, TABLES, Table

Kind = TypeVar("Kind", bound=type[Factor])


def register_factor(kind: Kind) -> Kind:
    """Let recordings hold this factor's table, and the methods, `fit` and the simulator use it.

    Call it before loading parameters, recordings or checkpoints. It returns the class, and so serves as a decorator.
    A class that was registered for the same table before is replaced.
    """
    if not (isinstance(kind, type) and issubclass(kind, Factor)):
        raise InputError(f"register_factor takes a subclass of dslam.Factor, not {kind!r}")
    if cause := _fault(kind):
        raise InputError(f"the factor {kind.__name__} {cause}")
    who = ("user", "t", "peer") if kind.between_users else ("user", "t")
    TABLES[kind.table] = Table((*who, *kind.measured, *kind.given), points=tuple(kind.points))
    FACTORS[kind.table] = kind
    return kind


def _is_name(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"[a-z][a-z0-9_]*", name))


def _fault(kind: type[Factor]) -> str | None:
    table = getattr(kind, "table", None)
    measured = getattr(kind, "measured", None)
    if not _is_name(table):
        return "needs a `table`: a name in small letters, digits and underscores"
    taken = {*BUILT_IN, *dir(Recording), *(f.name for owner in (Recording, Params) for f in dataclasses.fields(owner))}
    if table in taken | (FACTORS.keys() - table_factors().keys()) | {"tracks", "encounters"}:
        return f"cannot have the table {table!r}, as dslam uses that name"
    if not (isinstance(measured, tuple) and measured and isinstance(kind.given, dict)):
        return 'needs `measured`, a tuple of columns such as ("distance",), and may have `given`, a dict'
    columns = (*measured, *kind.given)
    for column in columns:
        if not _is_name(column) or ("t", *columns).count(column) > 1 or Table((column,)).dtypes[column] != pl.Float64:
            return f"cannot have the column {column!r}: it needs a name of its own, in small letters"
    if not all(isinstance(point, tuple) and len(point) == 2 and set(point) <= set(columns) for point in kind.points):
        return 'needs `points` to be pairs of its columns, as in (("x", "y"),)'
    for method in "expected", "noise":
        if getattr(kind, method) is getattr(Factor, method) or not callable(getattr(kind, method)):
            return f"needs a method `{method}`"
    if plain := [field.name for field in dataclasses.fields(kind) if "domain" not in field.metadata]:
        return f"must declare its field {plain[0]!r} with dslam.parameter"
    return None
