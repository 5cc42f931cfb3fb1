"""Which sightings are of one anchor. They are grouped afresh from each estimate, so no association is final."""

from copy import copy

import numpy as np

from dslam.estimators.estimate import AnchorMap
from dslam.estimators.smooth import kernels
from dslam.estimators.smooth.chains import Chains
from dslam.estimators.smooth.factors import Ties, tie_rows
from dslam.estimators.smooth.linear import Residuals, gaussian_rows
from dslam.estimators.smooth.points import Linear, point_variables, spread, whitened
from dslam.events.arrays import Floats, Ints, Points, take, xy
from dslam.events.scene import Scene
from dslam.model.params import Params

BUILDING = -1
"""The frame of the starts and the known anchors: see `placing`."""
_REACH = 30.0  # squared standard deviations past which an anchor is no candidate
_GATE, _LOST = 18.0, 400.0  # m² of variance in an offset: the least that the gate lets in, and the most
_SURE_OF_KNOWN = 3  # sightings that the stated kind and signature of a known anchor count for


class _Groups:
    """Running sums over the sightings of each anchor."""

    def __init__(self, room: int, draws: int, kinds: int, signature: int) -> None:
        self.count = 0
        self.weight, self.own_variance, self.uncertainty = np.zeros((3, room))
        self.position = np.zeros(room, complex)
        self.errors = np.zeros((room, draws), complex)
        self.floor, self.votes = np.zeros(room, np.int64), np.zeros((room, kinds))
        self.frame = np.full(room, BUILDING)
        self.signature, self.signed = np.zeros((2, room, signature))

    def add(self, group: int, position: complex, errors: Points, noise: float, uncertainty: float) -> None:
        """Average in a point with independent `noise`, and correlated `errors` whose variance is `uncertainty`."""
        self.count = max(self.count, group + 1)
        self.weight[group] += 1 / (noise + uncertainty)
        share = 1 / (noise + uncertainty) / self.weight[group]
        self.position[group] += share * (position - self.position[group])
        self.errors[group] += share * (errors - self.errors[group])
        self.uncertainty[group] += share * (uncertainty - self.uncertainty[group])
        self.own_variance[group] = (1 - share) ** 2 * self.own_variance[group] + share**2 * noise

    def describe(self, group: int, kind: int, floor: int, signature: Floats, times: int = 1) -> None:
        self.votes[group, kind] += times
        self.floor[group] = floor
        if signature.any():
            self.signed[group] += times * (signature != 0)
            change = np.where(signature != 0, signature - self.signature[group], 0)
            self.signature[group] += times * change / np.maximum(self.signed[group], 1)


class Landmarks:
    """The anchors of a scene. Known ones come first, in the state as here."""

    def __init__(self, chains: Chains, scene: Scene, params: Params) -> None:
        self.seen = scene.sightings
        self.known = scene.known
        self._params = params.anchors
        self._first = chains.size
        self.moments = chains.moments(self.seen.user, self.seen.t)
        tables = kernels.kinds(params.anchors, np.arange(scene.kind_slots))
        variance, log_new, self._belief, self.alike = (np.asarray(table, float) for table in tables)
        self.noise = variance[self.seen.kind] + self.moments.variance
        self.log_new = log_new[self.seen.kind]
        self.log_coincidence = np.log(float(params.anchors.coincidence))
        self.anchor: Ints = np.full(len(self.seen.t), -1)
        """For each sighting; -1 while it is undecided."""
        self.held_back: list[float] = []
        self._gate, self._stalled = _GATE, False
        self.annealing, self._log_odds = np.zeros((2, len(self.seen.t)))
        self.groups = self._known_groups(
            np.zeros((len(self.known.kind), 1), complex), self.known.position @ np.array([1, 1j])
        )

    def under(self, chains: Chains, params: Params) -> "Landmarks":
        """The same grouping, with other noises."""
        other = copy(self)
        other.moments = chains.moments(self.seen.user, self.seen.t)
        variance = np.asarray(kernels.kinds(params.anchors, np.arange(len(self.alike)))[0], float)
        other.noise = variance[self.seen.kind] + other.moments.variance
        return other

    def _known_groups(self, errors: Points, position: Points) -> _Groups:
        known = self.known
        groups = _Groups(len(known.kind) + len(self.seen.t), errors.shape[1], len(self.alike), known.signature.shape[1])
        for i, uncertainty in enumerate(spread(errors)):
            groups.add(i, position[i], errors[i], 1e-4, uncertainty)
            groups.describe(i, known.kind[i], known.floor[i], known.signature[i], _SURE_OF_KNOWN)
        return groups

    @property
    def decided(self) -> float:
        """The share of sightings that have an anchor."""
        return (self.anchor >= 0).sum() / max(len(self.anchor), 1)

    def places(self, state: Floats, anchors: Ints) -> Linear:
        return point_variables(state, self._first + 2 * anchors)

    def regroup(self, state: Floats, draws: Floats, annealing: float, sure: float, frame: Ints) -> Floats:
        """Give each sighting, the best placed first, to an anchor or to a new one. Returns the state for that map.

        A sighting stays undecided unless one choice has the probability `sure`, and its offset a variance within the
        gate. That opens far enough each time for some of those that it held back. An anchor is of one user's `frame`.
        """
        seen, points = self.seen, self.moments.place(state)
        errors = points.errors(draws)
        known = self.places(state, np.arange(len(self.known.kind)))
        groups = self._known_groups(known.errors(draws), known.value)
        uncertainty = spread(errors)
        if self._stalled and self.held_back:
            self._gate = max(self._gate, 1.2 * float(np.quantile(self.held_back, 0.3)))
        self.held_back, before = [], self.decided
        for i in np.argsort(uncertainty, kind="stable").tolist():
            n, noise = groups.count, self.noise[i] + annealing
            squared = np.abs(groups.position[:n] - points.value[i]) ** 2
            bound = noise + groups.own_variance[:n] + uncertainty[i] + groups.uncertainty[:n]
            is_here = (groups.floor[:n] == seen.floor[i]) & (groups.frame[:n] == frame[seen.user[i]])
            near = np.flatnonzero((squared < _REACH * bound) & is_here)
            apart = spread(groups.errors[near] - errors[i])
            variance = noise + groups.own_variance[near] + apart
            prior = self.alike[seen.kind[i], groups.votes[near].argmax(1)] - self.log_new[i]
            if len(near) and seen.signature[i].any():
                mine = np.tile(seen.signature[i], (len(near), 1))
                prior += kernels.signatures(self._params, mine, groups.signature[near])[0]
            odds = np.append(np.exp(np.minimum(prior - squared[near] / (2 * variance), 50)) / (2 * np.pi * variance), 1)
            # An anchor that many have seen is likelier to be seen again than what may be a false detection.
            odds[:-1] *= np.minimum(groups.votes[near].sum(1), _SURE_OF_KNOWN)
            best = int(odds.argmax())
            is_new = best == len(near)
            if not is_new and (odds[best] < sure * odds.sum() or apart[best] > self._gate):
                self.anchor[i] = -1
                self.held_back += [apart[best]] * bool(odds[best] >= sure * odds.sum() and apart[best] < _LOST)
                continue
            group = self.anchor[i] = n if is_new else near[best]
            self.annealing[i], self._log_odds[i] = (
                (annealing, -self.log_new[i]) if is_new else (annealing + apart[best], prior[best])
            )
            groups.frame[group] = frame[seen.user[i]]
            groups.add(group, points.value[i], errors[i], noise, uncertainty[i])
            groups.describe(group, seen.kind[i], seen.floor[i], seen.signature[i])
        self.groups, self._stalled = groups, self.decided < before + 0.1
        return np.append(state[: self._first], xy(groups.position[: groups.count]))

    def linearise(self, state: Floats) -> list[Residuals]:
        rows = np.flatnonzero(self.anchor >= 0)
        offset = take(self.moments, rows).place(state).minus(self.places(state, self.anchor[rows]))
        ties = Ties(self.noise[rows, None, None] * np.eye(2), self._log_odds[rows], np.ones(len(rows)))
        known = self.places(state, np.arange(len(self.known.kind)))
        known = known._replace(value=known.value - self.known.position @ [1, 1j])
        return [
            *tie_rows(offset, ties, self.annealing[rows]),
            *whitened(known, np.linalg.cholesky(np.linalg.inv(self.known.cov))),
            gaussian_rows(1e6, (np.arange(self._first, len(state)), 1)),  # an anchor whose sightings look false stays
        ]

    def anchor_map(self, state: Floats, cov: Floats) -> AnchorMap:
        groups, given = self.groups, len(self.known.kind)
        count = groups.count
        sightings = np.bincount(self.anchor[self.anchor >= 0], minlength=count)
        sightings[:given] += self.known.sightings
        kind = (groups.votes[:count] @ np.log(self._belief + 1e-6)).argmax(1)
        kind[:given] = self.known.kind
        position = state[self._first :].reshape(-1, 2)
        columns = np.ones(count, bool), position, cov, kind, groups.floor[:count], sightings, groups.signature[:count]
        return AnchorMap(*columns)
