"""What can be seen of a user's method, so that a sweep does not go on with rows from before it was edited."""

import inspect
import sysconfig
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parents[1]))


def source_of(method: Any) -> str:
    """Its code and plain values, and those of all that it names outside installed libraries."""
    code = getattr(method, "function", type(method))
    seen: dict[int, Any] = {}  # the values are kept, so that no id is used again

    def told(value: Any) -> str:
        if isinstance(value, int | float | str | np.ndarray):
            return repr(np.asarray(value).tolist())
        if isinstance(value, tuple | list | dict | partial) and id(value) not in seen:
            seen[id(value)] = value
            return ",".join(map(told, _named_by(value)))
        with suppress(OSError, TypeError, ValueError):  # it is no code, or was typed at a prompt
            own = inspect.unwrap(value)
            if id(own) not in seen and (value is code or not inspect.getfile(own).startswith(_LIBRARIES)):
                seen[id(own)] = own
                return inspect.getsource(own) + told(_named_by(own))
        return ""

    return told((code, *vars(method).values()))


def _named_by(value: Any) -> list[Any]:
    """What a container or a class holds, or the defaults and outer names of a function."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, tuple | list | dict):
        return [*value, *value.values()] if isinstance(value, dict) else [*value]
    if not inspect.isfunction(value):
        return [*vars(value).values()] if inspect.isclass(value) else []
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return [value.__defaults__, value.__kwdefaults__, *cells, *map(value.__globals__.get, _names(value.__code__))]


def _names(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]
