"""Which anchors are one and the same.

A link that is beyond doubt is applied to the Gaussian. The likeliest of the rest are carried by particles, one for each
way of accepting or refusing them. A particle's Gaussian is the common one conditioned on its links, a low-rank change
that is never stored, and its weight is the exact likelihood of those links given all evidence so far. As the particles
are enumerated and not drawn, the association is marginalised: it needs no resampling, and p0 has a true gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.joint import gaussian, subsets
from dslam.estimators.joint.anchor_table import AnchorTable, Links
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.joint.kalman import Measurements, of_offsets
from dslam.model import anchors, plane
from dslam.model.anchors import SightingFactor

SURE, LIKELY = 0.95, 0.85
"""The probabilities at which the link of a new anchor, and of one that has waited long, is applied for good."""
REVISITED = 12
"""Older anchors that are looked at again in each tick."""
NEVER = -50.0
"""Log odds of a link that cannot be."""
_TOLERANCE = 0.05  # metres by which linked anchors may differ
_UNLIKELY = 1e-3
_WAIT = 15  # later sightings, over which `SURE` gives way to `LIKELY`
_PATIENCE = 0.05  # urgency that an anchor gains in each tick in which it is passed over
_FOCUS = 0.5
_COMPANIONS = 5
_LOST = 100.0  # m² of uncertainty, past which one sighting cannot tell anchors apart


def log_prior(table: AnchorTable, params: SightingFactor, child: Int[Array, "*a"], parent: Int[Array, "*b"]) -> Array:
    """The log odds of a link from all but position: kind, signature and p0."""
    looks = (anchors.Look(table.belief[rows], table.signature[rows]) for rows in (child, parent))
    return anchors.log_odds(params, table.kind[child], *looks)


def _enough(table: AnchorTable, child: Int[Array, "links"]) -> Float[Array, "links"]:
    """The probability that a link needs. Waiting for ever fills the map with duplicates that stall each other."""
    return LIKELY + (SURE - LIKELY) * jnp.exp((table.born[child] - table.born.max()) / _WAIT)


def _offsets(state: Gaussian, index: Index, rows: Int[Array, "rows"]) -> tuple[Array, ...]:
    """x, y, var x, cov xy and var y of each row's anchor less every anchor, each [rows, anchors]."""
    mine, every = index.anchor(rows), index.anchor(jnp.arange(index.anchors))
    own = gaussian.block(state.cov, every, every)
    firsts = index.first_mark, index.first_mark + index.anchors + index.clones
    x, y = (slice(first, first + index.anchors) for first in firsts)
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


def _support(state: Gaussian, index: Index, table: AnchorTable, params: SightingFactor, row: Array) -> Array:
    """For each parent [anchors] of a lost user's sighting: how well their earlier ones then fall on anchors too."""
    every = jnp.arange(index.anchors)
    own = table.used & (table.owner == table.owner[row]) & (every != row)
    companions = jax.lax.top_k(jnp.where(own, table.born, -1), min(_COMPANIONS, index.anchors))[1]
    pairs = _offsets(state, index, every)

    def fit(companion: Array) -> Array:
        x, y, *cov = (a[companion, row] for a in pairs)
        spread = (a + b for a, b in zip(cov, pairs[2:], strict=True))
        density = plane.log_normal_xy(pairs[0] - x, pairs[1] - y, *spread)  # [the companion's parent, the row's]
        chance = jax.nn.softplus(jnp.log(params.coincidence) - anchors.log_new_anchor(params, table.kind[companion]))
        odds = (log_prior(table, params, companion, every) - chance)[:, None] + density
        allowed = _may_link(table, companion[None])[0] & ~own & own[companion]
        return jax.nn.softplus(jax.nn.logsumexp(jnp.where(allowed[:, None], odds, NEVER), 0))

    return jnp.where(own, 0.0, jax.lax.map(fit, companions).sum(0))


class Proposal(NamedTuple):
    sure: Links
    open: Links
    rivals: Float[Array, "links"]  # log(1 + odds of the child's links that no particle carries)
    urgency: Float[Array, "anchors"]
    log_evidence: Float[Array, ""]  # of the new sightings, against ones that might have been anywhere


def propose(
    state: Gaussian, index: Index, table: AnchorTable, params: SightingFactor, new: Links, settled: Links, links: int
) -> Proposal:
    """Weigh the new anchors (`new.child`) and the most urgent old ones against the map. `settled` merge anyway."""
    size, count, every = index.anchors, len(new.used), jnp.arange(index.anchors)
    leaving = jnp.zeros(size, bool).at[jnp.where(settled.used, settled.child, size)].set(True, mode="drop")
    table = table._replace(used=table.used & ~leaving)
    # One user's sightings share their error, so their links bear each other out: look at them together.
    focus = (new.used[:, None] & (table.owner[new.child, None] == table.owner)).any(0)
    urgency = jnp.where(table.used & (table.born > 0), table.urgency + _FOCUS * focus, -jnp.inf)
    urgency = urgency.at[jnp.where(new.used, new.child, size)].set(-jnp.inf, mode="drop")
    pressing, old = jax.lax.top_k(urgency, min(REVISITED, size))
    rows = jnp.append(new.child, old).astype(int)
    live = jnp.append(new.used, pressing > -jnp.inf)

    offsets = _offsets(state, index, rows)
    prior = log_prior(table, params, rows[:, None], every)
    odds = prior + plane.log_normal_xy(*offsets)
    allowed = live[:, None] & _may_link(table, rows)
    log_evidence = jnp.log1p(jnp.exp(jnp.where(allowed, jnp.minimum(odds, -NEVER), NEVER))[:count].sum(1))
    log_evidence -= anchors.log_normaliser(prior[:count], state.mean[index.anchor(every)], allowed[:count])
    state, table, params, odds = jax.lax.stop_gradient((state, table, params, odds))  # only choices follow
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

    # A rival that is probably a duplicate of the best parent is no rival: either link leads to the same map.
    first = odds.argmax(1)
    twin = log_prior(table, params, first[:, None], every) + plane.log_normal_xy(*_offsets(state, index, first))
    twin = jnp.where((table.born[first, None] == 0) & (table.born == 0), NEVER, twin)
    others = jnp.where(every == first[:, None], NEVER, odds - jax.nn.softplus(twin))
    parents = jnp.stack([first, others.argmax(1)], 1)
    best = jnp.stack([odds.max(1), others.max(1)], 1)
    rest = jnp.maximum(jnp.exp(others).sum(1) - jnp.exp(best[:, 1]), 0)
    chance = jnp.exp(best) / (1 + jnp.exp(best).sum(1) + rest)[:, None]

    sure = chance[:, 0] > _enough(table, rows)
    sure &= ~(sure & (parents[:, :1] == rows)).any(1)  # a parent that is itself merging is gone
    merging = jnp.zeros(size, bool).at[jnp.where(sure, rows, size)].set(True, mode="drop")
    chance = jnp.where(merging[rows, None] | merging[parents], 0.0, chance)
    priority = chance * jnp.where(focus[rows, None], 1 + 4 * _FOCUS, 1.0)
    likeliest, chosen = jax.lax.top_k(jnp.pad(priority.ravel(), (0, links)), links)
    chosen, used = jnp.minimum(chosen, chance.size - 1), likeliest > _UNLIKELY
    row, other = chosen // 2, chosen ^ 1
    left_out = jnp.where((used & (other[:, None] == chosen)).any(1), 0.0, jnp.exp(best.ravel()[other]))
    urgency = (table.urgency + _PATIENCE).at[jnp.where(live, rows, size)].set(chance[:, 0], mode="drop")
    return Proposal(
        Links(sure, rows, parents[:, 0]),
        Links(used, rows[row], parents.ravel()[chosen]),
        jnp.log1p(rest[row] + left_out),
        urgency,
        log_evidence.sum(),
    )


def from_links(state: Gaussian, index: Index, links: Links) -> tuple[Measurements, Float[Array, "links 2"]]:
    """Also gives each link's offset."""
    at, offset, cov = gaussian.between(state, index.anchor(links.child), index.anchor(links.parent))
    root = plane.isotropic(jnp.full(len(links.used), 1 / _TOLERANCE))
    residual = -offset / _TOLERANCE
    cov = cov / _TOLERANCE**2 + jnp.eye(2)
    excess = links.used * -(plane.log_normal(residual, cov) + jnp.log(2 * jnp.pi))  # its sighting has counted already
    rows = of_offsets(jnp.repeat(links.used, 2), at, root, gaussian.DIFFERENCE, residual)
    return rows._replace(log_excess=excess), offset


def weigh(
    state: Gaussian, index: Index, table: AnchorTable, params: SightingFactor, proposal: Proposal
) -> tuple[Float[Array, "links"], Float[Array, "users 2"], Float[Array, "users 2 2"]]:
    """The probability of each open link, and what the particles' mixture adds to each user's mean and covariance."""
    links, count = proposal.open, len(proposal.rivals)
    child = index.anchor(links.child).ravel()
    parent = index.anchor(links.parent).ravel()
    ends = jnp.stack([child, parent])
    with_users, with_child, with_parent = (
        jnp.subtract(*gaussian.block(state.cov, ends, at)) for at in (jnp.arange(2 * index.users), child, parent)
    )
    offset = state.mean[child] - state.mean[parent]
    rounding = 10 * gaussian.ROUNDING * jax.lax.stop_gradient(state.cov[ends, ends].sum(0))
    cov = with_child - with_parent + jnp.diag(_TOLERANCE**2 + rounding)

    accepts = subsets.members(count)
    precision, pulls, log_likelihood = subsets.condition(cov, offset)
    prior = log_prior(table, params, links.child, links.parent) - proposal.rivals - jnp.log(2 * jnp.pi)
    log_weight = (accepts * prior[:, None]).sum(0) + log_likelihood
    clash = jnp.triu(links.child[:, None] == links.child, 1) | jnp.diag(~links.used)  # two parents, or padding
    weight = jax.nn.softmax(log_weight, where=~(clash[..., None] & accepts[:, None] & accepts).any((0, 1)))

    pull = (weight * pulls).sum(-1)
    pulls -= pull[:, None]
    change = (weight * (pulls[:, None] * pulls - precision)).sum(-1)
    by_axis, changed = (a.reshape(-1, 2, index.users) for a in (with_users, gaussian.product(change, with_users)))
    spread = (by_axis[:, :, None] * changed[:, None]).sum(0).transpose(2, 0, 1)
    return (weight * accepts).sum(1), -(pull[:, None, None] * by_axis).sum(0).T, spread


def settle(table: AnchorTable, links: Links, probability: Float[Array, "links"], closing: Bool[Array, ""]) -> Links:
    """The links on which the particles agree. A chain of them is merged from its old end, a link a tick."""
    agreed = links.used & (probability > jnp.where(closing, 0.5, _enough(table, links.child)))
    return links._replace(used=agreed & ~(agreed & (links.parent[:, None] == links.child)).any(1))
