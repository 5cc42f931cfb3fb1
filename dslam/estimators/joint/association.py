"""Which anchors are one and the same.

A link that is beyond doubt is applied to the Gaussian. The likeliest of the rest are carried by particles, one for each
way of accepting or refusing them. A particle's Gaussian is the common one conditioned on its links, a low-rank change
that is never stored, and its weight is the exact likelihood of those links given all evidence so far. As the particles
are enumerated and not drawn, the association is marginalised: it needs no resampling, and p0 has a true gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.joint import gaussian
from dslam.estimators.joint.anchor_table import AnchorTable, Links
from dslam.estimators.joint.gaussian import Differences, Gaussian, Index, Sites
from dslam.model import anchors, plane
from dslam.model.params import AnchorParams

SURE = 0.97
"""The probability at which a link is applied for good."""
REVISITED = 12
"""Older anchors that are looked at again in each tick."""
NEVER = -50.0
"""Log odds of a link that cannot be."""
_TOLERANCE = 0.05  # metres by which linked anchors may differ
_COMPANIONS = 5
_LOST = 100.0  # m² of uncertainty, past which one sighting cannot tell anchors apart
_CHANCE = 2e-3  # 1/m²: how often a misplaced sighting falls on an anchor of its kind


def link_count(particles: int) -> int:
    """Open links that this many particles can carry."""
    return min(particles.bit_length() - 1, 10)


def log_prior(table: AnchorTable, params: AnchorParams, child: Int[Array, "*a"], parent: Int[Array, "*b"]) -> Array:
    """The log odds of a link from all but position: kind, signature and p0."""
    alike = anchors.log_same_kind(table.belief[child], table.belief[parent])
    alike += anchors.log_signature_ratio(params, table.signature[child], table.signature[parent])
    return alike - anchors.log_new_anchor(params, table.kind[child])


def _offsets(state: Gaussian, index: Index, rows: Int[Array, "rows"]) -> tuple[Array, ...]:
    """x, y, var x, cov xy and var y of each row's anchor less every anchor, each [rows, anchors]."""
    mine, every = index.anchor(rows), index.anchor(jnp.arange(index.anchors))
    own = gaussian.block(state.cov, every, every)
    y_from = index.first_mark + index.anchors + index.crumbs
    x, y = slice(index.first_mark, index.first_mark + index.anchors), slice(y_from, y_from + index.anchors)
    with_x, with_y = state.cov[mine[:, 0]], state.cov[mine[:, 1]]
    both = own[rows][:, None] + own
    floor = _TOLERANCE**2 + gaussian.ROUNDING * plane.trace(both)
    return (
        state.mean[mine[:, :1]] - state.mean[x],
        state.mean[mine[:, 1:]] - state.mean[y],
        jnp.maximum(both[..., 0, 0] - 2 * with_x[:, x], 0) + floor,
        both[..., 0, 1] - with_x[:, y] - with_y[:, x],
        jnp.maximum(both[..., 1, 1] - 2 * with_y[:, y], 0) + floor,
    )


def _may_link(table: AnchorTable, rows: Int[Array, "rows"]) -> Bool[Array, "rows anchors"]:
    """Links point from younger to older, so that they form a forest and none is implied by the others."""
    older = table.born < table.born[rows, None]
    return table.used[rows, None] & table.used & older & (table.floor == table.floor[rows, None])


def _support(state: Gaussian, index: Index, table: AnchorTable, params: AnchorParams, row: Array) -> Array:
    """For each parent [anchors] of a lost user's sighting: how well their earlier ones then fall on anchors too."""
    every = jnp.arange(index.anchors)
    own = table.used & (table.owner == table.owner[row]) & (every != row)
    companions = jax.lax.top_k(jnp.where(own, table.born, -1), min(_COMPANIONS, index.anchors))[1]
    pairs = _offsets(state, index, every)

    def fit(companion: Array) -> Array:
        x, y, *cov = (a[companion, row] for a in pairs)
        spread = (a + b for a, b in zip(cov, pairs[2:], strict=True))
        density = plane.log_normal_xy(pairs[0] - x, pairs[1] - y, *spread)  # [the companion's parent, the row's]
        chance = jax.nn.softplus(jnp.log(_CHANCE) - anchors.log_new_anchor(params, table.kind[companion]))
        odds = (log_prior(table, params, companion, every) - chance)[:, None] + density
        allowed = _may_link(table, companion[None])[0] & ~own & own[companion]
        return jax.nn.softplus(jax.nn.logsumexp(jnp.where(allowed[:, None], odds, NEVER), 0))

    return jnp.where(own, 0.0, jax.lax.map(fit, companions).sum(0))


class Proposal(NamedTuple):
    sure: Links  # one for each new sighting
    open: Links
    rivals: Float[Array, "links"]  # log(1 + odds of the child's links that no particle carries)
    urgency: Float[Array, "anchors"]


def propose(
    state: Gaussian, index: Index, table: AnchorTable, params: AnchorParams, new: Links, settled: Links, links: int
) -> Proposal:
    """Weigh the new anchors (`new.child`) and the most urgent old ones against the map. `settled` merge anyway."""
    state, table, params = jax.lax.stop_gradient((state, table, params))
    size, count = index.anchors, len(new.used)
    leaving = jnp.zeros(size, bool).at[jnp.where(settled.used, settled.child, size)].set(True, mode="drop")
    table = table._replace(used=table.used & ~leaving)
    urgency = jnp.where(table.used & (table.born > 0), table.urgency, -jnp.inf)
    urgency = urgency.at[jnp.where(new.used, new.child, size)].set(-jnp.inf, mode="drop")
    pressing, old = jax.lax.top_k(urgency, min(REVISITED, size))
    rows, live = jnp.append(new.child, old), jnp.append(new.used, pressing > -jnp.inf)

    offsets = _offsets(state, index, rows)
    odds = log_prior(table, params, rows[:, None], jnp.arange(size)) + plane.log_normal_xy(*offsets)
    allowed = live[:, None] & _may_link(table, rows)
    if count:
        far = allowed[:count] & (offsets[2] + offsets[4] > 2 * _LOST)[:count]
        lost = jnp.argmax(far.sum(1) / (1 + allowed[:count].sum(1)))
        support = jax.lax.cond(
            2 * far[lost].sum() > allowed[lost].sum(),
            lambda: _support(state, index, table, params, rows[lost]),
            lambda: jnp.zeros(size),
        )
        odds = odds.at[lost].add(far[lost] * support)
    odds = jnp.where(allowed, jnp.clip(odds, NEVER + 1, -NEVER), NEVER)

    best, parents = jax.lax.top_k(odds, min(2, size))
    total = jnp.exp(odds).sum(1)
    sure = jnp.exp(best[:count, 0]) > SURE * (1 + total[:count])
    sure &= ~(sure & (parents[:count, :1] == new.child)).any(1)  # a parent that is itself merging is gone
    merging = jnp.zeros(size, bool).at[jnp.where(sure, new.child, size)].set(True, mode="drop")
    best = jnp.where(merging[rows, None] | merging[parents], NEVER, best)
    chosen_odds, chosen = jax.lax.top_k(jnp.pad(best.ravel(), (0, links), constant_values=NEVER), links)
    row, used = jnp.minimum(chosen // best.shape[1], len(rows) - 1), chosen_odds > -8
    carried = ((row[:, None] == row) * used * jnp.exp(chosen_odds)).sum(1)
    urgency = (table.urgency + 0.25).at[jnp.where(live, rows, size)].set(jnp.clip(best[:, 0], -8, 8), mode="drop")
    return Proposal(
        Links(sure, new.child, parents[:count, 0]),
        Links(used, rows[row], parents[row, chosen % best.shape[1]]),
        jnp.log1p(jnp.maximum(total[row] - carried - 1e-5 * carried, 0)),
        urgency,
    )


def _differences(index: Index, links: Links) -> Differences:
    return gaussian.difference(index.anchor(links.child), index.anchor(links.parent))


def link_sites(state: Gaussian, index: Index, links: Links) -> Sites:
    of, root = _differences(index, links), links.used / _TOLERANCE
    return Sites(of, plane.isotropic(root), -root[:, None] * gaussian.mean_of(state, of))


class Mixture(NamedTuple):
    """The particles, summed up. With C the covariance of any x with the links' offsets, x has the mean
    `mean - C @ pull` and the covariance `cov - C @ shrink @ Cᵀ`."""

    probability: Float[Array, "links"]
    cross: Float[Array, "2*links n"]
    pull: Float[Array, "2*links"]
    shrink: Float[Array, "2*links 2*links"]


def weigh(state: Gaussian, index: Index, table: AnchorTable, params: AnchorParams, proposal: Proposal) -> Mixture:
    links, count = proposal.open, len(proposal.rivals)
    of = _differences(index, links)
    cross = gaussian.project(state.cov, of).reshape(2 * count, -1)
    cov = gaussian.project(cross.T, of).reshape(2 * count, 2 * count)
    scale = jnp.diag(state.cov)[of.at].sum(-1).ravel()
    cov += jnp.diag(_TOLERANCE**2 + 10 * gaussian.ROUNDING * scale)

    accepts = (np.arange(2**count)[:, None] >> np.arange(count)) & 1  # [particles, links]
    mask = jnp.repeat(accepts, 2, 1).astype(cov.dtype)
    identity = jnp.eye(2 * count)
    factor = jnp.linalg.cholesky(jnp.where(mask[:, :, None] * mask[:, None, :] > 0, cov, identity))
    root = solve_triangular(factor, mask[:, :, None] * identity, lower=True)
    whitened = (root * gaussian.mean_of(state, of).ravel()).sum(-1)
    prior = jnp.where(links.used, log_prior(table, params, links.child, links.parent) - proposal.rivals, -1e4)
    log_weight = (accepts * (prior - jnp.log(2 * jnp.pi))).sum(1) - (whitened**2).sum(1) / 2
    log_weight -= jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum(1)
    siblings = jnp.triu(links.child[:, None] == links.child, 1)
    two_parents = (accepts[:, :, None] * accepts[:, None, :] * siblings).any((1, 2))
    weight = jax.nn.softmax(jnp.where(two_parents, -jnp.inf, log_weight))

    pulls = (root * whitened[:, :, None]).sum(1)
    pull = gaussian.product(weight, pulls)
    flat = root.reshape(-1, 2 * count)
    shrink = gaussian.product(flat.T * jnp.repeat(weight, 2 * count), flat)
    shrink -= gaussian.product((pulls - pull).T * weight, pulls - pull)
    return Mixture((weight[:, None] * accepts).sum(0), cross, pull, shrink)


def settle(links: Links, probability: Float[Array, "links"], closing: Bool[Array, ""]) -> Links:
    """The links on which the particles agree. A chain of them is merged from its old end, a link a tick."""
    agreed = links.used & (probability > jnp.where(closing, 0.5, SURE))
    return links._replace(used=agreed & ~(agreed & (links.parent[:, None] == links.child)).any(1))
