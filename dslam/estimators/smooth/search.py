"""The search for the best estimate: reweighted Gauss-Newton, with evidence let in as the estimate can bear it.

It starts from dead reckoning. Each round draws errors from the current posterior, which tell how well each offset is
known. A factor joins once that is good enough to linearise it, with the doubt added to its noise, and the added noise
then fades (graduated non-convexity). So the solved region grows outwards from the starts and known anchors.
"""

import numpy as np

from dslam.estimators.estimate import Estimate
from dslam.estimators.smooth.chains import ANGLE, SCALE, Chains
from dslam.estimators.smooth.factors import Passages, Readings
from dslam.estimators.smooth.landmarks import Landmarks, spread
from dslam.estimators.smooth.linear import Rows, System
from dslam.events.arrays import Floats, xy
from dslam.events.scene import Scene
from dslam.model.params import Params

DRAWS = 24
GATE = 36.0
"""Variance per axis, in m², up to which an offset is known well enough for its factor to join."""
FADE = 0.3
"""The share of the added noise that is left after a round."""
SETTLED = 0.15
"""Added variance, in m², at which the search ends."""
MOST_ROUNDS = 40
_LARGEST_TURN = 0.6  # rad, or log ratio, by which one step may change a gain


class Search:
    def __init__(self, scene: Scene, params: Params, random: np.random.Generator) -> None:
        self.chains = Chains(scene, params)
        self.readings = Readings(self.chains, scene.encounters, params)
        self.passages = Passages(self.chains, scene.matches, params)
        self.landmarks = Landmarks(self.chains, scene, params)
        self.state, self._random = np.append(self.chains.dead_reckoning(), scene.known.position), random
        self.system = System(self.linearise(), self.chains.nodes(len(self.state)))

    def linearise(self, *, steady: bool = True) -> list[Rows]:
        parts = self.chains.linearise(self.state) + self.landmarks.linearise(self.state)
        if len(self.readings.slack):
            parts += self.readings.linearise(self.state, steady=steady)
        if len(self.passages.slack):
            parts += self.passages.linearise(self.state)
        return parts

    def descend(self, steps: int, tolerance: float) -> None:
        """Factorise and step, until the keyframes move by less than `tolerance` metres, root mean square."""
        nodes, keys = self.chains.nodes(len(self.state)), self.chains.users_at
        for i in range(steps):
            self.system = System(self.linearise(), nodes, self.system if i else None)
            step = self.system.step()
            by_key = step[:keys].reshape(-1, 4)
            self.state = self.state + step / max(1.0, np.abs(by_key[:, [SCALE, ANGLE]]).max() / _LARGEST_TURN)
            if np.sqrt(2 * np.mean(by_key[:, :2] ** 2)) < tolerance:
                break

    def _admit(self, draws: Floats, rounds_left: int) -> tuple[float, float]:
        """Set each factor's slack. Returns the gate, and how much of the added noise is still to fade."""
        groups = self.readings, self.passages
        doubts = [spread(g.offsets(self.state, np.arange(len(g.slack))).errors(draws)) for g in groups]
        waiting = np.concatenate([doubt[np.isinf(g.slack)] for g, doubt in zip(groups, doubts, strict=True)])
        gate = max(GATE, np.quantile(waiting, min(1.0, 4 / rounds_left))) if len(waiting) else GATE
        excess = []
        for group, doubt in zip(groups, doubts, strict=True):
            joining = np.where(doubt <= gate, doubt, np.inf)
            group.slack = np.where(np.isinf(group.slack), joining, np.maximum(doubt, FADE * group.slack))
            excess.append(group.slack - doubt)
        return gate, float(np.concatenate(excess).max(initial=0))

    def run(self) -> None:
        slack, quiet = 2.0, 0
        for done in range(MOST_ROUNDS):
            draws = self.system.draws(self._random, DRAWS)
            gate, excess = self._admit(draws, MOST_ROUNDS - done)
            before = (self.landmarks.anchor >= 0).sum()
            self.state = self.landmarks.regroup(self.state, draws, slack, GATE / 2, 0.9 if not quiet else 0.5)
            self.descend(3, 0.5)
            slack *= FADE
            grown = (self.landmarks.anchor >= 0).sum() > before + 0.02 * len(self.landmarks.anchor)
            quiet = quiet + 1 if max(excess, slack) < SETTLED and not grown and done > 2 else 0
            if quiet == 2:
                break
        self.landmarks.slack[:] = 0
        self.descend(6, 0.01)

    def estimate(self) -> Estimate:
        """Every row of the walks and every anchor, with its marginal covariance."""
        system = System(self.linearise(steady=False), self.chains.nodes(len(self.state)), self.system)
        moments = self.chains.every_row()
        rows = moments.place(self.state)
        anchors = self.landmarks.places(self.state, np.arange((len(self.state) - self.chains.size) // 2))
        blocks = system.covariance(np.vstack([rows.at, np.tile(anchors.at, 3)]))
        cov = rows.covariance(blocks[: len(rows.at)]) + moments.variance[:, None, None] * np.eye(2)
        found = self.landmarks.anchor_map(self.state, blocks[len(rows.at) :, :2, :2])
        return Estimate(xy(rows.value), cov, found, np.zeros((), int))  # type: ignore[arg-type]
