"""Posteriors by NUTS, for the motion noise, p0 and the radio curves with each phone's own RSS offset.

The likelihoods and priors are those of the direct fits. The factors share no parameter, so each is sampled alone.
"""

import logging
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import diagnostics
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from dslam.compilation import jit
from dslam.events.arrays import Floats
from dslam.learning import anchors, radio
from dslam.learning.examples import Example
from dslam.learning.motion import motion_problem
from dslam.learning.problem import Loss, Problem, find_mode, loss_and_gradient, loss_at, params_at
from dslam.learning.space import PRIOR_WIDTH, in_precision, values_of
from dslam.model.anchors import KINDS
from dslam.model.params import Params
from dslam.model.radio import SOURCES
from dslam.progress import progress

log = logging.getLogger(__name__)

CHAINS = 2
WARM_UP = 100  # transitions of a chain, before its draws
DRAWS = 400  # of a chain
_MOST_READINGS = 6000  # more are thinned, which saves time and leaves the intervals valid, if wider
Row = dict[str, float]


@partial(jit, static_argnums=(0, 1))
def _chain(
    loss: Loss, names: tuple[str, ...], key: PRNGKeyArray, first: ParamInfo, cov: Array, *inputs: Any
) -> tuple[Float[Array, "draws size"], Array]:
    """The curvature at the mode is the mass matrix, so the warm-up only has to find a step size.

    numpyro's bare kernel, given the first gradient, compiles the likelihood once; its `MCMC` would do so four times.
    """
    begin, advance = hmc(lambda point: loss_at(loss, names, point, *inputs))
    options = {"dense_mass": True, "adapt_mass_matrix": False, "max_tree_depth": 5, "target_accept_prob": 0.85}
    state = begin(first, WARM_UP, step_size=0.3, inverse_mass_matrix=cov, rng_key=key, **options)

    def draw(state: HMCState, _: None) -> tuple[HMCState, tuple]:
        state = advance(state)
        return state, (state.z, state.diverging)

    points, diverged = jax.lax.scan(draw, state, length=WARM_UP + DRAWS)[1]
    return points[WARM_UP:], diverged[WARM_UP:]


def sample(problem: Problem, base: Params, mode: Floats, key: PRNGKeyArray) -> tuple[Floats, np.ndarray]:
    """Points [chains, draws, size], and whether each transition diverged."""
    with jax.enable_x64():
        inputs = in_precision(base), jax.device_put(problem.data), 1.0
        nudged = mode + 1e-5 * np.eye(len(mode) + 1, len(mode))
        gradients = np.stack([loss_and_gradient(problem.loss, problem.names, point, *inputs)[1] for point in nudged])
    curvature = (gradients[:-1] - gradients[-1]) / 1e-5
    size, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    cov = axes / np.maximum(np.abs(size), (3 * PRIOR_WIDTH) ** -2) @ axes.T

    def chain(key: PRNGKeyArray) -> tuple[Floats, Floats]:
        first = np.random.default_rng(np.asarray(jax.random.key_data(key))).multivariate_normal(mode, cov)
        with jax.enable_x64():
            start = ParamInfo(first, *loss_and_gradient(problem.loss, problem.names, first, *inputs))
            return jax.device_get(_chain(problem.loss, problem.names, key, start, cov, *inputs))

    with ThreadPoolExecutor(CHAINS) as pool:
        points, diverged = zip(*pool.map(chain, jax.random.split(key, CHAINS)), strict=True)
    return np.stack(points), np.stack(diverged)


def summary(draws: Float[np.ndarray, "chains draws"]) -> Row:
    """R-hat and the effective sample size are taken on ranks, so that a skewed posterior does not upset them."""
    ranks = draws.ravel().argsort(kind="stable").argsort().reshape(draws.shape) / draws.size
    stuck = not np.isfinite(draws).all() or (np.ptp(draws, axis=1) == 0).any()
    checks = (99.0, 0.0) if stuck else (diagnostics.split_gelman_rubin(ranks), diagnostics.effective_sample_size(ranks))
    most = draws.size * np.log10(draws.size)  # as ArviZ has it: draws that alternate are worth more than their count
    figures = *np.quantile(np.nan_to_num(draws), [0.5, 0.05, 0.95]), checks[0], np.clip(checks[1], 0, most)
    return {name: float(f"{x:.5g}") for name, x in zip(("median", "q05", "q95", "r_hat", "ess"), figures, strict=True)}


def troubles(component: str, rows: dict[str, Row], diverged: int, draws: int) -> list[str]:
    found = [f"{diverged} of {draws} transitions diverged"] * (diverged > draws / 50)
    found += [f"{name} has an R-hat of {row['r_hat']:.2f}" for name, row in rows.items() if row["r_hat"] > 1.05]
    found += [f"{name} has {row['ess']:.0f} effective samples" for name, row in rows.items() if row["ess"] < 50]
    return [f"sampling of {component} failed, so do not trust its intervals: {'; '.join(found[:3])}"] * bool(found)


def _components(start: Params, fitted: Params, examples: list[Example]) -> Iterator[tuple[str, Problem, list[str]]]:
    """Each one's name, its likelihood, and the devices whose RSS offsets are its nuisance variables."""
    yield "motion", motion_problem([example.training for example in examples]), []
    if len((visits := anchors.find_visits(fitted, examples)).anchor):
        yield "p0", anchors.p0_problem(visits), []
    phones = [f"{e.recording.name}/{name}" for e in examples for name in e.scene.walks.names]
    for source, name in enumerate(SOURCES):
        readings = radio.labelled_readings(fitted, examples, [e.scene.encounters for e in examples], source)
        if radio.enough(readings):
            readings = radio.tempered(fitted, readings, source).thinned(_MOST_READINGS)
            problem, devices = radio.radio_problem(start, readings, source)
            yield name, problem, [phones[device] for device in devices]


def _reported(values: dict[str, Floats], names: Collection[str], kinds: np.ndarray) -> dict[str, Floats]:
    """The draws of what is worth reading. Only its product with a kind's factor is p0 for that kind."""
    rows = {name: values[name] for name in names if values[name].ndim == 2}
    if "anchors.p0_factor" in names:
        by_kind = values["anchors.p0"][..., None] * values["anchors.p0_factor"]
        rows |= {f"anchors.p0 of {(*KINDS, 'other kinds')[kind]}": by_kind[..., kind] for kind in kinds}
    return rows


class Posterior(NamedTuple):
    medians: dict[str, np.ndarray]
    summary: dict[str, Any]  # for the provenance
    draws: dict[str, Floats]  # [chains, draws, ...]
    diverging: np.ndarray  # [chains, draws]: whether any factor's transition did


def posterior(
    start: Params, fitted: Params, examples: list[Example], key: PRNGKeyArray, frozen: Collection[str]
) -> Posterior:
    """From the training labels, under the prior around `start`. The `fitted` place users between their labels."""
    examples = [example for example in examples if not example.held.all()]
    story: dict[str, Any] = {"chains": CHAINS, "draws": DRAWS, "parameters": {}, "device_rss_offsets": {}}
    story |= {"divergences": {}, "warnings": []}
    found = Posterior({}, story, {}, np.zeros((CHAINS, DRAWS), bool))
    components = list(_components(start, fitted, examples))
    keys = jax.random.split(key, len(components))
    for own, (name, problem, phones) in zip(keys, progress(components, "Sampling"), strict=True):
        if not (names := tuple(each for each in problem.names if each not in frozen)):
            continue
        problem = replace(problem, names=names)
        mode = find_mode(problem, start)
        size = len(mode.informed)
        if phones:
            problem = replace(problem, loss=radio.joint_loss, extra=np.zeros(len(phones)))
        points, diverged = sample(problem, start, mode.peak[: size + len(problem.extra)], own)
        values = values_of(jax.vmap(jax.vmap(partial(params_at, start, names)))(jnp.asarray(points)))
        # What the data says nothing of stays at its start, as far as that is within its interval.
        low, middle, high = np.quantile(points[..., :size], [0.1, 0.5, 0.9], (0, 1))
        medians = values_of(params_at(start, names, np.where(mode.informed, middle, np.clip(0, low, high))))
        kinds = np.unique(problem.data[2][problem.data[0]]) if name == "p0" else np.zeros(0, int)
        rows = {each: summary(column) for each, column in _reported(values, names, kinds).items()}
        found.medians.update({each: medians[each] for each in names})
        found.draws.update({each: values[each] for each in names})
        if phones:
            found.draws["device_rss_offsets"] = points[..., size:]
        found.diverging[diverged] = True
        story["parameters"] |= rows
        story["device_rss_offsets"] |= {phone: summary(points[..., size + i]) for i, phone in enumerate(phones)}
        story["divergences"][name] = int(diverged.sum())
        story["warnings"] += troubles(name, rows, int(diverged.sum()), CHAINS * DRAWS)
    for warning in story["warnings"]:
        log.warning("The %s", warning)
    return found
