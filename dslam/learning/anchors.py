"""The direct fit of the anchor model, from sightings at their labelled positions.

Sightings are first given to anchors: to the true ones where those are given, and else to clusters of sightings.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from dslam.events.arrays import Floats, Ints, bucket, codes, pad, ranks, run_starts, stack, take, xy
from dslam.learning.examples import Example
from dslam.learning.labels import Labels
from dslam.learning.problem import Problem, find_mode
from dslam.model import anchors
from dslam.model.anchors import KINDS
from dslam.model.params import Params

_FEWEST = 5  # sightings that make a noise, or a row of the confusion matrix, worth fitting
_PRIOR = 3.0  # sightings that the starting values count for
_NEIGHBOURS = 64
_CELL = 5.0  # metres: the walked area is counted in squares of this side
_APART = 1e5  # metres put between floors and recordings, so that one search serves all
_GATE = 12.0  # squared standard deviations within which 99.75% of an anchor's sightings lie
_PATH_BLUR = 1.5  # metres


class LabelledSightings(NamedTuple):
    """The labelled sightings of all recordings, in the order of time within each."""

    point: Floats  # [sightings, 3]: x, y, and a height that stands for the recording and floor
    variance: Floats
    kind: Ints  # the last is for all kinds that are not built in
    word: Ints  # tells those apart
    signature: Floats
    area: Floats  # walked on that floor
    crowding: Floats  # density of that floor's walking at the point, in 1/m²


class Visits(NamedTuple):
    """Sightings given to anchors."""

    seen: LabelledSightings
    anchor: Ints
    true_kind: Ints  # -1 where no true anchor tells
    noise: Floats  # by kind; NaN where there is too little to tell


def _walked(params: Params, labels: Labels) -> tuple[Floats, Ints]:
    """Where the labelled steps were taken, and on which floor."""
    walks = labels.walks
    position, variance = labels.locate(params.motion, walks.user, walks.t)
    known = np.isfinite(variance)
    return xy(position[known]), walks.floor(walks.user, walks.t)[known]


def _seen(params: Params, example: Example, number: int) -> tuple[LabelledSightings, Floats, Ints]:
    """The sightings, and the true anchors' points and kinds."""
    found, labels, table = example.scene.sightings, example.training, example.recording.true_anchors
    position, variance = labels.locate(params.motion, found.user, found.t)
    rows = np.flatnonzero(np.isfinite(variance))
    point, floor, (steps, step_floor) = xy(position[rows]), found.floor[rows], _walked(params, labels)
    area, crowding = np.zeros(len(rows)), np.zeros(len(rows))
    for level in np.unique(floor):
        here = np.concatenate([steps[step_floor == level], point[floor == level]])
        area[floor == level] = len(np.unique(np.floor(here / _CELL), axis=0)) * _CELL**2
        near = KDTree(here).query_ball_point(point[floor == level], _PATH_BLUR, return_length=True)
        crowding[floor == level] = near / (len(here) * np.pi * _PATH_BLUR**2)

    def lifted(points: Floats, floors: np.ndarray) -> Floats:
        return np.column_stack([points, _APART * (1000 * number + floors)])

    kind = found.kind[rows]
    labelled = np.minimum(kind, len(KINDS)), kind, found.signature[rows]
    true_point = xy(table["x"].to_numpy() + 1j * table["y"].to_numpy() - labels.walks.centre)
    true_floor = table["floor"].fill_null(int(np.median(floor)) if len(floor) else 0).to_numpy()
    true_kind = codes(table["kind"], list(KINDS)) % (len(KINDS) + 1)
    return (
        LabelledSightings(lifted(point, floor), variance[rows], *labelled, area, crowding),
        lifted(true_point, true_floor),
        true_kind,
    )


def _mixture(
    distance: Floats, variance: Floats, share: Floats, background: Floats, ends: int, prior: float
) -> tuple[float, Floats]:
    """EM for sightings that each lie near a candidate, or anywhere on the walks. `ends` of a distance are noisy.

    Returns the noise, and for each sighting and candidate the probability that they belong together.
    """
    square, noise, stray = np.minimum(distance, _APART) ** 2, 0.7**2, 0.2
    for _ in range(60):
        spread = ends * noise + variance
        density = (1 - stray) * share * np.exp(-square / (2 * spread)) / (2 * np.pi * spread)
        chance = density / (density.sum(1) + stray * background)[:, None]
        stray = 1 - (chance.sum() + 0.5) / (len(chance) + 1)
        expected = noise + noise**2 * ends * (square / (2 * spread) - 1) / spread
        noise = np.clip(((chance * expected).sum() + prior**2 / 2) / (chance.sum() + 0.5), 0.05**2, 4.0**2)
    return float(np.sqrt(noise)), chance


def _nearest(points: Floats, candidates: Floats, most: int) -> tuple[Floats, Ints, Ints]:
    """Distances and indices of the nearest candidates, and how many candidates share each point's floor."""
    distance, index = KDTree(candidates).query(points, np.arange(1, min(most, len(candidates)) + 1))
    levels = np.sort(candidates[:, 2])
    count = np.searchsorted(levels, points[:, 2], "right") - np.searchsorted(levels, points[:, 2])
    return distance, index, count[:, None]


def _cluster(seen: LabelledSightings, prior: float) -> tuple[float, Ints]:
    """Sightings of one kind: their noise, and for each the first sighting of its anchor."""
    point = seen.point + np.outer(seen.word, [_APART, 0, 0])
    distance, index, count = _nearest(point, point, _NEIGHBOURS)
    distance[index == np.arange(len(index))[:, None]] = np.inf
    variance = seen.variance[:, None] + seen.variance[index]
    noise, chance = _mixture(distance, variance, 1 / np.maximum(count - 1, 1), seen.crowding, 2, prior)
    # With many visits an anchor, that noise is a kernel's width and too small: the clusters' own spread replaces it.
    for _ in range(3):
        first, total, visits = np.arange(len(point)), point.copy(), np.ones(len(point))
        squares = []
        for i in np.flatnonzero(chance.sum(1) > 0.5):
            earlier = np.unique(first[index[i][index[i] < i]])
            square = ((total[earlier] / visits[earlier, None] - point[i]) ** 2).sum(1) / (1 + 1 / visits[earlier])
            if len(earlier) and square.min() < _GATE * (noise**2 + seen.variance[i]):
                first[i] = earlier[square.argmin()]
                total[first[i]] += point[i]
                visits[first[i]] += 1
                squares.append(square.min() / 2 - seen.variance[i])
        noise = float(np.sqrt(np.clip(np.mean(squares), noise**2, 2 * noise**2))) if squares else noise
    return noise, first


def find_visits(params: Params, examples: list[Example]) -> Visits:
    parts, true_points, true_kinds = zip(*(_seen(params, e, i) for i, e in enumerate(examples)), strict=True)
    seen = stack(*parts)
    true_point, kinds = np.concatenate(true_points), np.concatenate(true_kinds)
    anchor, true_kind = np.arange(len(seen.kind)), np.full(len(seen.kind), -1)
    noise, start = np.full(len(KINDS) + 1, np.nan), np.asarray(params.anchors.noise)
    for kind in np.unique(seen.kind):
        rows = np.flatnonzero(seen.kind == kind)
        surveyed = rows[np.isin(seen.point[rows, 2], true_point[:, 2])]
        if len(surveyed):
            distance, index, count = _nearest(seen.point[surveyed], true_point, 8)
            variance, crowding = seen.variance[surveyed, None], seen.crowding[surveyed]
            share = np.where(kinds[index] == kind, 0.8 / max((kinds == kind).mean(), 0.02), 0.2) / count
            spread, chance = _mixture(distance, variance, share, crowding, 1, start[kind])
            if (placed := chance.sum(1) > 0.5).mean() > 0.5:  # or else this kind was not surveyed
                best = index[np.arange(len(index)), chance.argmax(1)][placed]
                anchor[surveyed[placed]], true_kind[surveyed[placed]] = len(anchor) + best, kinds[best]
                noise[kind] = spread if placed.sum() >= _FEWEST else np.nan
                rows = np.setdiff1d(rows, surveyed)
        if len(rows) > 1:
            spread, first = _cluster(take(seen, rows), start[kind])
            anchor[rows] = rows[first]
            if np.isnan(noise[kind]) and len(rows) - len(np.unique(first)) >= _FEWEST:
                noise[kind] = spread
    return Visits(seen, anchor, true_kind, noise)


def _p0_loss(params: Params, extra: Array, data: tuple[Array, Array, Array, Array]) -> Float[Array, ""]:
    """Over the walked area, a new anchor has the weight p0 × area, and each mapped one the weight 1."""
    used, is_new, kind, area_per_anchor = data
    log_odds = anchors.log_new_anchor(params.anchors, kind) + jnp.log(jnp.where(used, area_per_anchor, 1.0))
    return (used * jax.nn.softplus(jnp.where(is_new, -log_odds, log_odds))).sum()


def p0_problem(visits: Visits) -> Problem:
    seen, is_new = visits.seen, np.zeros(len(visits.anchor), bool)
    is_new[np.unique(visits.anchor, return_index=True)[1]] = True
    # A sighting competes with the anchors on its floor that were seen as its kind before.
    fresh = np.zeros(len(is_new), int)
    fresh[np.unique([visits.anchor, seen.word], axis=1, return_index=True)[1]] = 1
    order = np.lexsort((seen.word, seen.point[:, 2]))
    total = np.cumsum(fresh[order]) - fresh[order]
    mapped = total - total[np.arange(len(order)) - ranks(np.cumsum(run_starts(seen.word[order], seen.point[order, 2])))]
    columns = mapped > 0, is_new[order], seen.kind[order], seen.area[order] / np.maximum(mapped, 1)
    data = tuple(pad(column, bucket(len(order), 1024)) for column in columns)
    return Problem(_p0_loss, data, {"anchors.p0": 5.0, "anchors.p0_factor": 1.0})


def _confusion(params: Params, visits: Visits) -> dict[str, np.ndarray]:
    told = (visits.true_kind >= 0) & (visits.true_kind < len(KINDS)) & (visits.seen.kind < len(KINDS))
    counts, start = np.zeros((len(KINDS), len(KINDS))), np.asarray(params.anchors.confusion, float)
    np.add.at(counts, (visits.seen.kind[told], visits.true_kind[told]), 1)
    total = counts.sum(1, keepdims=True)
    rows = np.where(total >= _FEWEST, (counts + _PRIOR * start) / (total + _PRIOR), start)
    return {"anchors.confusion": rows} if total.max() >= _FEWEST else {}


def _signatures(visits: Visits) -> dict[str, np.ndarray]:
    """From the differences between successive sightings: of one anchor, and of one kind but two anchors."""
    seen, square = visits.seen, []
    for key, same in (visits.anchor, True), (seen.word, False):
        order = np.argsort(key, kind="stable")
        a, b = order[:-1], order[1:]
        paired = (seen.word[a] == seen.word[b]) & ((visits.anchor[a] == visits.anchor[b]) == same)
        first, second = seen.signature[a[paired]], seen.signature[b[paired]]
        squares = ((first - second) ** 2)[(first != 0) & (second != 0)]
        if len(squares) < 4 * _FEWEST:
            return {}
        square.append(np.median(squares) / 0.455 + 1e-6)  # the variance, were they Gaussian
    spread = np.sqrt(max(square[1] - square[0], square[0] / 100))
    return {"anchors.signature_noise": np.sqrt(square[0]), "anchors.signature_spread": np.asarray(spread)}


def fit_anchors(params: Params, examples: list[Example], frozen: Collection[str]) -> dict[str, np.ndarray]:
    visits = find_visits(params, examples)
    if len(visits.anchor) < _FEWEST:
        return {}
    values = find_mode(p0_problem(visits), params, frozen).values | _confusion(params, visits) | _signatures(visits)
    if np.isfinite(visits.noise).any():
        # A surveyor turns at the same waypoint each time, so labels can agree better than the places that they name.
        variance = np.median(visits.seen.variance) + float(params.labels.noise) ** 2
        values["anchors.noise"] = np.where(
            np.isnan(visits.noise), params.anchors.noise, np.sqrt(visits.noise**2 + variance)
        )
    return values
