"""Users whose encounters contradict their start or their clock.

A robust estimator takes such readings for outliers, and stays sure of a wrong track. So the readings of the users who
fit worst are tried against their track as a whole moved in space or in time: a generalised likelihood ratio test.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.compilation import jit
from dslam.estimators.estimate import Estimate
from dslam.estimators.trees import stored
from dslam.events.arrays import Floats, Ints, Points, pad, take
from dslam.events.encounters import Encounters
from dslam.events.scene import Scene
from dslam.events.walks import UNKNOWN_START, Walks
from dslam.model import radio
from dslam.model.params import Params
from dslam.tracking.tables import Chapter

MOST = 5
"""Contradictions for which a whole run is made again."""

_EVIDENCE = 10.0  # nats; chance gives about five to the best of the alternatives
_FAR = 10.0  # metres, and 4 standard deviations, from which a start counts as wrong
_DELAYS = np.outer([-1, 1], np.geomspace(2, 60, 32)).ravel().astype(np.float32)  # seconds
_BESIDE = np.append(0, 4 * 1j ** np.arange(4))  # metres from a peer at which a user may have been
_SCREENED, _TRIED, _NEAREST = 4096, 256, 24  # readings: of all, of a suspect, and those that suggest a place
_REWEIGHTINGS = 2  # of the biases' least squares, which outliers would else pull
_SUSPECTS = 2
_CASES = len(_DELAYS) + 16  # at once: few of the places that are suggested are far


class Contradiction(NamedTuple):
    user: str
    east: float  # metres that their track would have to move; or else
    north: float
    delay: float  # seconds that their clock is ahead
    astray: bool = False  # whether earlier encounters bore the start out, so that the track went wrong since

    @property
    def shift(self) -> complex:
        return complex(self.east, self.north)

    @property
    def doubted(self) -> str:
        return "clock" if self.delay else "track" if self.astray else "start"

    @property
    def harm(self) -> float:
        """Metres by which it may have put their track off: for a clock, the way of that time at a slow walk."""
        return min(abs(self.delay), _FAR) if self.delay else abs(self.shift) if self.astray else UNKNOWN_START

    @property
    def cause(self) -> str:
        if not self.delay:
            return f"their {self.doubted} seems to be about {abs(self.shift):.0f} m off"
        side = "ahead of" if self.delay > 0 else "behind"
        return f"their clock seems to be about {abs(self.delay):.0f} s {side} the others'"


def _products(weight: Float[Array, "cases readings"], a: Array, b: Array) -> Float[Array, "cases a b"]:
    """`aᵀ diag(weight) b` of every case, as one matrix product."""
    return jnp.tensordot(weight, a[:, :, None] * b[:, None], 1)


@partial(jit, keep=True)
def _costs(
    params: Params, found: Any, used: Array, own: Array, distance: Float[Array, "cases readings"]
) -> Float[Array, "cases readings"]:
    """Each reading's negative log likelihood, once the site's curves and the suspect's RSS offset suit the case.

    What is in question is whether the supposed outliers are genuine, so all are taken as genuine. A case must also
    explain that the pair heard each other at all, so the density is not conditioned on that.
    """
    curve = stored(radio.curves(params, found.source)._replace(outliers=jnp.zeros(())))
    source = jnp.eye(len(radio.SOURCES))[found.source]
    level, slope = jnp.sqrt(radio.site_variance(params)).T
    # A reading's bias is `plain @ levels + leverage * (sloped @ slopes)`, and those have a prior of unit variance.
    plain = jnp.column_stack([source * level, own * source[:, radio.BLUETOOTH] * params.bluetooth.offset_noise])
    sloped = source * slope
    leverage, limit = stored(radio.leverage(curve, distance)), jnp.array(radio.NO_LIMIT)
    residual = stored(found.reading - radio.expected(curve, distance))
    exponent = stored(used * radio.tempering(curve, found.moved, found.elapsed))
    suited = radio.widened(curve, stored((plain**2).sum(1)) + leverage**2 * stored((sloped**2).sum(1)))
    for _ in range(_REWEIGHTINGS):
        weight = stored(exponent * radio.least_squares_weight(suited, found.reading, distance, limit))
        terms = (plain, 1.0), (sloped, leverage)
        normal = jnp.block([[_products(weight * p * q, a, b) for b, q in terms] for a, p in terms])
        seen = jnp.hstack([(weight * residual * p) @ a for a, p in terms])
        biases = jnp.linalg.solve(normal + jnp.eye(seen.shape[1]), seen[..., None])[..., 0]
        levels, slopes = jnp.split(biases, [plain.shape[1]], 1)
        suited = curve._replace(level=stored(curve.level + levels @ plain.T + leverage * (slopes @ sloped.T)))
    peak = jnp.log(radio.student_density(jnp.zeros(())) / curve.noise)  # so that users' costs can be compared
    cost = exponent * (peak - radio.log_likelihood(suited, found.reading, distance, limit))
    return cost + used * (biases**2).sum(1, keepdims=True) / (2 * used.sum())


def _evenly(rows: Ints, most: int) -> Ints:
    return rows[:: -(-len(rows) // most) or 1]


def _summed(params: Params, found: Encounters, user: int, distance: Floats, block: tuple[int, int]) -> Floats:
    """`_costs`, in blocks of so many cases and readings."""
    again = np.resize(np.arange(len(found.t)), block[1])
    own = (found.user == user) | (found.peer == user)
    given = params, take(found, again), np.arange(block[1]) < len(found.t), own[again]
    padded = np.resize(distance[:, again], (-(-len(distance) // block[0]), *block))
    return np.vstack([_costs(*given, cases) for cases in padded])[: len(distance), : len(found.t)]


def find(run: Chapter, walks: Walks, params: Params, aside: list[str]) -> Contradiction | None:
    """The clearest one, if any is beyond chance, of users not set `aside`. The rows are in order, but may be few."""
    rows, found = run
    tested = np.setdiff1d(rows.user, [walks.names.index(name) for name in aside if name in walks.names])
    found = take(found, np.isin(found.user, tested) & np.isin(found.peer, tested))
    if not len(found.t):
        return None
    track = rows.position.astype(float) @ [1, 1j]
    span = np.ptp(rows.t) + 1
    clock = rows.user * span + rows.t
    first, last = np.full((2, len(walks.names)), [[np.inf], [-np.inf]])
    np.minimum.at(first, rows.user, rows.t)
    np.maximum.at(last, rows.user, rows.t)

    def at(user: Ints, t: Floats) -> Points:
        return np.interp(user * span + np.clip(t, first[user], last[user]), clock, track)

    some = take(found, _evenly(np.arange(len(found.t)), _SCREENED))
    apart = np.abs(at(some.user, some.t) - at(some.peer, some.peer_t))
    (cost,) = _summed(params, some, -1, apart[None], (1, _SCREENED))
    ends = np.append(some.user, some.peer)
    excess = np.bincount(ends, np.tile(cost - cost.mean(), 2)) / np.sqrt(np.bincount(ends) + 1)
    evidence, clearest = _EVIDENCE, None
    for user in np.argsort(-excess)[:_SUSPECTS].tolist():
        theirs = (found.user == user) | (found.peer == user)
        if not len(own := _evenly(np.flatnonzero(theirs), _TRIED)):
            continue
        some = take(found, np.append(own, _evenly(np.flatnonzero(~theirs), _TRIED)))
        # A reading bears its receiver's time, so it is the sender who is then somewhere else.
        sign = (some.user == user).astype(float) - (some.peer == user)
        offsets = at(some.user, some.t) - at(some.peer, some.peer_t - sign * np.append(0, _DELAYS)[:, None])
        nearness = np.where(some.source == radio.RANGES, -some.reading, some.reading + 100)[: len(own)]
        nearest = np.resize(np.lexsort((-nearness, some.source[: len(own)]))[:_NEAREST], _NEAREST)
        shifts = (_BESIDE - (sign * offsets[0])[nearest, None]).ravel()
        spread = np.trace(rows.cov[rows.user == user].mean(0)) / 2
        far = np.abs(shifts) > max(_FAR, 4 * np.sqrt(spread))
        shifts = shifts[far & (walks.sigma[user] < UNKNOWN_START)]
        distance = np.abs(np.vstack([offsets, offsets[0] + sign * shifts[:, None]]))
        cost = _summed(params, some, user, distance, (_CASES, 2 * _TRIED))
        better = (cost[0] - cost[1:]).sum(1)
        if better[best := int(better.argmax())] > evidence:
            shift = np.append(0 * _DELAYS, shifts)[best]
            delay = np.append(_DELAYS, 0 * shifts.real)[best]
            evidence = better[best]
            by_time = np.argsort(some.t[: len(own)])
            astray = bool(not delay and np.cumsum((cost[0] - cost[1 + best])[by_time]).min() < -_EVIDENCE)
            clearest = Contradiction(walks.names[user], float(shift.real), float(shift.imag), float(delay), astray)
    return clearest


def widened(estimate: Estimate, walks: Walks, contradictions: list[Contradiction]) -> Estimate:
    """A track that went astray is as uncertain as it is off. Its start is sound, so another run would end the same."""
    harm = {found.user: found.harm for found in contradictions if found.astray}
    variance = np.array([harm.get(name, 0.0) ** 2 for name in walks.names], np.float32)[walks.user]
    return estimate._replace(cov=estimate.cov + pad(variance, len(estimate.cov))[:, None, None] * np.eye(2, dtype="f4"))


def without(scene: Scene, found: Contradiction) -> Scene:
    """The scene without what is contradicted: that user's start, or their encounters."""
    walks, met = scene.walks, scene.encounters
    doubted = np.array(walks.names) == found.user
    if found.delay:
        kept = ~(doubted[met.user] | doubted[met.peer])
        scene.skipped["encounters of users whose clock is off"] += int((~kept).sum())
        return replace(scene, encounters=take(met, kept))
    sigma = np.where(doubted, UNKNOWN_START, walks.sigma)
    return replace(scene, walks=replace(walks, start=walks.start + found.shift * doubted, sigma=sigma))
