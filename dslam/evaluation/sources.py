"""What can be seen of a user's method, so that a sweep does not go on with rows from before it was edited."""

import inspect
import sysconfig
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parents[1]))


def source_of(method: Any) -> str:
    """Its code and plain values, and those of all that it names outside installed libraries."""
    code = getattr(method, "function", type(method))
    seen: set[int] = set()

    def told(value: Any) -> str:
        if isinstance(value, int | float | str | np.ndarray):
            return repr(np.asarray(value).tolist())
        if isinstance(value, tuple):
            return ",".join(map(told, value))
        with suppress(OSError, TypeError):  # it is no code, or was typed at a prompt
            own = inspect.unwrap(value)
            if id(own) not in seen and (value is code or not inspect.getfile(own).startswith(_LIBRARIES)):
                seen.add(id(own))
                return inspect.getsource(own) + told(_named_by(own))
        return ""

    return told((code, *vars(method).values()))


def _named_by(code: Any) -> tuple[Any, ...]:
    """The members of a class, or the defaults and outer names of a function."""
    if not inspect.isfunction(code):
        return tuple(vars(code).values()) if inspect.isclass(code) else ()
    outer = inspect.getclosurevars(code)
    return *(code.__defaults__ or ()), *outer.nonlocals.values(), *outer.globals.values()
