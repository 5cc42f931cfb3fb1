"""Whether a plan fits the walks: a sign test of each dead-reckoned walk against copies of it set down nearby.

On the right plan a walk meets fewer walls than its copies do. On a wrong one it is just another copy. The test needs no
estimator, which would bend the walks to whatever plan it was given.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from dslam.compilation import jit
from dslam.events.arrays import Ints, Points, pad, ranks, xy
from dslam.events.walks import Walks
from dslam.model.plan import PlanFactor, PlanGrid, distances, log_prior
from dslam.plans import Plan

_WALKS, _STEPS, _DRAWS = 96, 60, 32
_START, _STRIDE, _HEADING = 1.0, 0.1, 0.15  # m, ratio and rad: the errors of dead reckoning that the draws try
_COPIES = np.array([0, 6, 6j, -6, -6j])  # m; the first is the walk itself
_SURE = 3.0  # m: the largest sigma of a start that is used
_WINS = 0.8  # right plans of real malls reach 0.85 or more, and chance 0.5
_FEWEST = 5
_COSTS: dict[str, Any] = {"brushing": 0.5, "clearance": 0.5, "tolerance": 0.5, "softness": 0.4}
"""Soft, as draws are few."""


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


def check_plan(plan: Plan, openings: Openings) -> Agreement:
    """Whether anything in these walks speaks against the plan."""
    on_plan = np.flatnonzero([plan.floor(floor) is not None for floor in openings.floor.tolist()])
    if not (count := len(on_plan)):
        problem = f"they start on floors {np.unique(openings.floor).tolist()}, and it has only {list(plan.floors)}"
        return Agreement(0, None, problem if openings.names else None)
    rows = np.resize(on_plan, _WALKS)
    moves = openings.moves[rows, None]
    normal = np.random.default_rng(0).standard_normal((4, _WALKS, _DRAWS, 1))
    first = moves[..., :1] - complex(*plan.bounds[:2]) + _START * (normal[2] + 1j * normal[3])
    drawn = first + np.exp(_STRIDE * normal[0] + 1j * _HEADING * normal[1]) * (moves.cumsum(-1) - moves[..., :1])
    grid = jax.device_put(plan.grid(plan.bounds[:2]))
    scores = [_evidence(PlanFactor(**_COSTS), grid, openings.floor[rows, None], xy(drawn + copy)) for copy in _COPIES]
    evidence, outside = np.array(scores)[..., :count].swapaxes(0, 1)

    lead = evidence[0] - evidence[1:]
    decided = np.abs(lead) > 1  # nats
    wins = float(np.mean(lead[decided] > 0)) if decided.any() else None
    if (off := outside[0].mean()) > 0.5:
        return Agreement(count, wins, f"{off:.0%} of their way lies outside it")
    # A walk's comparisons share the walk, so two of them count as one.
    enough = decided.any(0).sum() >= _FEWEST
    if wins is not None and enough and wins < _WINS - np.sqrt(2 * _WINS * (1 - _WINS) / decided.sum()):
        share = f"only {wins:.0%} of cases (chance gives 50%)"
        return Agreement(count, wins, f"they avoid its walls better than copies of them 6 m away in {share}")
    return Agreement(count, wins, None)


@jit
def _evidence(
    params: PlanFactor, grid: PlanGrid, floor: Int[Array, "walks 1"], path: Float[Array, "walks draws steps 2"]
) -> tuple[Float[Array, " walks"], Float[Array, " walks"]]:
    """Each walk's log weight summed over its draws, and the share of it that lies off the floor."""
    moving = params.log_likelihood((grid, floor[..., None]), (path[:, :, :-1], path[:, :, 1:])).sum(-1)
    outside = distances(grid, floor[..., None], path[:, :, ::10]).outside > _SURE
    return jax.nn.logsumexp(moving + log_prior(params, grid, floor, path[:, :, 0]), -1), outside.mean((1, 2))
