"""Straight legs as anchors for the heading: most corridors of a building run along two axes at right angles."""

import numpy as np
from scipy.special import expit, logit

from dslam.estimators.smooth import kernels
from dslam.estimators.smooth.chains import Chains
from dslam.estimators.smooth.linear import Residuals, gaussian_rows
from dslam.estimators.smooth.points import Linear
from dslam.events.arrays import Floats, Ints, take
from dslam.model import tempering
from dslam.model.params import Params
from dslam.model.trails import CorridorFactor

_GATE = 0.3**2  # rad²; a direction known less well could be given to the wrong axis
_PRIOR_LEGS = 4  # legs that `corridor_share` counts for, against those of the recording
_FADE = 0.5


class Corridors:
    """The direction of the axes is a variable. The share of legs that follow them is estimated too, so that a
    building without such axes is left alone."""

    def __init__(self, chains: Chains, legs: Ints, params: Params) -> None:
        rows = chains.every_row()
        self._params = CorridorFactor.of(params)
        self._chains, self._place_share = chains, float(params.smooth.place_share[2])
        self._axis = int(chains.reserve(1, 1)[0])
        self._first, self._last = (take(rows, ends) for ends in legs)
        self.annealing, self.more_odds = np.full(len(self._first.key), np.inf), 0.0

    def _logarithms(self, state: Floats) -> Linear:
        leg = self._last.place(state).minus(self._first.place(state))
        return Linear(np.log(leg.value + 1e-9), leg.at, leg.jacobian / (leg.value[:, None] + 1e-9))

    def _weigh(self, state: Floats) -> tuple[Linear, Floats, Floats, Floats]:
        rows = np.flatnonzero(np.isfinite(self.annealing))
        legs = take(self._logarithms(state), rows)
        angle, length = legs.value.imag - state[self._axis], np.exp(legs.value.real)
        off, variance, log_odds = kernels.legs(self._params, angle, length, self.annealing[rows])
        return legs, off, variance, log_odds

    def admit(self, state: Floats, draws: Floats) -> None:
        """Let in the legs whose direction is known well enough. The first set the axis, in place."""
        legs, waiting = self._logarithms(state), np.isinf(self.annealing)
        uncertainty = (legs.errors(draws).imag ** 2).mean(1)
        joining = waiting & (uncertainty < _GATE)
        if waiting.all():
            state[self._axis] = np.angle(np.exp(legs.value.real + 4j * legs.value.imag)[joining].sum()) / 4
        self.annealing = np.where(joining, uncertainty, np.maximum(uncertainty, _FADE * self.annealing))
        log_odds = self._weigh(state)[-1]
        usual = float(np.clip(self._params.share, 1e-6, 1 - 1e-6))
        for _ in range(50):
            share = (expit(log_odds + self.more_odds).sum() + _PRIOR_LEGS * usual) / (len(log_odds) + _PRIOR_LEGS)
            self.more_odds = min(logit(share) - logit(usual), 0.0)

    def linearise(self, state: Floats) -> list[Residuals]:
        legs, off, variance, log_odds = self._weigh(state)
        others = self._chains.others[(self._first.key + self._last.key)[np.isfinite(self.annealing)] // 2]
        root = np.sqrt(tempering.among(self._place_share, others) * expit(log_odds + self.more_odds) / variance)
        at = np.column_stack([legs.at, np.full(len(off), self._axis)])
        jacobian = root[:, None] * np.column_stack([legs.jacobian.imag, -np.ones(len(off))])
        stays = gaussian_rows(1.0, (np.array([self._axis]), 1))  # where no leg speaks
        return [stays, Residuals(at, jacobian, root * off)]
