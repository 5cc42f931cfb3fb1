"""The joint filter's state, and one tick."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dslam.estimators.filter import Marginals, Tick
from dslam.estimators.joint import anchor_table, association, corridors, gaussian, kalman, moments
from dslam.estimators.joint.anchor_table import AnchorTable, Links
from dslam.estimators.joint.copying import copy_points
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.layout import Sizes
from dslam.events.landmarks import KnownAnchors
from dslam.model import anchors, motion, plane
from dslam.model.params import Params
from dslam.settings import Settings


class JointState(NamedTuple):
    gaussian: Gaussian
    table: AnchorTable
    settled: Links  # to be merged in the next tick
    born: Int[Array, ""]
    ticks: Int[Array, ""]
    step_noise: Float[Array, "users"]  # the part of each position's variance that is due to noisy steps
    axes: corridors.Axes

    @property
    def layout(self) -> Index:
        index = Index(len(self.step_noise), len(self.table.used), 0)
        return index._replace(clones=(len(self.gaussian.mean) - index.size) // 2)


def init(params: Params, sizes: Sizes, known: KnownAnchors, settings: Settings) -> JointState:
    """The state that holds the known anchors alone."""
    index = Index(sizes.users, sizes.anchors, sizes.clones)
    mean, cov = gaussian.empty(params, index)
    at = index.anchor(jnp.arange(len(known.kind)))
    joint = Gaussian(mean.at[at].set(known.position), cov.at[at[:, :, None], at[:, None, :]].set(known.cov))
    none = jnp.zeros(association.link_count(settings.particles), int)
    zero = jnp.zeros((), int)
    table = anchor_table.from_known(known, index.anchors, sizes.kinds)
    return JointState(joint, table, Links(none > 0, none, none), zero, zero, jnp.zeros(index.users), jnp.zeros(3))


def step(params: Params, state: JointState, tick: Tick, key: PRNGKeyArray | None) -> tuple[JointState, Marginals]:
    """Everybody moves, and all evidence makes one Kalman update. It draws no random numbers."""
    joint, table, settled, born, ticks, step_noise, axes = state
    factors, readings, seen, clones, passages, legs, closing = tick.evidence
    index = state.layout
    joint = gaussian.mirror(gaussian.advance(joint, index, params, tick.joins, tick.moves), ticks)
    lost: Array | int = 0
    everyone = jnp.arange(index.users)
    turn = plane.rotation(plane.multiply(joint.mean[index.user(everyone, motion.GAIN)], tick.correction))

    def true_offset(user: Array, raw: Array) -> Array:
        return plane.apply(turn[user], raw)

    evidence = []
    if clones and clones.used.size:
        copy = index.user(clones.user), index.clone(clones.clone), jnp.zeros((len(clones.used), 2))
        joint = copy_points(joint, clones.used, *copy, jnp.zeros(len(clones.used)))
    if seen.used.size:
        table, slots, lost = anchor_table.admit(table, params.anchors, seen, born)
        born += seen.used.sum()
        settled = settled._replace(used=settled.used & (lost == 0))  # a slot of theirs may have changed hands
        copy = index.user(seen.user), index.anchor(slots), true_offset(seen.user, seen.offset)
        joint = copy_points(joint, seen.used, *copy, anchors.sighting_variance(params.anchors, seen.kind))
        new = Links(seen.used, slots, slots)
        proposal = association.propose(joint, index, table, params.anchors, new, settled, len(settled.used))
        merging = jax.tree.map(jnp.append, proposal.sure, settled)
        table = anchor_table.merge(table._replace(urgency=proposal.urgency), merging)
        evidence.append(association.from_links(joint, index, merging))
    if readings.used.size:
        offset = true_offset(readings.user, readings.offset) - true_offset(readings.peer, readings.peer_offset)
        evidence.append(moments.from_readings(joint, index, params, readings, offset))
    if passages and passages.used.size:
        behind = plane.multiply(tick.correction[passages.user], passages.clone_offset)
        offset = true_offset(passages.user, passages.offset) - behind
        evidence.append(moments.from_passages(joint, index, params, passages, offset))
    for name, rows in factors.items():
        if rows.used.size:
            factor = params.factors[name]
            of_peer = factor.between_users * true_offset(rows.peer, rows.peer_offset)
            offset = true_offset(rows.user, rows.offset) - of_peer
            evidence.append(moments.from_factor(joint, index, factor, rows, offset))
    if legs and legs.used.size:
        along, axes = corridors.from_legs(joint, index, params, legs, axes)
        evidence.append(along)

    at = index.user(everyone)
    step_noise = jnp.where(tick.joins.used, 0.0, step_noise) + plane.trace(tick.moves.noise)
    cov = gaussian.block(joint.cov, at, at)
    if evidence:
        before = plane.trace(cov)
        joint = kalman.update(joint, evidence, crowded=len(readings.used) >= 48)
        cov = gaussian.block(joint.cov, at, at)
        kept = plane.trace(cov) / before
        # The factor 4: a position has two axes, and a loop two ends, of which the older has no `step_noise`.
        # Only walkers count: those who have left must not, or it would matter when their slots change hands.
        resolved = (tick.moves.distance > 0) * (1 - kept) * step_noise / jnp.maximum(before, step_noise)
        joint = gaussian.unshrink(joint, index, 4 * resolved)
        step_noise *= kept**2
    position = joint.mean[at]
    if seen.used.size and settled.used.size:
        probability, shift, spread = association.weigh(joint, index, table, params.anchors, proposal)
        settled = association.settle(table, proposal.open, probability, closing)
        position, cov = position + shift, cov + spread
    gain = joint.mean[index.user(everyone, motion.GAIN)]
    state = JointState(joint, table, settled, born, ticks + 1, step_noise, axes)
    return state, Marginals(position, params.joint.inflation * cov, gain, evicted=lost)
