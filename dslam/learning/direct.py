"""The direct fits: each factor on its own, with the users put where the labels say they were."""

from collections.abc import Callable, Collection
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.events.arrays import Floats, bucket, run_starts, xy
from dslam.learning.anchors import fit_anchors
from dslam.learning.examples import Example
from dslam.learning.motion import fit_gyroscope, fit_motion
from dslam.learning.problem import Found, Loss, Problem, find_mode
from dslam.learning.radio import fit_radio
from dslam.learning.radio_map import fit_radio_maps
from dslam.model import tempering
from dslam.model.factor import Factor
from dslam.model.params import Params
from dslam.progress import progress
from dslam.settings import Settings

_FEWEST = 5


@cache  # one function for each table, and so one compilation
def _loss(table: str) -> Loss:
    def loss(params: Params, extra: Array, data: tuple) -> Float[Array, ""]:
        used, variable, variance, columns = data
        return -(used * params.factors[table].log_likelihood(columns, variable, variance)).sum()

    return loss


def _as_if_fresh(
    factor: Factor, columns: dict[str, Floats], variable: np.ndarray, follows: np.ndarray
) -> dict[str, Floats]:
    """The rows with their errors stretched to what they are worth, where each resembles the one that it `follows`.

    Methods take a factor's rows as independent, so its noise must stand in for their tempering.
    """
    rows, place = jax.tree.map(jnp.asarray, (columns, variable))
    residual = np.asarray(factor.residual(rows, place), float)
    now, before = (np.clip(r, -3, 3)[follows] for r in (residual, np.roll(residual, 1, 0)))
    correlation = 2 * (now * before).sum() / ((now**2 + before**2).sum() + 1e-9)
    correlation = np.clip(correlation - 1 / np.sqrt(now.size + 1), 0, 0.99)  # less what chance gives
    more = (tempering.exponent(correlation) ** -0.5 - 1) * residual * np.asarray(factor.noise(rows))[..., None]
    return columns | {name: columns[name] + more[:, i] for i, name in enumerate(factor.measured)}


def fit_factors(params: Params, examples: list[Example], frozen: Collection[str]) -> Found:
    """Of every registered factor: its log likelihood, summed over its rows at their labelled positions."""
    every = Found({}, {})
    for table, factor in params.factors.items():
        parts: list[list[np.ndarray]] = []
        for rows, labels in ((example.scene.factors[table], example.training) for example in examples):
            place, variance = labels.locate(params.motion, rows.user, rows.t)
            if factor.between_users:
                other, more = labels.locate(params.motion, rows.peer, rows.t)
                place, variance = place - other, variance + more
            variance = variance + (1 + factor.between_users) * labels.usual_variance(params)
            pair = (len(parts) * 1e6 + rows.user) + 1j * rows.peer
            order = np.lexsort((rows.t, pair))
            parts.append([column[order] for column in (xy(place), variance, pair, *rows.columns.values())])
        place, variance, pair, *columns = map(np.concatenate, zip(*parts, strict=True))
        if len(known := np.flatnonzero(np.isfinite(variance))) >= _FEWEST:
            again = np.resize(known, bucket(len(known), 1024))  # padding repeats rows, which keeps it finite
            named = {name: column[again] for name, column in zip(rows.columns, columns, strict=True)}
            data = np.arange(len(again)) < len(known), place[again], variance[again], named
            names = tuple(entry.name for entry in params.entries() if entry.name.startswith(f"{table}."))
            found = find_mode(Problem(_loss(table), data, names), params, frozen).found
            follows = data[0] & ~run_starts(pair[again])
            data = *data[:3], _as_if_fresh(params.replace(found.values).factors[table], named, place[again], follows)
            every |= found | find_mode(Problem(_loss(table), data, names), params, frozen).found
    return every


def fit_directly(start: Params, examples: list[Example], settings: Settings, frozen: Collection[str] = ()) -> Found:
    """Nothing of what is frozen, or of what the training labels say nothing."""
    examples = [example for example in examples if not example.held.all()]
    # Motion comes first: the others need it to place users between their labels.
    components: list[Callable[[Params], Found]] = [
        lambda params: fit_motion(params, [example.training for example in examples], frozen),
        lambda params: fit_gyroscope(params, examples, frozen),
        lambda params: fit_anchors(params, examples, frozen),
        lambda params: fit_radio(params, examples, settings, frozen),
        lambda params: fit_radio_maps(params, examples, frozen),
        lambda params: fit_factors(params, examples, frozen),
    ]
    found = Found({}, {})
    for component in progress(components, "Direct fits"):
        found |= component(start.replace(found.values))
        found = Found._make({name: each for name, each in table.items() if name not in frozen} for table in found)
    return found
