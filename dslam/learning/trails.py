"""The direct fit of the trail matches' likelihoods, from the true offset between the two ends of each match.

A match is judged by what it adds to dead reckoning: the density of the true offset is dead reckoning's, times the
match's likelihood, normalised. So the odds are those that an estimator needs, however the candidates were picked.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.events.arrays import Floats, Ints, bucket, pad, stack, take, xy
from dslam.learning.examples import Example
from dslam.learning.problem import Problem, find_mode
from dslam.model import plane, trails
from dslam.model.params import Params

FEWEST = 20
"""Labelled matches that a source needs."""
_WIDTHS = {"along_noise": 0.7, "across_noise": 0.7, "noise_slope": 0.3, "odds": 2.0, "odds_slope": 2.0}
_WIDTHS |= {"score_weights": 0.5}


class Labelled(NamedTuple):
    source: Ints
    terms: Floats
    heading: Floats
    share: Floats
    true: Floats  # [matches, 2]: the offset between the ends
    label_variance: Floats
    reckoned: Floats  # [matches, 2]: the same by dead reckoning
    growth: Floats  # [matches, 3]: what dead reckoning's variance is a weighted sum of
    start_variance: Floats


def _labelled(params: Params, example: Example) -> Labelled:
    walks = example.scene.walks
    found = example.scene.matches
    motion = params.motion
    (own, own_variance), (other, other_variance) = (
        example.training.locate(motion, *end) for end in ((found.user, found.t), (found.peer, found.peer_t))
    )
    gain = float(motion.stride_scale) * np.exp(1j * float(motion.heading_offset))
    row, path = walks.row(found.user, found.t), walks.at(found.user, found.t)
    true = own - other - gain * (found.peer_path - walks.at(found.peer, found.peer_t))
    reckoned = walks.start[found.user] - walks.start[found.peer] + gain * (path - found.peer_path)
    apart = found.user != found.peer
    walked = np.abs(walks.walked[row] + np.where(apart, 1, -1) * found.peer_walked)
    lever = np.where(apart, np.abs(path) ** 2 + np.abs(found.peer_path) ** 2, np.abs(path - found.peer_path) ** 2)
    starts = apart * (walks.sigma[found.user] ** 2 + walks.sigma[found.peer] ** 2)
    variance = own_variance + other_variance + 2 * float(params.labels.noise) ** 2
    growth = np.stack([np.ones(len(row)), walked, lever], 1)
    columns = found.source, found.terms, walks.heading[row], found.share, xy(true), variance, xy(reckoned), growth
    return take(Labelled(*columns, starts), np.isfinite(variance))


def _loss(params: Params, extra: Float[Array, "3"], data: Any) -> Float[Array, ""]:
    score = trails.match_score(params.trails, data.source, data.terms)
    cov, log_odds, _ = trails.match_likelihood(params.trails, data.source, score, data.heading)
    cov += plane.isotropic(data.label_variance)
    prior = plane.isotropic(jnp.dot(data.growth, jnp.exp(extra)) + data.start_variance + 1e-3)
    log_prior = plane.log_normal(data.true - data.reckoned, prior)
    log_match = jax.nn.softplus(trails.log_tie(data.true, cov, log_odds))
    log_total = jax.nn.softplus(trails.log_tie(data.reckoned, cov + prior, log_odds))
    return -(data.share * (log_prior + log_match - log_total)).sum()


def fit_trails(params: Params, examples: list[Example], frozen: Collection[str] = ()) -> dict[str, np.ndarray]:
    """The values that the training labels speak of. The weights are left to the fit through a whole filter."""
    if not (parts := [_labelled(params, example) for example in examples if len(example.scene.matches.t)]):
        return {}
    data = stack(*parts)
    data = take(data, np.bincount(data.source)[data.source] >= FEWEST)
    if not len(data.source):
        return {}
    padded = Labelled(*(pad(column, bucket(len(data.source), 1024)) for column in data))
    widths = {f"trails.{name}": width for name, width in _WIDTHS.items()}
    return find_mode(Problem(_loss, padded, widths, np.log([1.0, 0.05, 0.005])), params, frozen).values
