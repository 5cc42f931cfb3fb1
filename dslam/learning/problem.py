"""A component's likelihood with a weak prior around the starting values, and its mode. All of it is in float64."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from dslam.compilation import jit
from dslam.events.arrays import Floats, bucket, pad
from dslam.learning.space import in_precision, shifted, values_of
from dslam.model.params import Params

Loss = Callable[[Params, Float[Array, "extra"], Any], Float[Array, ""]]
"""The negative log likelihood, from the parameters, the nuisance variables and the data. It holds their prior."""
_LEAST_NATS = 1.0  # by which the likelihood must vary for the data to say anything of a parameter
_REACH = 8.0  # prior widths within which the mode is sought
_NUISANCE_WIDTH = 100.0  # all but flat, as their own prior is in the loss


@dataclass(frozen=True)
class Problem:
    loss: Loss
    data: Any
    widths: Mapping[str, float]
    """The parameters to fit, each with the prior's standard deviation for its shift."""
    extra: Floats = field(default_factory=lambda: np.zeros(0))
    """First guesses of the nuisance variables."""
    guess: Mapping[str, float] = field(default_factory=dict)
    """Shifts at which the search begins, where zero is a poor place."""


class Mode(NamedTuple):
    values: dict[str, np.ndarray]  # only of the parameters that the data speaks of
    peak: Floats  # the shifts, then the nuisance variables
    informed: np.ndarray  # by shift
    improvement: float  # nats by which the likelihood is higher there than at the first guess


def padded(*columns: Any, least: int = 1024) -> tuple:
    """The columns with rows of zeros added, so that data of like size share a compilation."""
    return tuple(pad(column, bucket(len(column), least)) for column in columns)


def unpack(base: Params, names: tuple[str, ...], point: Any) -> tuple[Params, Any]:
    """The parameters and nuisance variables at a point."""
    values = {entry.name: entry.value for entry in base.entries()}
    *parts, extra = jnp.split(point, np.cumsum([values[name].size for name in names], dtype=int))
    shifts = {name: part.reshape(values[name].shape) for name, part in zip(names, parts, strict=True)}
    return shifted(base, shifts), extra


def loss_at(loss: Loss, names: tuple[str, ...], point: Array, base: Params, data: Any, width: Any = np.inf) -> Array:
    """The negative log posterior under a Gaussian prior of this width; by default the likelihood's alone."""
    return loss(*unpack(base, names, point), data) + ((point / width) ** 2).sum() / 2


loss_and_gradient = jit(jax.value_and_grad(loss_at, 2), static_argnums=(0, 1))


def _by_shift(problem: Problem, base: Params, values: Mapping[str, Any]) -> np.ndarray:
    """A value for each parameter, or else zero, repeated for each of its shifts."""
    shapes = values_of(base)
    return np.concatenate([np.full(shapes[name].size, values.get(name, 0)) for name in problem.widths])


def prior_widths(problem: Problem, base: Params) -> Floats:
    """For the shifts, then the nuisance variables."""
    return np.append(_by_shift(problem, base, problem.widths), np.full(len(problem.extra), _NUISANCE_WIDTH))


def find_mode(problem: Problem, base: Params, frozen: Collection[str] = ()) -> Mode:
    """Maximise the posterior. Shifts that the likelihood does not care about go back to zero."""
    names = tuple(problem.widths)
    width = prior_widths(problem, base)
    is_free = _by_shift(problem, base, {name: name not in frozen for name in names})
    reach = _REACH * width * np.append(is_free, np.ones(len(problem.extra)))
    first = np.clip(np.append(_by_shift(problem, base, problem.guess), problem.extra), -reach, reach)
    unit = np.where(np.isfinite(width), width, 1.0)
    with jax.enable_x64():
        base = in_precision(base)
        data = jax.device_put(problem.data)

        def posterior(scaled: Floats, width: Floats = width) -> tuple[float, Floats]:
            value, gradient = jax.device_get(loss_and_gradient(problem.loss, names, scaled * unit, base, data, width))
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return 1e15, np.zeros_like(scaled)  # the line search backs off
            return float(value), gradient * unit

        def likelihood(point: Floats) -> float:
            return posterior(point / unit, np.inf * width)[0]

        options = {"maxcor": 50, "maxiter": 300, "ftol": 1e-9, "gtol": 0.05}
        bounds = np.stack([-reach, reach], 1) / unit[:, None]
        point = unit * minimize(posterior, first / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        least = likelihood(point)
        informed = np.zeros(len(is_free), bool)
        for i in np.flatnonzero(is_free):
            trials = (np.where(np.arange(len(point)) == i, end, point) for end in (width[i], -width[i]))
            informed[i] = any(abs(likelihood(trial) - least) > _LEAST_NATS for trial in trials)
        improvement = likelihood(first) - least
        found = values_of(unpack(base, names, point[: len(informed)] * informed)[0])
    spoken = set(np.repeat(names, [found[name].size for name in names])[informed])
    return Mode({name: found[name] for name in names if name in spoken}, point, informed, improvement)
