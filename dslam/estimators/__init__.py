"""The tracking methods. All that belongs to one lies in its module or folder, whose `METHOD` the driver runs.

A filter's module also has `scene`, `prepare` and `run`, for differentiating a run by hand.
"""

import re
from collections.abc import Callable
from copy import copy
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dslam.errors import InputError

if TYPE_CHECKING:  # the commands' help lists the methods, and must not wait for JAX
    from dslam.estimators.method import Method

BUILT_IN = ("dead-reckoning", "semanticslam", "dynamicslam", "joint", "smooth", "peer-to-peer", "locate")
"""Each is the module of that name, with underscores."""

REGISTERED: dict[str, "Method"] = {}


def names() -> list[str]:
    return [*BUILT_IN, *REGISTERED]


def get(name: str) -> "Method":
    if name not in names():
        raise InputError(f"method must be one of {', '.join(names())}, not {name!r}")
    return REGISTERED.get(name) or import_module(f"{__name__}.{name.replace('-', '_')}").METHOD


def choose(name: str | None, site: object) -> "Method":
    """The method of that name, or the default, for tracking in a site or in none."""
    method = get(("locate" if site else "joint") if name is None else name)
    if site and not (method.takes("site") or method.takes("plan")):
        able = sorted(other for other in names() if get(other).takes("site"))
        raise InputError(f"{name} uses no plan and no site: take the method {' or '.join(able)}")
    return method


def register_method(name: str, method: "Method | Callable[..., Any]") -> None:
    """Add a method of your own: a `dslam.Filter`, or a plain `function(recording, params, seed)`.

    The function gives a table with user, t, x and y, and may add var_x, var_y, cov_xy and floor. It works in `track`,
    `track_batch` and `sweep`, and a filter in `fit`, `objective` and `Tracker` too.
    One that had the name before is replaced.
    """
    from dslam.estimators.method import Function, Method

    if not (isinstance(name, str) and re.fullmatch(r"\w[\w.+-]*", name)) or name in BUILT_IN:
        raise InputError(f"a method needs a name of its own, in letters, digits and hyphens, not {name!r}")
    if isinstance(method, type) or not (isinstance(method, Method) or callable(method)):
        raise InputError(f"register_method takes a function or an instance of a dslam.Filter, not {method!r}")
    named = copy(method) if isinstance(method, Method) else Function(method)
    object.__setattr__(named, "name", name)  # it may be a frozen dataclass
    named.check()
    REGISTERED[name] = named
