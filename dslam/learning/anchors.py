"""The direct fit of the anchor model, from sightings at their labelled positions.

Sightings are first given to anchors: to the true ones where those are given, and else to clusters of sightings.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from dslam.events.arrays import Floats, Ints, codes, stack, take, xy
from dslam.learning.examples import Example
from dslam.learning.problem import Found, Problem, find_mode, padded
from dslam.model import anchors
from dslam.model.anchors import KINDS
from dslam.model.params import Params

_FEWEST_SIGHTINGS = 5  # that make a noise, or a row of the confusion matrix, worth fitting
_PRIOR_SIGHTINGS = 3.0  # that the starting confusion matrix counts for
_NEIGHBOURS = 64  # other sightings that one is compared with
_CELL_SIDE = 5.0  # metres: the walked area is counted in squares of this side
_FLOOR_GAP = 1e5  # metres put between floors and recordings, so that one search serves all
_CHI_SQUARE_GATE = 12.0  # squared standard deviations within which 99.75% of an anchor's sightings lie
_PATH_RADIUS = 1.5  # metres within which steps count towards the density of walking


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

    def among_alike(self, anchors: pl.Expr) -> Ints:
        """For each sighting, an expression of the column `anchor` over those of its kind and floor."""
        table = pl.DataFrame({"anchor": self.anchor, "word": self.seen.word, "floor": self.seen.point[:, 2]})
        return table.select(anchors.over("word", "floor")).to_series().to_numpy()


def _seen(params: Params, example: Example, number: int) -> tuple[LabelledSightings, Floats, Ints]:
    """The sightings, and the true anchors' points and kinds."""

    def lifted(position: np.ndarray, floor: np.ndarray) -> Floats:
        return np.column_stack([xy(position), _FLOOR_GAP * (1000 * number + floor)])

    labels = example.training
    walks = labels.walks
    position, variance = labels.locate(params.motion, walks.user, walks.t)
    steps = lifted(position, walks.floor(walks.user, walks.t))[np.isfinite(variance)]
    found = example.scene.sightings
    position, variance = labels.locate(params.motion, found.user, found.t)
    point = lifted(position, found.floor)
    walked = np.concatenate([steps, point[np.isfinite(variance)]])
    area = _CELL_SIDE**2 * _on_floor(point, np.unique(walked // _CELL_SIDE, axis=0) * _CELL_SIDE).astype(float)
    near = KDTree(walked).query_ball_point(point, _PATH_RADIUS, return_length=True)
    crowding = near / (np.maximum(_on_floor(point, walked), 1) * np.pi * _PATH_RADIUS**2)
    kind = np.minimum(found.kind, len(KINDS))
    seen = LabelledSightings(point, variance, kind, found.kind, found.signature, area, crowding)

    table = example.recording.true_anchors
    true_floor = table["floor"].fill_null(int(np.median(found.floor)) if len(kind) else 0).to_numpy()
    true_point = lifted(table["x"].to_numpy() + 1j * table["y"].to_numpy() - walks.centre, true_floor)
    return take(seen, np.isfinite(variance)), true_point, codes(table["kind"], list(KINDS)) % (len(KINDS) + 1)


def _on_floor(points: Floats, others: Floats) -> Ints:
    """How many of the others share each point's floor."""
    levels = np.sort(others[:, 2])
    return np.searchsorted(levels, points[:, 2], "right") - np.searchsorted(levels, points[:, 2])


def _mixture(
    distance: Floats, variance: Floats, share: Floats, background: Floats, ends: int, prior: float
) -> tuple[float, Floats]:
    """EM for sightings that each lie near a candidate, or anywhere on the walks. `ends` of a distance are noisy.

    `prior` is the noise's starting variance. Returns the noise, and for each sighting and candidate the
    probability that they belong together.
    """
    square = np.minimum(distance, _FLOOR_GAP) ** 2
    noise, stray = 0.7**2, 0.2
    for _ in range(60):
        spread = ends * noise + variance
        density = (1 - stray) * share * np.exp(-square / (2 * spread)) / (2 * np.pi * spread)
        chance = density / (density.sum(1) + stray * background)[:, None]
        stray = 1 - (chance.sum() + 0.5) / (len(chance) + 1)
        expected = noise + noise**2 * ends * (square / (2 * spread) - 1) / spread
        noise = np.clip(((chance * expected).sum() + prior / 2) / (chance.sum() + 0.5), 0.05**2, 4.0**2)
    return float(np.sqrt(noise)), chance


def _nearest(points: Floats, candidates: Floats, count: int) -> tuple[Floats, Ints]:
    """Distances and indices of the nearest candidates. Where they run out, the distance is infinite."""
    distance, index = KDTree(candidates).query(points, count)
    return distance, index % len(candidates)


def _cluster(seen: LabelledSightings, prior: float) -> tuple[float, Ints]:
    """Sightings of one kind: their noise, and for each the first sighting of its anchor."""
    point = seen.point + np.outer(seen.word, [_FLOOR_GAP, 0, 0])
    distance, index = _nearest(point, point, _NEIGHBOURS)
    distance[index == np.arange(len(index))[:, None]] = np.inf
    share = 1 / np.maximum(_on_floor(point, point) - 1, 1)[:, None]
    noise, chance = _mixture(distance, seen.variance[:, None] + seen.variance[index], share, seen.crowding, 2, prior)
    # With many visits an anchor, that noise is a kernel's width and too small: the clusters' own spread replaces it.
    for _ in range(3):
        first = np.arange(len(point))
        total = point.copy()
        visits = np.ones(len(point))
        squares = []
        for i in np.flatnonzero(chance.sum(1) > 0.5):
            earlier = np.unique(first[index[i][index[i] < i]])
            square = ((total[earlier] / visits[earlier, None] - point[i]) ** 2).sum(1) / (1 + 1 / visits[earlier])
            if len(earlier) and square.min() < _CHI_SQUARE_GATE * (noise**2 + seen.variance[i]):
                first[i] = earlier[square.argmin()]
                total[first[i]] += point[i]
                visits[first[i]] += 1
                squares.append(square.min() / 2 - seen.variance[i])
        noise = float(np.sqrt(np.clip(np.mean(squares), noise**2, 2 * noise**2))) if squares else noise
    return noise, first


def find_visits(params: Params, examples: list[Example]) -> Visits:
    parts, true_points, true_kinds = zip(*(_seen(params, e, i) for i, e in enumerate(examples)), strict=True)
    seen = stack(*parts)
    true_point, kinds = map(np.concatenate, (true_points, true_kinds))
    anchor, true_kind = np.arange(len(seen.kind)), np.full(len(seen.kind), -1)
    noise = np.full(len(KINDS) + 1, np.nan)
    for kind in np.unique(seen.kind):
        prior = float(anchors.sighting_variance(params.anchors, kind))
        rows = np.flatnonzero(seen.kind == kind)
        surveyed = rows[np.isin(seen.point[rows, 2], true_point[:, 2])]
        if len(surveyed):
            own = take(seen, surveyed)
            distance, index = _nearest(own.point, true_point, 8)
            share = np.where(kinds[index] == kind, 0.8 / max((kinds == kind).mean(), 0.02), 0.2)
            share /= _on_floor(own.point, true_point)[:, None]
            spread, chance = _mixture(distance, own.variance[:, None], share, own.crowding, 1, prior)
            if (placed := chance.sum(1) > 0.5).mean() > 0.5:  # or else this kind was not surveyed
                best = index[np.arange(len(index)), chance.argmax(1)][placed]
                anchor[surveyed[placed]] = len(anchor) + best
                true_kind[surveyed[placed]] = kinds[best]
                noise[kind] = spread if placed.sum() >= _FEWEST_SIGHTINGS else np.nan
                rows = np.setdiff1d(rows, surveyed)
        if len(rows) > 1:
            spread, first = _cluster(take(seen, rows), prior)
            anchor[rows] = rows[first]
            if np.isnan(noise[kind]) and len(rows) - len(np.unique(first)) >= _FEWEST_SIGHTINGS:
                noise[kind] = spread
    return Visits(seen, anchor, true_kind, noise)


def _p0_loss(params: Params, extra: Array, data: tuple[Array, Array, Array, Array]) -> Float[Array, ""]:
    """Over the walked area, a new anchor has the weight p0 × area, and each mapped one the weight 1."""
    used, is_new, kind, area_per_anchor = data
    log_odds = anchors.log_new_anchor(params.anchors, kind) + jnp.log(jnp.where(used, area_per_anchor, 1.0))
    return (used * jax.nn.softplus(jnp.where(is_new, -log_odds, log_odds))).sum()


def p0_problem(visits: Visits) -> Problem:
    # A sighting competes with the anchors on its floor that were seen as its kind before.
    is_first = pl.col("anchor").is_first_distinct()
    mapped = visits.among_alike(is_first.cum_sum() - is_first)
    is_new = pl.Series(visits.anchor).is_first_distinct().to_numpy()
    data = padded(mapped > 0, is_new, visits.seen.kind, visits.seen.area / np.maximum(mapped, 1))
    return Problem(_p0_loss, data, ("anchors.p0", "anchors.p0_factor"))


def _confusion(params: Params, visits: Visits) -> dict[str, np.ndarray]:
    told = (visits.true_kind >= 0) & (visits.true_kind < len(KINDS)) & (visits.seen.kind < len(KINDS))
    counts = np.zeros((len(KINDS), len(KINDS)))
    start = np.asarray(params.anchors.confusion, float)
    np.add.at(counts, (visits.seen.kind[told], visits.true_kind[told]), 1)
    total = counts.sum(1, keepdims=True)
    rows = np.where(total >= _FEWEST_SIGHTINGS, (counts + _PRIOR_SIGHTINGS * start) / (total + _PRIOR_SIGHTINGS), start)
    return {"anchors.confusion": rows} if total.max() >= _FEWEST_SIGHTINGS else {}


def _signatures(visits: Visits) -> dict[str, np.ndarray]:
    """From the differences between successive sightings: of one anchor, and of one kind but two anchors."""
    seen = visits.seen
    square = []
    for key, same in (visits.anchor, True), (seen.word, False):
        order = np.argsort(key, kind="stable")
        a, b = order[:-1], order[1:]
        paired = (seen.word[a] == seen.word[b]) & ((visits.anchor[a] == visits.anchor[b]) == same)
        first, second = seen.signature[[a[paired], b[paired]]]
        squares = ((first - second) ** 2)[(first != 0) & (second != 0)]
        if len(squares) < 4 * _FEWEST_SIGHTINGS:
            return {}
        square.append(np.median(squares) / 0.455 + 1e-6)  # the variance, were they Gaussian
    spread = np.sqrt(max(square[1] - square[0], square[0] / 100))
    return {"anchors.signature_noise": np.sqrt(square[0]), "anchors.signature_spread": np.asarray(spread)}


def fit_anchors(params: Params, examples: list[Example], frozen: Collection[str]) -> Found:
    visits = find_visits(params, examples)
    if len(visits.anchor) < _FEWEST_SIGHTINGS:
        return Found({}, {})
    values = _confusion(params, visits) | _signatures(visits)
    values["anchors.coincidence"] = (visits.among_alike(pl.col("anchor").n_unique()) / visits.seen.area).mean()
    if np.isfinite(visits.noise).any():
        # A surveyor turns at the same waypoint each time, so labels can agree better than the places that they name.
        variance = np.median(visits.seen.variance) + np.median([e.training.usual_variance(params) for e in examples])
        noise = np.sqrt(visits.noise**2 + variance)
        values["anchors.noise"] = np.where(np.isnan(noise), params.anchors.noise, noise)
    return find_mode(p0_problem(visits), params, frozen).found | Found(values, {})
