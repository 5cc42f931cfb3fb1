"""One factor's likelihood at the labelled positions, with the prior around the start, and its mode, in float64."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from dslam.compilation import jit
from dslam.events.arrays import Floats, bucket, pad
from dslam.learning.space import PRIOR_WIDTH, in_precision, penalty, shifted, shifts_to, values_of
from dslam.model.params import Params

Loss = Callable[[Params, Float[Array, "extra"], Any], Float[Array, ""]]
"""The negative log likelihood, from the parameters, the nuisance variables and the data. It holds their prior."""
LEAST_NATS = 1.0
"""By which a unit shift must change the likelihood for the data to say anything of a parameter."""
_REACH = 10.0  # units around the first guess within which the mode is sought


@dataclass(frozen=True)
class Problem:
    loss: Loss
    data: Any
    names: tuple[str, ...]
    extra: Floats = field(default_factory=lambda: np.zeros(0))
    """First guesses of the nuisance variables."""
    guess: Mapping[str, Any] = field(default_factory=dict)
    """Values at which the search begins, where the start's are a poor place."""


class Found(NamedTuple):
    """The parameters that the data speaks of."""

    values: dict[str, np.ndarray]
    widths: dict[str, np.ndarray]  # of the posterior's shifts, where that is known

    def __or__(self, other: "Found") -> "Found":
        return Found(self.values | other.values, self.widths | other.widths)


class Mode(NamedTuple):
    found: Found
    peak: Floats  # the shifts, then the nuisance variables
    informed: np.ndarray  # by shift


def padded(*columns: Any, least: int = 1024) -> tuple:
    """The columns with rows of zeros added, so that data of like size share a compilation."""
    return tuple(pad(column, bucket(len(column), least)) for column in columns)


def split(base: Params, names: tuple[str, ...], point: Any) -> tuple[dict[str, Any], Any]:
    """The shifts by name, and the nuisance variables."""
    values = {entry.name: entry.value for entry in base.entries()}
    *parts, extra = np.split(point, np.cumsum([values[name].size for name in names], dtype=int))
    return {name: part.reshape(values[name].shape) for name, part in zip(names, parts, strict=True)}, extra


def params_at(base: Params, names: tuple[str, ...], point: Any) -> Params:
    return shifted(base, split(base, names, point)[0])


def loss_at(loss: Loss, names: tuple[str, ...], point: Array, base: Params, data: Any, prior: Any = 1.0) -> Array:
    """The negative log posterior, or with a `prior` of zero the likelihood's alone."""
    shifts, extra = split(base, names, point)
    return loss(shifted(base, shifts), extra, data) + prior * penalty(point[: len(point) - len(extra)])


loss_and_gradient = jit(jax.value_and_grad(loss_at, 2), static_argnums=(0, 1))


def find_mode(problem: Problem, base: Params, frozen: Collection[str] = ()) -> Mode:
    """Maximise the posterior. Shifts that the likelihood does not care about go back to zero."""
    names, shapes = problem.names, values_of(base)

    def by_shift(values: Mapping[str, Any]) -> np.ndarray:
        return np.concatenate([np.broadcast_to(values.get(name, 0), shapes[name].shape).ravel() for name in names])

    is_free = by_shift({name: name not in frozen for name in names})
    first = np.append(is_free * by_shift(shifts_to(base, problem.guess)), problem.extra)
    reach = np.append(_REACH * is_free, np.full(len(problem.extra), np.inf))
    with jax.enable_x64():
        base = in_precision(base)
        data = jax.device_put(problem.data)

        def posterior(point: Floats, prior: float = 1.0) -> tuple[float, Floats]:
            value, gradient = jax.device_get(loss_and_gradient(problem.loss, names, point, base, data, prior))
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return 1e15, np.zeros_like(point)  # the line search backs off
            return float(value), gradient

        options = {"maxcor": 50, "maxiter": 300, "ftol": 1e-9, "gtol": 0.02}
        bounds = np.stack([first - reach, first + reach], 1)
        point = minimize(posterior, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        least = posterior(point, 0.0)[0]
        rise = np.zeros((len(is_free), 2))
        for i in np.flatnonzero(is_free):
            ends = min(point[i], 0) - 1, max(point[i], 0) + 1
            rise[i] = [posterior(np.where(np.arange(len(point)) == i, end, point), 0.0)[0] - least for end in ends]
        informed = np.abs(rise).max(1) > LEAST_NATS
        shifts = point[: len(informed)] * informed
        values = values_of(params_at(base, names, shifts))
    curvature = np.maximum(rise.sum(1), 0) / (1 + np.abs(shifts) + shifts**2 / 2)
    widths = split(base, names, (curvature + PRIOR_WIDTH**-2) ** -0.5)[0]
    spoken = [name for name, each in split(base, names, informed)[0].items() if each.any()]
    return Mode(Found(*({name: table[name] for name in spoken} for table in (values, widths))), point, informed)
