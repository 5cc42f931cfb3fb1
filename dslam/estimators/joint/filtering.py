"""The joint filter's state, and one tick."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dslam.estimators.filter import Marginals, Tick
from dslam.estimators.joint import anchor_table, association, corridors, gaussian, kalman, moments
from dslam.estimators.joint.anchor_table import AnchorTable, Links
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.layout import Sizes
from dslam.events.landmarks import KnownAnchors
from dslam.events.trails.magnetic import ASK_EVERY
from dslam.model import anchors, motion, plane, tempering
from dslam.model.params import Params
from dslam.model.plane import Vector
from dslam.settings import Settings

_MOST_LINKS = 10  # that are open at once
_FOLLOWED_FOR = 10.0  # metres over which magnetic matches are counted

Gaps = tuple[kalman.Measurements, Vector, Int[Array, "pairs"]]
"""Two measurements for each pair of points that are one place, its offset before the update, and who walked there."""


class JointState(NamedTuple):
    gaussian: Gaussian
    table: AnchorTable
    settled: Links  # to be merged in the next tick
    born: Int[Array, ""]
    ticks: Int[Array, ""]
    walked: Float[Array, "users"]
    others: Float[Array, "users"]  # about how many earlier passages each has lately been following
    axes: corridors.Axes

    @property
    def layout(self) -> Index:
        index = Index(len(self.walked), len(self.table.used), 0)
        return index._replace(clones=(len(self.gaussian.mean) - index.size) // 2)


def init(params: Params, sizes: Sizes, known: KnownAnchors, settings: Settings) -> JointState:
    """The state that holds the known anchors alone."""
    index = Index(sizes.users, sizes.anchors, sizes.clones)
    mean, cov = gaussian.empty(params, index)
    at = index.anchor(jnp.arange(len(known.kind)))
    joint = Gaussian(mean.at[at].set(known.position), cov.at[at[:, :, None], at[:, None, :]].set(known.cov))
    none = jnp.zeros(min(settings.particles.bit_length() - 1, _MOST_LINKS), int)  # a particle for each subset of them
    zero = jnp.zeros((), int)
    table = anchor_table.from_known(known, index.anchors, sizes.kinds)
    walked, others = jnp.zeros((2, index.users))
    return JointState(joint, table, Links(none > 0, none, none), zero, zero, walked, others, jnp.zeros(3))


def _keep_scale(before: Gaussian, after: Gaussian, index: Index, gaps: list[Gaps], share: Array) -> Gaussian:
    """`after` without this `share` of the pull on each user's stride that the update drew from the size of their gaps.

    Every loop that fails to close would close better in a smaller world. That is no evidence of shorter strides:
    measured in strides, the gap is the same. Yet a Kalman update takes it for such, each time anew, and hours of
    circling would shrink the map to a point.
    """
    pull = jnp.zeros(index.users)  # the gradient by the log stride
    for rows, offset, user in gaps:
        left = rows.residual - (rows.weight * (after.mean - before.mean)[rows.at]).sum(-1)
        stretch = plane.dot(rows.weight[:, :2], jnp.repeat(offset, 2, 0))
        pull = pull.at[jnp.repeat(user, 2)].add(jnp.where(rows.used, left * stretch, 0.0))
    gain = after.mean[index.user(jnp.arange(index.users), motion.GAIN)]
    by_gain = gain * (share * pull / (plane.dot(gain, gain) + 1e-2))[:, None]
    with_gains = after.cov[2 * index.users : 4 * index.users]
    return after._replace(mean=after.mean - gaussian.product(by_gain.T.ravel(), with_gains))


def step(params: Params, state: JointState, tick: Tick, key: PRNGKeyArray | None) -> tuple[JointState, Marginals]:
    """Everybody moves, and all evidence makes one Kalman update. It draws no random numbers."""
    joint, table, settled, born, ticks, walked, others, axes = state
    factors, readings, seen, clones, passages, legs, closing = tick.evidence
    index = state.layout
    # What misled those who passed before misleads this user too, so their steps do not average out with the others'.
    others = jnp.where(tick.joins.used, 0.0, others) * jnp.exp(-tick.moves.distance / _FOLLOWED_FOR)
    by_steps, by_drift, by_legs = tempering.among(params.joint.place_share[:, None], others)
    moves = tick.moves._replace(noise=tick.moves.noise / by_steps[:, None, None], drift=tick.moves.drift / by_drift)
    joint = gaussian.mirror(gaussian.advance(joint, index, params, tick.joins, moves), ticks)
    lost: Array | int = 0
    everyone = jnp.arange(index.users)
    turn = plane.rotation(plane.multiply(joint.mean[index.user(everyone, motion.GAIN)], tick.correction))

    def true_offset(user: Array, raw: Array) -> Array:
        return plane.apply(turn[user], raw)

    evidence = []
    gaps: list[Gaps] = []
    log_evidence = jnp.zeros(())
    if clones and clones.used.size:
        copy = index.user(clones.user), index.clone(clones.clone), jnp.zeros((len(clones.used), 2))
        joint = gaussian.copy_points(joint, clones.used, *copy, jnp.zeros(len(clones.used)))
    if seen.used.size:
        table, slots, lost = anchor_table.admit(table, params.anchors, seen, born)
        born += seen.used.sum()
        settled = settled._replace(used=settled.used & (lost == 0))  # a slot of theirs may have changed hands
        copy = index.user(seen.user), index.anchor(slots), true_offset(seen.user, seen.offset)
        joint = gaussian.copy_points(joint, seen.used, *copy, anchors.sighting_variance(params.anchors, seen.kind))
        new = Links(seen.used, slots, slots)
        proposal = association.propose(joint, index, table, params.anchors, new, settled, len(settled.used))
        log_evidence += proposal.log_evidence
        merging = jax.tree.map(jnp.append, proposal.sure, settled)
        table = anchor_table.merge(table._replace(urgency=proposal.urgency), merging)
        rows, offset = association.from_links(joint, index, merging)
        gaps.append((rows, offset, table.slot[merging.child]))
    if readings.used.size:
        offset = true_offset(readings.user, readings.offset) - true_offset(readings.peer, readings.peer_offset)
        evidence.append(moments.from_readings(joint, index, params, readings, offset))
    if passages and passages.used.size:
        behind = plane.multiply(tick.correction[passages.user], passages.clone_offset)
        offset = true_offset(passages.user, passages.offset) - behind
        rows, offset, true = moments.from_passages(joint, index, params, passages, offset)
        gaps.append((rows, offset, passages.user))
        others = others.at[passages.user].add((passages.source == 0) * true * ASK_EVERY / _FOLLOWED_FOR)
    for name, rows in factors.items():
        if rows.used.size:
            factor = params.factors[name]
            of_peer = factor.between_users * true_offset(rows.peer, rows.peer_offset)
            offset = true_offset(rows.user, rows.offset) - of_peer
            evidence.append(moments.from_factor(joint, index, factor, rows, offset))
    if legs and legs.used.size:
        along, axes = corridors.from_legs(joint, index, params, legs, axes, by_legs[legs.user])
        evidence.append(along)

    walked = jnp.where(tick.joins.used, 0.0, walked) + tick.moves.distance
    if evidence := evidence + [rows for rows, _, _ in gaps]:
        before = joint
        joint, gained = kalman.update(joint, evidence, crowded=len(readings.used) >= 48)
        log_evidence += gained
    if gaps:
        # Early in a walk, a gap is that between two starts, which no stride changes.
        joint = _keep_scale(before, joint, index, gaps, tempering.renewal(walked / params.joint.start_memory))
    at = index.user(everyone)
    position, cov = joint.mean[at], gaussian.block(joint.cov, at, at)
    if seen.used.size and settled.used.size:
        probability, shift, spread = association.weigh(joint, index, table, params.anchors, proposal)
        settled = association.settle(table, proposal.open, probability, closing)
        position, cov = position + shift, cov + spread
    gain = joint.mean[index.user(everyone, motion.GAIN)]
    state = JointState(joint, table, settled, born, ticks + 1, walked, others, axes)
    return state, Marginals(position, params.joint.inflation * cov, gain, log_evidence=log_evidence, evicted=lost)
