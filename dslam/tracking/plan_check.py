"""Whether a plan fits the walks: a sign test of each dead-reckoned walk against copies of it set down nearby.

On the right plan a walk meets fewer walls than its copies do. On a wrong one it is just another copy. It is the
evidence that is compared, not the tracks, which an estimator would bend to whatever plan it was given.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from dslam.compilation import jit
from dslam.events.arrays import Floats, Ints, Points, pad, ranks, xy
from dslam.events.walks import Walks
from dslam.model import plane, resampling
from dslam.model.plan import PlanFactor, PlanGrid, distances, log_prior
from dslam.model.plane import Number, Vector
from dslam.plans import Plan

_WALKS, _STEPS, _DRAWS = 96, 60, 64
_LEG = 3  # steps
_FRESH, _DRIFT = 0.1, 0.03  # ratios: of each leg, and lasting
_START, _STRIDE, _HEADING = 1.0, 0.1, 0.15  # m, ratio and rad: the errors of dead reckoning that the draws try
_COPIES = np.array([0, 6, 6j, -6, -6j])  # m; the first is the walk itself
_SURE = 3.0  # m: the largest sigma of a start that is used
_WINS = 0.8  # right plans of real malls reach 0.85 or more, and chance 0.5
_FEWEST = 5
_TURN, _TURNED_WALKS = 10, 48  # degrees between the bearings that are tried, and with how many walks
_UNITS = (1.0, 0.3048)
_MISFIT = 0.05  # share of the walks that fit no better at the right bearing
_TEMPERING = 0.5  # as the evidence is rough
_LEAD = 6.0  # nats
_COSTS: dict[str, Any] = {"outside": 1.0, "brushing": 0.5, "clearance": 0.5, "tolerance": 0.5, "softness": 0.4}
"""Soft, as particles are few."""
_PER_METRE = ("outside", "brushing")


class Agreement(NamedTuple):
    walks: int  # that could be tested
    wins: float | None  # share of the decided comparisons that the walks won
    problem: str | None  # None where nothing speaks against the plan


class Openings(NamedTuple):
    """The first steps of the first users who have a start, up to their first change of floor."""

    names: list[str]
    floor: Ints
    steps: Ints
    ended: Ints  # whether they have left that floor
    moves: Points  # [walks, steps + 1]: the start, and then each step

    @staticmethod
    def none() -> "Openings":
        whole = np.zeros(0, np.int64)
        return Openings([], whole, whole, whole, np.zeros((0, _STEPS + 1), complex))

    def extended(self, walks: Walks) -> "Openings":
        """With a whole recording's walks, or the next piece of a stream's."""
        new = np.flatnonzero(walks.is_new & (walks.sigma <= _SURE))[: _WALKS - len(self.names)]
        names = self.names + [walks.names[user] for user in new]
        floor = np.append(self.floor, walks.start_floor[new])
        steps, ended, moves = (pad(column, len(names)) for column in self[2:])
        moves[len(self.names) :, 0] = walks.start[new] + walks.centre
        number = {name: walk for walk, name in enumerate(names)}
        walk = np.array([number.get(name, -1) for name in walks.names], np.int64)[walks.user]
        rows = np.flatnonzero((walk >= 0) & ~walks.is_head)
        walk = walk[rows]
        step = steps[walk] + 1 + ranks(walk)
        left = walks.floor(walks.user[rows], walks.t[rows]) != floor[walk]
        end = np.where(ended, 0, _STEPS + 1)
        np.minimum.at(end, walk[left], step[left])
        kept = step < end[walk]
        moves[walk[kept], step[kept]] = (walks.length * np.exp(1j * walks.heading))[rows[kept]]
        return Openings(names, floor, steps + np.bincount(walk[kept], minlength=len(names)), 1 * (end <= _STEPS), moves)


class Drawing(NamedTuple):
    """How a plan seems to be drawn."""

    bearing: float
    scale: float
    is_clear: bool  # or else another way fits nearly as well

    @property
    def advice(self) -> str:
        turned = f"turned against the compass (--plan-bearing {self.bearing:.0f})" * (self.bearing != 0)
        scaled = f"drawn at another scale, such as in feet (--plan-scale {self.scale:g})" * (self.scale != 1)
        return f"seems to be {' and '.join(filter(None, [turned, scaled]))}"


def _on_plan(plan: Plan, openings: Openings) -> Ints:
    return np.flatnonzero([plan.floor(floor) is not None for floor in openings.floor.tolist()])


def _tried(plan: Plan, openings: Openings, rows: Ints, gain: Any = 1.0, shift: Any = 0.0, unit: float = 1.0) -> Floats:
    """`_evidence` of these walks, each turned by its `gain` and then moved, if the plan's metre is truly `unit`."""
    costs = {name: value * unit ** (1 if name in _PER_METRE else -1) for name, value in _COSTS.items()}
    moves = openings.moves[rows]
    start = xy(moves[:, 0] - complex(*plan.bounds[:2]) + shift)
    legs = xy(np.reshape(gain, (-1, 1)) / unit * moves[:, 1:].reshape(len(rows), -1, _LEG).sum(2))
    given = PlanFactor(**costs), jax.device_put(plan.grid(plan.bounds[:2])), unit
    columns = openings.floor[rows], start, legs
    blocks = ([pad(each[first : first + _WALKS], _WALKS) for each in columns] for first in range(0, len(rows), _WALKS))
    return np.hstack([_evidence(*given, *block) for block in blocks])[:, : len(rows)]


def find_drawing(plan: Plan, openings: Openings) -> Drawing | None:
    """The bearing and scale at which the walks fit far better than at the plan's own, if there are such.

    Any walk fits a plan that is too large. So each way is scored against all bearings at its scale.
    """
    on_plan = _on_plan(plan, openings)
    if len(walks := on_plan[np.argsort(-openings.steps[on_plan], kind="stable")[:_TURNED_WALKS]]) < 3:
        return None
    turns = np.arange(0, 360, _TURN)
    rows, gain = np.tile(walks, len(turns)), np.repeat(np.exp(1j * np.radians(turns)), len(walks))
    fits = np.array([_tried(plan, openings, rows, gain, unit=unit)[0].reshape(len(turns), -1) for unit in _UNITS])
    share = scipy.special.softmax(_TEMPERING * fits.astype(float), 1)
    score = np.log(_MISFIT + (1 - _MISFIT) * len(turns) * share).sum(2)
    unit, best = np.unravel_index(score.argmax(), score.shape)
    off = np.abs((turns - turns[best] + 180) % 360 - 180)
    as_drawn = score[0, [-1, 0, 1]].max()  # a compass may well be off by so much
    if score.max() < max(as_drawn + _LEAD / 2, 1):
        return None
    weight = np.exp((score[unit] - score.max()) / 4) * (off <= 2 * _TURN)
    turn = np.degrees(np.angle(weight @ np.exp(1j * np.radians(turns))))
    bearing = round((plan.bearing or 0) + turn * (unit == 0 or abs(turn) > _TURN)) % 360
    is_clear = score.max() > max(as_drawn, score[unit, off > 3 * _TURN].max()) + _LEAD
    return Drawing(bearing, plan.scale * _UNITS[unit], bool(is_clear))


def check_plan(plan: Plan, openings: Openings) -> Agreement:
    """Whether anything in these walks speaks against the plan."""
    if not (count := len(rows := _on_plan(plan, openings))):
        problem = f"they start on floors {np.unique(openings.floor).tolist()}, and it has only {list(plan.floors)}"
        return Agreement(0, None, problem if openings.names else None)
    copies = _tried(plan, openings, np.tile(rows, len(_COPIES)), shift=np.repeat(_COPIES, count))
    evidence, outside = copies.reshape(2, -1, count)
    lead = evidence[0] - evidence[1:]
    decided = np.abs(lead) > 1  # nats
    wins = float(np.mean(lead[decided] > 0)) if decided.any() else None
    low, high = np.reshape(plan.bounds, (2, 2))
    beyond = (np.abs(xy(openings.moves[rows, 0]) - (low + high) / 2) > (high - low) / 2 + 50).any(1)
    if drawn := find_drawing(plan, openings):
        return Agreement(count, wins, f"it {drawn.advice}")
    if (off := np.maximum(outside[0], beyond).mean()) > 0.5:
        return Agreement(count, wins, f"{off:.0%} of their way lies outside it")
    # A walk's comparisons share the walk, so two of them count as one.
    enough = decided.any(0).sum() >= _FEWEST
    if wins is not None and enough and wins < _WINS - np.sqrt(2 * _WINS * (1 - _WINS) / decided.sum()):
        share = f"only {wins:.0%} of cases (chance gives 50%)"
        return Agreement(count, wins, f"they avoid its walls better than copies of them 6 m away in {share}")
    return Agreement(count, wins, None)


@jit
@partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0))
def _evidence(
    params: PlanFactor, grid: PlanGrid, unit: float, floor: Int[Array, ""], start: Vector, legs: Float[Array, "legs 2"]
) -> tuple[Number, Number]:
    """A walk's log evidence by a small particle filter, and the share of its dead reckoning that is off the floor."""
    normal = np.random.default_rng(0).standard_normal((len(legs) + 1, 2, _DRAWS, 2))

    def walk(state: tuple[Vector, Vector], given: Any) -> tuple[tuple[Vector, Vector], Number]:
        (position, gain), (leg, noise) = state, given
        after = position + plane.multiply(gain + _FRESH * noise[0], leg)
        log_weight = params.log_likelihood((grid, floor), (position, after))
        kept = resampling.systematic(log_weight, jnp.array(0.5))
        return (after[kept], gain[kept] + _DRIFT * noise[1]), jax.nn.logsumexp(log_weight) - np.log(_DRAWS)

    first = start + _START / unit * normal[0, 0], jnp.asarray([1, 0] + [_STRIDE, _HEADING] * normal[0, 1])
    evidence = jax.lax.scan(walk, first, (legs, normal[1:]))[1].sum() + log_prior(params, grid, floor, start)
    return evidence, (distances(grid, floor, start + jnp.cumsum(legs, 0) - legs).outside > _SURE).mean()
