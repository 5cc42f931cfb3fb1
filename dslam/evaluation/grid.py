"""The points of a sweep: which values are tried together, and what each name means."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from difflib import get_close_matches
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dslam import estimators
from dslam.errors import InputError
from dslam.model.params import Params
from dslam.settings import Settings, with_options
from dslam.simulation.scenario import Scenario

MOST_RUNS = 1_000_000
TRUE = "true."
"""Before a parameter's name, it means the simulator's true value, and not the one that the method assumes."""

Grid = Mapping[str, Iterable[Any]]


class Point(NamedTuple):
    columns: dict[str, Any]  # the method, then what is varied
    settings: Settings
    changes: tuple[tuple[str, float], ...]  # to the method's parameters
    scenario: Scenario
    true_changes: tuple[tuple[str, float], ...]


def check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        raise InputError(f"the sweep would have {runs:,} runs or more, and the limit is {MOST_RUNS:,}")


def points(
    vary: Grid | Sequence[Grid], fixed: dict[str, Any], settings: Settings | None, simulated: bool, site: object
) -> list[Point]:
    """Every combination of each grid's values, once, and checked."""
    grids = [vary] if isinstance(vary, Mapping) else vary
    if not (isinstance(grids, Sequence) and grids and all(isinstance(grid, Mapping) for grid in grids)):
        raise InputError('vary must be like {"anchors.p0": [0.001, 0.01]}, or a list of such')
    if any(set(grid) != set(grids[0]) for grid in grids):
        raise InputError("all the grids in vary must have the same names")
    if both := [name for name in grids[0] if name in fixed]:
        raise InputError(f"{both[0]} is both varied and fixed")
    kinds = kinds_of_names([*grids[0], *fixed], simulated)
    names = sorted(grids[0], key=lambda name: name != "method")
    found: dict[tuple, Point] = {}
    for grid in grids:
        axes = [_values(name, grid[name]) for name in names]
        check_size(len(found) + math.prod(map(len, axes)))
        for values in product(*axes):
            point = _point(fixed | dict(zip(names, values, strict=True)), names, kinds, settings, site)
            found[tuple(point.columns.values())] = point
    return list(found.values())


def _values(name: str, values: Any) -> list[Any]:
    values = [values] if isinstance(values, str | Real) else values
    values = np.asarray(values) if getattr(values, "shape", ()) else values
    if not (isinstance(values, Iterable) and (values := list(values))):
        raise InputError(f"{name} needs a list of one value or more to try")
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def kinds_of_names(names: list[str], simulated: bool) -> dict[str, str]:
    """Whether each name is the method, a parameter, truth, setting or scenario. Unknown `names` are refused."""
    parameters = [entry.name for entry in Params().entries()]
    kinds = {"method": "method"} | dict.fromkeys(parameters, "parameter")
    kinds |= {TRUE + name: "truth" for name in parameters}
    kinds |= {field.name: "setting" for field in fields(Settings)} | {f.name: "scenario" for f in fields(Scenario)}
    for name in names:
        if name not in kinds:
            ending = [known for known in parameters if known.endswith(f".{name}")]
            near = " or ".join(dict.fromkeys(get_close_matches(str(name), kinds, 3) + ending))
            hint = f": did you mean {near}?" if near else ", such as anchors.p0 or particles"
            raise InputError(f"{name!r} is no parameter, setting or option of the simulator{hint}")
        if kinds[name] in ("scenario", "truth") and not simulated:
            raise InputError(f"{name} belongs to the simulator, which is used only where no recording is given")
    return kinds


def _point(
    values: dict[str, Any], varied: list[str], kinds: dict[str, str], settings: Settings | None, site: object
) -> Point:
    def of_kind(kind: str) -> dict[str, Any]:
        return {name: value for name, value in values.items() if kinds[name] == kind}

    method = estimators.choose(values.get("method"), site).name
    numbers = of_kind("parameter") | of_kind("truth")
    for name, value in numbers.items():
        if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{name} must be a number, not {value!r}")
    for name, value in of_kind("setting").items():
        if isinstance(getattr(Settings, name), bool) and not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}")
    settings = with_options(settings, of_kind("setting"))
    scenario = Scenario(**of_kind("scenario"))
    typed = {name: float(value) for name, value in numbers.items()} | vars(settings) | vars(scenario)
    changes = tuple((name, typed[name]) for name in sorted(of_kind("parameter")))
    true_changes = tuple((name.removeprefix(TRUE), typed[name]) for name in sorted(of_kind("truth")))
    columns = {"method": method} | {name: typed[name] for name in varied if name != "method"}
    return Point(columns, settings, changes, scenario, true_changes)
