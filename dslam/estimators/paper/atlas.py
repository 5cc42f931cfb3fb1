"""The crowd's map of building anchors: association with it, and its upkeep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.estimate import AnchorMap
from dslam.estimators.paper import noise
from dslam.estimators.paper.cloud import Cloud
from dslam.estimators.paper.layout import RoundSightings
from dslam.estimators.trees import choose, overlay, resized, stored, take
from dslam.events.landmarks import KnownAnchors
from dslam.model import anchors, resampling, updates
from dslam.model.anchors import SightingFactor
from dslam.model.updates import Belief

CANDIDATES = 8
"""The particles weigh only so many anchors: those that suit their cloud best."""
NEVER = -1e9
"""The log likelihood of what cannot be. Unlike minus infinity, it leaves gradients finite."""
SAME_SPOT = 3.0  # metres within which two anchors of one kind that are found in one round are one


class Atlas(NamedTuple):
    used: Bool[Array, "anchors"]
    given: Bool[Array, "anchors"]  # known beforehand
    place: Belief
    floor: Int[Array, "anchors"]
    sightings: Int[Array, "anchors"]
    kinds: Float[Array, "anchors kinds"]
    signature: Float[Array, "anchors size"]

    def as_map(self) -> AnchorMap:
        labels = self.kinds.argmax(-1), self.floor, self.sightings, self.signature
        return AnchorMap(self.used, self.place.mean, self.place.cov, *labels)


class Finding(NamedTuple):
    """What a sighting means for the map, by the vote of all particles."""

    used: Bool[Array, "*sightings"]  # for the user; a lost one's sighting may have to be left out
    is_new: Bool[Array, "*sightings"]
    anchor: Int[Array, "*sightings"]
    probability: Float[Array, "*sightings"]
    user: Belief  # before the sighting, which must not count twice


def from_known(known: KnownAnchors, size: int, kinds: int) -> Atlas:
    """A map of that size which holds the given anchors alone."""
    place = Belief.of(jnp.asarray(known.position), jnp.asarray(known.cov))
    given = known.kind >= 0
    labels = known.floor, known.sightings, jax.nn.one_hot(known.kind, kinds), known.signature
    return resized(Atlas._make([given, given, place, *labels]), size)


def log_alike(params: SightingFactor, atlas: Atlas, seen: RoundSightings) -> Float[Array, "anchors"]:
    """log p(f | f̂) of each anchor for one sighting, with the signature's say and nothing from other floors."""
    look = anchors.Look(anchors.kind_belief(params, seen.kind, atlas.kinds.shape[-1]), seen.signature)
    alike = anchors.log_alike(params, anchors.Look(atlas.kinds, atlas.signature), look)
    return jnp.where(atlas.used & (atlas.floor == seen.floor), alike, NEVER)


def propose(
    params: SightingFactor, overlap: Array, atlas: Atlas, cloud: Cloud, seen: RoundSightings, stream: noise.Stream
) -> tuple[Belief, Float[Array, "particles"], Finding]:
    """Each particle's proposal and log likelihood for one sighting.

    A particle draws one of the mapped anchors. Whether the anchor is mapped at all is marginalised, not drawn.
    """
    variance, (x, y) = anchors.sighting_variance(params, seen.kind), seen.offset
    user, prior, variance = stored((cloud.whole.moved(x, y), cloud.beliefs, variance))
    # A lost user cannot map, and would match whatever has been mapped so far. Only a given map is taken as complete.
    alike = log_alike(params, atlas, seen)
    alike = jnp.where(cloud.is_lost & ~(atlas.given & (alike > -1)), NEVER, alike)
    overall = updates.log_correspondence(user, atlas.place, variance, alike)
    log_p0 = anchors.log_new_anchor(params, seen.kind)
    log_total = log_p0 + anchors.log_normaliser(alike - log_p0, atlas.place.mean, alike > NEVER / 2)
    index = jax.lax.top_k(jax.lax.stop_gradient(overall), min(CANDIDATES, len(overall)))[1]
    overall, near = stored(take((overall, atlas.place), index))
    log_new = jnp.where(cloud.is_lost, NEVER, log_p0)

    # The discount weakens an anchor's pull on the particles. It must not change how likely that anchor is.
    near = stored(updates.discounted(near, user, overlap).moved(-x, -y))
    alike = overall - updates.log_correspondence(cloud.whole, near, variance, jnp.zeros(()))
    each = updates.log_correspondence(prior, take(near, (slice(None), None)), variance, stored(alike)[:, None])
    share, mapped, log_density = updates.associate(each, log_new)

    draw = noise.uniforms(noise.fork(stream, noise.ASSOCIATION), len(mapped))
    drawn = (jnp.cumsum(share, 0)[:-1] < draw).sum(0)
    score = resampling.score_term(jnp.log(jnp.take_along_axis(share, drawn[None], 0)[0] + 1e-20))
    posterior, _ = stored(updates.offset_update(prior, stored(take(near, drawn)), variance))

    votes = (share * mapped * jax.nn.softmax(cloud.log_weights + log_density)).sum(1)
    used = seen.used & ~(cloud.is_lost & (overall.max() < NEVER / 2))
    finding = Finding(used, votes.sum() < 0.5, index[votes.argmax()], votes.max(), user)
    return updates.blend(prior, posterior, mapped), log_density + score - log_total, finding


def _firsts(wanted: Bool[Array, "n"], same: Bool[Array, "n n"]) -> Bool[Array, "n"]:
    """The wanted items that repeat no earlier wanted one."""
    return wanted & ~(jnp.tril(same, -1) & wanted).any(1)


def record(
    params: SightingFactor, overlap: Array, atlas: Atlas, seen: RoundSightings, found: Finding, lost: Array
) -> tuple[Atlas, Int[Array, ""]]:
    """The map after a round's sightings, but for those of `lost` users, and how many anchors had to make room."""
    room, user = len(atlas.used), found.user
    again = found.used & ~lost & ~found.is_new
    hits = ((jnp.arange(room)[:, None] == found.anchor) & again).sum(1)
    counts = atlas.sightings + hits
    again = _firsts(again, found.anchor[:, None] == found.anchor)
    close = (user.x[:, None] - user.x) ** 2 + (user.y[:, None] - user.y) ** 2 < SAME_SPOT**2
    same = close & (seen.kind[:, None] == seen.kind) & (seen.floor[:, None] == seen.floor)
    new = _firsts(found.used & ~lost & found.is_new, same)

    # A new anchor takes a free slot, else that of the anchor seen least.
    kept = atlas.given | (hits > 0)
    free = jax.lax.top_k(-jnp.where(kept, jnp.inf, atlas.used * counts), min(len(new), room))[1]
    rank = jnp.cumsum(new) - 1
    fits = (rank < len(free)) & ~kept[free[rank]]
    evicted = (new & (~fits | atlas.used[free[rank]])).sum()
    target = jnp.where(again, found.anchor, jnp.where(new & fits, free[rank], room))

    old, new, target = stored((take(atlas._replace(sightings=counts), found.anchor), new, target))
    source = choose(new, user, updates.discounted(user, old.place, overlap))
    place = updates.map_update(old.place, source, anchors.sighting_variance(params, seen.kind), new)
    kinds = anchors.kind_belief(params, seen.kind, atlas.kinds.shape[1])
    step = jnp.where(old.signature == 0, 1.0, 1 / jnp.maximum(old.sightings, 2)[:, None]) * (seen.signature != 0)
    revised = old._replace(
        place=updates.blend(old.place, place, found.probability),
        kinds=anchors.fuse_beliefs(old.kinds, kinds),
        signature=old.signature + step * (seen.signature - old.signature),
    )
    fresh = Atlas(new, ~new, place, seen.floor, jnp.ones_like(old.sightings), kinds, seen.signature)
    return overlay(atlas._replace(sightings=counts), target, choose(new, fresh, revised)), evicted
