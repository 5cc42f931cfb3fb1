"""The search for the best estimate: reweighted Gauss-Newton, with evidence let in as the estimate can bear it.

It starts from dead reckoning. Each round draws errors from the current posterior, which tell how well each offset is
known. A factor joins once that is good enough to linearise it, with that variance added to its noise. This annealing
variance then fades (graduated non-convexity). So the solved region grows outwards from the starts and known anchors.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from dslam.estimators.estimate import Estimate
from dslam.estimators.smooth.chains import Chains
from dslam.estimators.smooth.compass import Compass
from dslam.estimators.smooth.corridors import Corridors
from dslam.estimators.smooth.factors import Passages, RadioPairs, Registered
from dslam.estimators.smooth.landmarks import Landmarks
from dslam.estimators.smooth.linear import Residuals, System, jacobian_of
from dslam.estimators.smooth.placing import LOST, Placer
from dslam.estimators.smooth.points import ANGLE, SCALE, point_variables, spread
from dslam.estimators.smooth.whole import WholeScene
from dslam.events.arrays import Floats, Ints, xy
from dslam.events.matches import Matches
from dslam.events.trails.fingerprints import Fingerprints
from dslam.events.trails.hindsight import match_all
from dslam.events.trails.pairing import Guess
from dslam.model.params import Params
from dslam.progress import progress

DRAWS = 24
GATE = 36.0
"""Variance per axis, in m², up to which an offset is known well enough for its factor to join."""
FADE = 0.2
"""The share of the added noise that is left after a round."""
SETTLED = 0.3
"""Added variance, in m², below which the search may end."""
MOST_ROUNDS = 40
MOST_LINKS = 1000
"""Pairs of keyframes that readings may link before the weak links are left out of factorisations, and so of the
covariances. Steps always use every reading."""
_STRAGGLERS = 0.05  # share of a kind of factor that joins in one round at least
_PROBES = 24
_REOPENINGS = 2
_FIRST_ANNEALING = 2.0  # m² added to the noise of sightings
_STALE = 0.4  # rad, or log ratio, of change in a gain after which a factorisation is a poor guide
_LARGEST_TURN = 0.6  # rad, or log ratio, by which one step may change a gain


class Search:
    def __init__(self, scene: WholeScene, params: Params, random: np.random.Generator) -> None:
        self._scene, self._random = scene, random
        self._build(params, scene.matches)
        # Anchors recur, and a vote is final. A site's fingerprints tell more, and its particles can change their mind.
        self.placer = Placer(self.chains, by_anchors=not (scene.in_site and scene.in_site.candidates))
        self.landmarks = Landmarks(self.chains, scene, params)
        self.state = np.append(self.chains.dead_reckoning(), scene.known.position)
        if self.compass:
            self.compass.start(self.state)
        self.descend(4, 0.1)

    def _build(self, params: Params, matches: Matches, keyframes: Ints | None = None) -> None:
        scene, self._params = self._scene, params
        chains = self.chains = Chains(scene, scene.gyroscope, params, keyframes)
        self.readings = RadioPairs(chains, scene.encounters, params)
        self.passages = Passages(chains, matches, params)
        self.registered = [Registered(chains, r, params.factors[name]) for name, r in scene.factors.items() if len(r.t)]
        self.corridors = Corridors(chains, scene.legs, params) if scene.corridors else None
        compass = params.compass, float(params.smooth.place_share[1])
        self.compass = Compass(chains, scene.gyroscope, *compass) if scene.gyroscope.used.any() else None

    def _under(self, params: Params) -> "Search":
        """The same state and decisions, with parameters that are close to the search's own."""
        other = copy(self)
        other._build(params, self.passages.matches, self.chains.rows)
        other.chains.others = self.chains.others
        groups = ((s.readings, s.passages, s.corridors, *s.registered) for s in (self, other))
        for old, new in zip(*groups, strict=True):
            if old and new:
                new.annealing = old.annealing
        if self.corridors and other.corridors:
            other.corridors.more_odds = self.corridors.more_odds
        other.landmarks = self.landmarks.under(other.chains, params)
        return other

    def pull_back(self, by_position: Floats, by_cov: Floats) -> Callable[[Params], float]:
        """See `Solved`. The minimum moves by -H⁻¹ d(Jᵀr), and its covariance by -H⁻¹ d(JᵀJ) H⁻¹, with H = JᵀJ.

        The trace that the second needs is estimated from random probes (Hutchinson).
        """
        rows, size = self.chains.every_row().place(self.state), len(self.state)
        to_rows = jacobian_of([rows.along(np.full(len(rows.at), axis)) for axis in (1 + 0j, 1j)], size)
        probes = self._random.choice([-1.0, 1.0], (*by_position.shape, _PROBES)) * by_cov.any((1, 2), keepdims=True)
        sides = np.concatenate([by_position[..., None], probes, by_cov @ probes], -1)
        solved = self.system.solve(to_rows.T @ np.concatenate(sides.swapaxes(0, 1)))
        spread_term = (by_cov * self._row_cov).sum()

        def pulled(params: Params) -> float:
            other = self._under(params)
            parts, moments = other.linearise(steady=False), other.chains.every_row()
            adjoint, left, right = np.split(jacobian_of(parts, size) @ solved, [1, 1 + _PROBES], 1)
            moved = (by_position * xy(moments.place(self.state).value)).sum()
            moved -= adjoint[:, 0] @ np.concatenate([part.residual for part in parts])
            widened = (
                np.trace(by_cov, axis1=1, axis2=2) @ moments.variance + float(params.smooth.inflation) * spread_term
            )
            return moved + widened - float(self._params.smooth.inflation) * (left * right).sum() / _PROBES

        return pulled

    def linearise(self, *, steady: bool = True, links: float = np.inf) -> list[Residuals]:
        groups = self.chains, self.landmarks, self.placer, self.corridors, self.compass, *self.registered
        parts = [rows for group in groups if group for rows in group.linearise(self.state)]
        if len(self.readings.annealing):
            parts += self.readings.linearise(self.state, steady=steady, links=links)
        if len(self.passages.annealing):
            parts += self.passages.linearise(self.state)
        return parts

    def factorise(self, *, steady: bool) -> None:
        self.system = System(self.linearise(steady=steady, links=MOST_LINKS), self.chains.nodes(len(self.state)))

    def descend(self, steps: int, tolerance: float, *, anew: bool = True) -> bool:
        """Step until the keyframes move by less than `tolerance` metres, root mean square. Says whether they did.

        Unless it factorises `anew`, the factors must be much like those of the last call.
        """
        turned = np.inf if anew else 0.0
        for _ in range(steps):
            if turned > _STALE:
                self.factorise(steady=True)
                turned = 0.0
            step = self.system.step(self.linearise())
            by_key = self.chains.keyframes(step)
            largest = np.abs(by_key[:, [SCALE, ANGLE]]).max()
            self.state = self.state + step / max(1.0, largest / _LARGEST_TURN)
            turned = turned + largest
            if np.sqrt(2 * np.mean(by_key[:, :2] ** 2)) < tolerance:
                return True
        return False

    def _admit(self, draws: Floats, rounds_left: int) -> float:
        """Set the annealing variance of readings and matches. Returns how much of it is still to fade."""
        excess = []
        for group in self.readings, self.passages, *self.registered:
            variance = spread(group.offsets(self.state, np.arange(len(group.annealing))).errors(draws))
            waiting = np.isinf(group.annealing) & np.equal(*self.placer.frame[group.users])
            # Where drift outruns the gate, it opens far enough for all to be in before the rounds run out.
            share = min(max(8 / rounds_left, _STRAGGLERS * len(waiting) / max(waiting.sum(), 1)), 1)
            gate = max(GATE, np.quantile(variance[waiting], share)) if waiting.any() else GATE
            group.annealing = np.where(
                waiting & (variance <= gate), variance, np.maximum(variance, FADE * group.annealing)
            )
            # What has only just joined has all its annealing to lose. The draws' own scatter is none.
            excess += [variance[waiting], (group.annealing - 1.5 * variance)[np.isfinite(group.annealing)]]
        return float(np.concatenate(excess).max(initial=0))

    def _match_again(self, draws: Floats) -> None:
        def guess(fingerprints: Fingerprints) -> Guess:
            places = self.chains.moments(fingerprints.user, fingerprints.t).place(self.state)
            return Guess(places.value, 2 * spread(places.errors(draws)))

        self.passages = Passages(self.chains, match_all(self._scene.fingerprints, guess), self._params)

    def run(self) -> dict[str, Any]:
        """Search, and report the cost, which is half the sum of the squared reweighted residuals, and why it ended."""
        annealing = _FIRST_ANNEALING
        quiet = reopened = 0
        matched_again = not self._scene.fingerprints
        moving = True
        for done in progress(iter(range(MOST_ROUNDS)), "Smoothing"):
            evidence = self.readings, self.passages, self.landmarks
            if moving := self.placer.place(self.state, *evidence, force=not moving):
                self.descend(1, 0.0)
            if self.compass or self.corridors:
                self.chains.count_others(self.state)
            draws = self.system.draws(self._random, DRAWS)
            for group in self.registered:  # they may place a user with no vote
                users = np.unique(group.users[0, np.equal(*group.users)])
                starts = point_variables(self.state, 4 * self.chains.first[users])
                self.placer.accept(users[spread(starts.errors(draws)) <= LOST**2])
            if quiet and not matched_again:
                self._match_again(draws)
                matched_again = True
            excess = self._admit(draws, MOST_ROUNDS - done)
            if self.corridors:
                self.corridors.admit(self.state, draws)
            decided = self.landmarks.decided
            self.state = self.landmarks.regroup(self.state, draws, annealing, 0.5 if quiet else 0.9, self.placer.frame)
            self.descend(4, 0.3)
            annealing *= FADE
            moving |= done == 0
            # On a long walk each quiet round, which is less strict, holds back a few more sightings, without end.
            reopened += bool(quiet and self.landmarks.held_back)
            waiting = self.landmarks.held_back and not (quiet and reopened > _REOPENINGS)
            growing = waiting or (self.landmarks.decided > decided + 0.05 and not quiet)
            quiet = 0 if max(excess, annealing) > SETTLED or growing or self.placer.holding else quiet + 1
            if quiet == 2:
                break
        for left in self.landmarks.annealing, *(group.annealing for group in self.registered):
            left[np.isfinite(left)] = 0
        stopped = "converged" if self.descend(12, 0.01, anew=quiet < 2) else "step limit"
        residuals = np.concatenate([part.residual for part in self.linearise(steady=False)])
        report = {"stopped": stopped if quiet == 2 else "round limit", "rounds": done + 1}
        return report | {
            "cost": float(residuals @ residuals / 2),
            "residuals": len(residuals),
            "unknowns": len(self.state),
        }

    def estimate(self) -> Estimate:
        """Every row of the walks and every anchor, with its marginal covariance."""
        self.factorise(steady=False)
        moments = self.chains.every_row()
        rows = moments.place(self.state)
        anchors = self.landmarks.places(self.state, np.arange(self.landmarks.groups.count))
        blocks = self.system.covariance(np.vstack([rows.at, np.tile(anchors.at, 3)]))
        inflation = float(self._params.smooth.inflation)
        self._row_cov = rows.covariance(blocks[: len(rows.at)])
        found = self.landmarks.anchor_map(self.state, inflation * blocks[len(rows.at) :, :2, :2])
        variance = moments.variance + (adrift := self.placer.unknown_shift())[self._scene.walks.user]
        frames = self.landmarks.groups.frame[: len(found.used)]
        found = found._replace(cov=found.cov + np.append(adrift, 0)[frames, None, None] * np.eye(2))
        return Estimate(xy(rows.value), inflation * self._row_cov + variance[:, None, None] * np.eye(2), found)
