"""One tick of a device's filter: the joint filter, over the device itself, the peers that it met and its own anchors.

A peer enters by its dead reckoning, which no other device's evidence has touched, so those correlations are known and
nothing counts twice. What a peer has learned beyond that overlaps with our own knowledge by an unknown amount, and so
enters by covariance intersection (Julier and Uhlmann).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dslam.estimators.filter import Joins, Tick
from dslam.estimators.joint import filtering, gaussian
from dslam.estimators.joint.filtering import JointState
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.standard import TickEvidence, TickReadings, TickSightings
from dslam.model import motion, plane, radio
from dslam.model.params import Params

SLOTS = 32
"""The device itself, in slot 0, and the peers that it met last."""
TRUST = (-12.0, -1.0, 2.0, 4.0)
"""A peer's trust: the least; below which its readings are not used; from which its own estimate is; and the most."""
_WEIGHTS = 0.1, 0.3, 0.5, 0.7, 0.9  # of our own estimate in an intersection
_WORTHWHILE = 0.6  # an intersection inflates all that we know, so it must bring our variance down to this share
_GATE = 9.21  # 99% of a Gaussian in the plane
_USELESS = (1e4, 1e4, 0.1, 0.1, 1e-6, 25.0)  # variances of a user's fields past which inflating is pointless


class Claims(NamedTuple):
    """By slot, where the peer put itself at the end of the last tick."""

    used: Bool[Array, "slots"]
    position: Float[Array, "slots 2"]
    cov: Float[Array, "slots 2 2"]


class Gathered(NamedTuple):
    joins: Joins
    legs: Float[Array, "2 slots 8"]
    readings: TickReadings
    seen: TickSightings
    claims: Claims


class Knowledge(NamedTuple):
    state: JointState
    trust: Float[Array, "slots"]


def intersect(state: JointState, index: Index, claims: Claims) -> Gaussian:
    """Covariance intersection with the one claim that helps the device most, if any is plausible and helps enough."""
    (mean, cov), at = state.gaussian, index.user(jnp.arange(index.users))
    theirs = gaussian.block(cov, at, at)
    cross = gaussian.block(cov, at[:1], at)
    surprise = claims.position - mean[at]
    plausible = plane.mahalanobis(surprise, theirs + claims.cov) < _GATE
    w = np.array(_WEIGHTS)[:, None, None, None]
    noise = claims.cov / (1 - w)
    left = plane.trace(theirs[0] / w - plane.sandwich(cross / w, plane.inverse(theirs / w + noise)))
    left = jnp.where(claims.used & plausible, left, jnp.inf)
    weight, slot = jnp.unravel_index(left.argmin(), left.shape)

    def apply() -> Gaussian:
        limit = jnp.full(index.size, _USELESS[0]).at[index.user(jnp.arange(index.users), slice(None))].set(_USELESS)
        limit = limit.at[index.shared.start : index.shared.stop].set(_USELESS[2])
        limit = limit.at[index.site].set(0.0)
        given = state.table.used & (state.table.born == 0)  # surveyed, and so no device's doing
        limit = limit.at[index.anchor(jnp.arange(index.anchors))].multiply(~given[:, None])
        limit = limit.at[jnp.append(at[0], at[slot])].set(jnp.inf)
        scale = jnp.where(jnp.diag(cov) < limit, jax.lax.rsqrt(jnp.asarray(_WEIGHTS)[weight]), 1.0)
        inflated = cov * scale * scale[:, None]
        rows = inflated[at[slot]]
        rounding = plane.isotropic(10 * gaussian.ROUNDING * plane.trace(rows[:, at[slot]]))
        whiten = plane.inverse(plane.cholesky(rows[:, at[slot]] + noise[weight, slot] + rounding))
        gain = plane.times(whiten, rows)
        shift = plane.apply(gain.T, plane.apply(whiten, surprise[slot]))
        return Gaussian(mean + shift, inflated - plane.times(gain.T, gain))

    return jax.lax.cond(left.min() < _WORTHWHILE * plane.trace(theirs[0]), apply, lambda: state.gaussian)


def agreement(params: Params, state: Gaussian, index: Index, readings: TickReadings) -> Float[Array, "readings"]:
    """How well each reading bears out where its two users are said to be: from -3 for not at all, to 0.5."""
    _, offset, cov = gaussian.between(state, index.user(readings.user), index.user(readings.peer))
    offset = offset + readings.offset - readings.peer_offset
    curve, distance = radio.curves(params, readings.source), plane.norm(offset)
    ring = radio.implied_distance(curve, readings.reading)
    radial = plane.dot(offset, plane.apply(cov, offset)) / distance**2
    variance = jnp.where(ring > distance, plane.trace(cov), radial)
    # Judged as a genuine reading, against one from the very distance that it implies
    curve = radio.blurred(curve, radio.steepness(curve, (ring + distance) / 2) ** 2 * variance)
    here, best = (radio.inlier_density(curve, readings.reading, at, readings.limit) for at in (distance, ring))
    return jnp.clip(1 + jnp.log(here / best) / 2, -3.0, 0.5)


def _moves(legs: Float[Array, "slots 8"]) -> motion.Move:
    return motion.Move(legs[:, :2], plane.matrix(legs[:, 2], legs[:, 3], legs[:, 3], legs[:, 4]), *legs[:, 5:].T)


def fuse(params: Params, known: Knowledge, inputs: Gathered) -> tuple[Knowledge, Float[Array, "9"]]:
    """Also gives the device's position, gain and covariance, and the number of readings that were distrusted."""
    (state, trust), (joins, legs, readings, seen, claims) = known, inputs
    index = state.layout
    least, doubted, trusted, most = TRUST
    joint = intersect(state, index, claims._replace(used=claims.used & (trust >= trusted)))

    def walk(joint: Gaussian, leg: tuple) -> tuple[Gaussian, None]:
        return gaussian.advance(joint, index, params, joins._replace(used=joins.used & leg[0]), _moves(leg[1])), None

    joint = jax.lax.scan(walk, joint, (np.array([True, False]), legs))[0]
    # Only what the device measured itself, or is said to have been part of, can speak against a peer.
    ours = readings.used & (jnp.minimum(readings.user, readings.peer) == 0)
    votes = jnp.where(ours, agreement(params, joint, index, readings), 0.0)
    trust = jnp.where(joins.used, 0.0, trust).at[readings.user + readings.peer].add(votes, mode="drop")
    trust = jnp.clip(trust, least, most).at[0].set(most)
    believed = jnp.minimum(trust[readings.user], trust[readings.peer]) > doubted

    evidence = TickEvidence({}, readings._replace(used=readings.used & believed), seen)
    unit = jnp.tile(jnp.array([1.0, 0.0]), (index.users, 1))
    tick = Tick(joins._replace(used=jnp.zeros_like(joins.used)), _moves(0 * legs[0]), unit, evidence, state.ticks)
    state, users = filtering.step(params, state._replace(gaussian=joint), tick, None)
    assert users.gain is not None
    report = users.position[0], users.gain[0], users.cov[0].ravel(), (readings.used & ~believed).sum()[None]
    return Knowledge(state, trust), jnp.concatenate(report, dtype=float)
