"""The model's factors as reweighted residuals: radio readings, ties that say "the same place", and registered ones."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dslam.estimators.smooth import kernels
from dslam.estimators.smooth.chains import Chains
from dslam.estimators.smooth.linear import Residuals, gaussian_rows
from dslam.estimators.smooth.points import SCALE, Linear, whitened
from dslam.events.arrays import Floats, Ints, ranks, take, xy
from dslam.events.encounters import Encounters
from dslam.events.factors import FactorRows
from dslam.events.matches import Matches
from dslam.events.walks import UNKNOWN_START
from dslam.model import tempering
from dslam.model.factor import Factor
from dslam.model.params import Params
from dslam.model.radio import BLUETOOTH, SOURCES, Reading, site_variance

_LINKS_KEPT = 2
_UNLIKELY = 1e-3


class Ties(NamedTuple):
    """Each has the likelihood `(1 + odds * Normal(offset; 0, cov)) ** weight`."""

    cov: Floats
    log_odds: Floats
    weight: Floats


def tie_rows(
    offset: Linear,
    ties: Ties,
    annealing: Floats,
    scaling: Floats | float = 1.0,
    runs: tuple[Ints, Floats] | None = None,
) -> list[Residuals]:
    """Reweighted residuals of offsets from a moment in a walk. `annealing` is more variance for each axis.

    `scaling` is the share of an offset that grows and shrinks with everybody's strides. `runs` has each tie's run, and
    the share of its error that it has in common with that.
    """
    true, root = kernels.ties(None, xy(offset.value), ties.cov + annealing[:, None, None] * np.eye(2), ties.log_odds)
    # Shrinking the whole world would shorten every offset. Counted in the walker's strides, they gain nothing by it.
    jacobian = offset.jacobian.copy()
    jacobian[:, SCALE] -= scaling * offset.value
    likely = true > _UNLIKELY
    if runs:
        weight = true * ties.weight
        true *= tempering.among(runs[1], np.bincount(runs[0], weight)[runs[0]] - weight)
    return whitened(
        take(offset._replace(jacobian=jacobian), likely), (root * np.sqrt(true * ties.weight)[:, None, None])[likely]
    )


class Pairs:
    """Evidence on pairs of moments. `annealing` is variance that the search adds to each; infinity leaves one out."""

    def __init__(self, chains: Chains, found: Encounters | Matches | FactorRows) -> None:
        peer_t = getattr(found, "peer_t", found.t)
        self.own = chains.moments(found.user, found.t)
        self.other = chains.moments(found.peer, peer_t)
        self.users = np.stack([found.user, found.peer])
        self.annealing = np.full(len(found.t), np.inf)

    def offsets(self, state: Floats, rows: np.ndarray) -> Linear:
        return take(self.own, rows).place(state).minus(take(self.other, rows).place(state))

    def _active(self, state: Floats) -> tuple[np.ndarray, Linear, Floats]:
        rows = np.flatnonzero(np.isfinite(self.annealing))
        return rows, self.offsets(state, rows), (self.annealing + self.own.variance + self.other.variance)[rows]


class Registered(Pairs):
    """The rows of any registered factor. Those on one position are let in at once: they may be all that places it."""

    def __init__(self, chains: Chains, rows: FactorRows, factor: Factor) -> None:
        super().__init__(chains, rows)
        self._factor = factor
        self._columns = [rows.columns[name] for name in sorted(rows.columns)]
        self.annealing[:] = np.inf if factor.between_users else 0.0

    def offsets(self, state: Floats, rows: np.ndarray) -> Linear:
        return super().offsets(state, rows) if self._factor.between_users else take(self.own, rows).place(state)

    def linearise(self, state: Floats) -> list[Residuals]:
        rows, variable, variance = self._active(state)
        variance -= self.other.variance[rows] * (not self._factor.between_users)
        residual, jacobian = kernels.factor(
            self._factor, xy(variable.value), variance, *(c[rows] for c in self._columns)
        )
        return [
            variable.along(j @ [1, 1j])._replace(residual=r)
            for r, j in zip(residual.T, jacobian.swapaxes(0, 1), strict=True)
        ]


class Passages(Pairs):
    """Trail matches."""

    def __init__(self, chains: Chains, matches: Matches, params: Params) -> None:
        super().__init__(chains, matches)
        heading = chains.walks.heading[chains.walks.row(matches.user, matches.t)]
        cov, log_odds, weight = kernels.matches(params.smooth.on(params.trails), matches.source, matches.terms, heading)
        self.matches = matches
        self.ties = Ties(cov, log_odds, weight * matches.share)
        pair = np.sort(self.users, 0)
        self._run = np.unique((pair[0] * len(chains.first) + pair[1]) * 4 + matches.source, return_inverse=True)[1]
        self._run_share = np.asarray(params.smooth.run_share, float)[matches.source]
        # Early in two walks with different starts, their offset is that of the starts, which no stride changes.
        walks = chains.walks
        walked = walks.walked[walks.row(matches.user, matches.t)] + matches.peer_walked
        held = (np.abs(np.subtract(*walks.start[self.users])) > 1) & (walks.sigma[self.users] < UNKNOWN_START).all(0)
        self._scaling = np.where(held, walked / (walked + float(params.smooth.start_memory)), 1.0)

    def linearise(self, state: Floats) -> list[Residuals]:
        rows, offset, annealing = self._active(state)
        return tie_rows(
            offset, take(self.ties, rows), annealing, self._scaling[rows], (self._run[rows], self._run_share[rows])
        )


class RadioPairs(Pairs):
    """Bluetooth, WiFi and ranges between users."""

    def __init__(self, chains: Chains, found: Encounters, params: Params) -> None:
        super().__init__(chains, found)
        self.found, self._params = found, params
        offsets = chains.reserve(len(chains.first), 1)
        chains.priors.append(gaussian_rows(float(params.bluetooth.offset_noise) ** 2, (offsets, 1)))
        site = chains.reserve(len(SOURCES), 2)[:, None] + np.arange(2)
        chains.priors.append(gaussian_rows(np.asarray(site_variance(params), float).ravel(), (site.ravel(), 1)))
        self._biases = np.column_stack([offsets[found.user], offsets[found.peer], site[found.source]])

    def linearise(self, state: Floats, *, steady: bool, links: float) -> list[Residuals]:
        """`steady` adds the curvature across the line of sight, which calms the search but is no information.

        Where readings link more than `links` pairs of keyframes, weak ones are left out, as they cause fill.
        """
        rows, offset, annealing = self._active(state)
        found = take(self.found, rows)
        # An uncertain offset is longer on average than its mean, which also rounds off the cusp at zero.
        distance = np.sqrt(np.abs(offset.value) ** 2 + annealing + 1e-4)
        heard = found.source == BLUETOOTH
        own, other, level, slope = state[self._biases[rows]].T
        bias = np.stack([heard * (own + other) + level, slope], 1)
        read = (getattr(found, name) for name in Reading._fields)
        pull, weight, steepness, leverage = kernels.readings(
            self._params, found.source, bias, distance, annealing, *read
        )
        root, outward = np.sqrt(weight + 1e-12), offset.value / distance
        kept = self._strongest(rows, weight * steepness**2, links)
        radial = offset.along(root * steepness * outward)
        by_bias = root[:, None] * np.column_stack([heard, heard, np.ones(len(rows)), leverage])
        radial = Residuals(
            np.hstack([radial.at, self._biases[rows]]), np.hstack([radial.jacobian, by_bias]), -pull / root
        )
        bent = np.flatnonzero(kept & (pull * steepness < 0) & steady)
        stiffness = np.sqrt(-(pull * steepness / distance)[bent])
        across = take(offset, bent).along(1j * stiffness * np.exp(1j * np.angle(outward[bent])))
        return [take(radial, kept), across._replace(residual=np.zeros(len(bent)))]

    def _strongest(self, rows: Ints, information: Floats, most: float) -> NDArray[np.bool_]:
        """Whether each reading lies on one of the few best links of a keyframe."""
        if len(rows) <= most:
            return np.ones(len(rows), bool)
        ends = np.sort([self.own.key[rows], self.other.key[rows]], 0)
        links, link = np.unique(ends[0] << 32 | ends[1], return_inverse=True)
        if len(links) <= most:
            return np.ones(len(rows), bool)
        keys = np.append(links >> 32, links & 0xFFFFFFFF)
        weakness = -np.bincount(link, information)
        order = np.lexsort((np.tile(weakness, 2), keys))
        best = np.unique(order[ranks(keys[order]) < _LINKS_KEPT] % len(links))
        # The weakest of those are the longest, and cause most of the fill.
        return np.isin(link, best[np.argsort(weakness[best], kind="stable")[: len(np.unique(keys))]])
