"""The one error that users are meant to see, and the wording that many messages share."""

import re
from numbers import Integral, Real
from os import PathLike
from typing import Any


class InputError(ValueError):
    """Bad input or usage. The message names the file, the line and the cause, as far as they are known."""

    def __init__(self, cause: str, file: str | PathLike[str] | None = None, line: int | None = None) -> None:
        self.cause, self.file, self.line = cause, file, line
        place = "" if file is None else f"{file}: " if line is None else f"{file}, line {line}: "
        super().__init__(place + cause)


def checked(name: str, value: Any, low: float, high: float, kind: type = Real) -> Any:
    """The argument `name` as a plain number, unless it is out of range. `kind` is `Real` or `Integral`."""
    if not (isinstance(value, kind) and low <= value <= high):  # type: ignore[operator]
        number = "a whole number" if kind is Integral else "a number"
        raise InputError(f"{name} must be {number} from {low:.10g} to {high:.10g}, not {value!r}")
    return int(value) if kind is Integral else float(value)  # type: ignore[call-overload,arg-type]


def listing(items: list[str], most: int = 5, separator: str = ", ") -> str:
    """As in "a, b and 3 more"."""
    return separator.join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def is_out_of_memory(error: BaseException) -> bool:
    """JAX's error for that is no `MemoryError`."""
    if type(error).__name__ == "JaxRuntimeError":
        return bool(re.search("(?i)RESOURCE_EXHAUSTED|out of memory", str(error)))
    return isinstance(error, MemoryError)
