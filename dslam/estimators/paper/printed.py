"""Algorithms 1 to 3 as printed, for the setting `literal`. docs/how-it-works/paper.md lists the repairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from dslam.estimators.estimate import AnchorMap
from dslam.estimators.filter import Tick
from dslam.estimators.paper import cloud as clouds
from dslam.estimators.paper import noise, people
from dslam.estimators.paper.atlas import NEVER, Atlas, from_known, log_alike
from dslam.estimators.paper.cloud import Cloud
from dslam.estimators.paper.layout import RoundSightings
from dslam.estimators.trees import choose, put, repeated, take
from dslam.events.landmarks import KnownAnchors
from dslam.model import anchors, resampling, updates
from dslam.model.anchors import SightingFactor
from dslam.model.updates import Belief


class PrivateMaps(NamedTuple):
    """A map for each particle of each user. Each of a user's sightings has a column, which a particle may fill."""

    columns: Atlas  # [users, anchors]; of use are the labels, which the particles share
    place: Belief  # [users, particles, anchors]
    sightings: Int[Array, "users particles anchors"]
    best: Int[Array, "users"]  # the heaviest particle after the user's last sighting
    lineage: Int[Array, "slots particles"]  # whose map a particle has: maps are copied only when they are needed


def empty_maps(known: Atlas, users: int, slots: int, particles: int) -> PrivateMaps:
    """Private maps that hold the known anchors alone."""
    own = repeated((known.place, jnp.zeros_like(known.sightings)), users, particles)
    return PrivateMaps(repeated(known, users), *own, jnp.zeros(users, int), repeated(jnp.arange(particles), slots))


def as_map(maps: PrivateMaps, given: KnownAnchors) -> AnchorMap:
    """The known anchors, then the map of each user's best particle."""
    known = from_known(given, *maps.columns.kinds.shape[1:])
    place, sightings = take((maps.place, maps.sightings), (jnp.arange(len(maps.best)), maps.best))
    own = maps.columns._replace(used=(sightings > 0) & ~known.given, place=place, sightings=sightings)
    known = known._replace(sightings=known.sightings + sightings.sum(0))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b.reshape(-1, *a.shape[1:])]), known, own).as_map()


def _draw(belief: Belief, stream: noise.Stream, number: Array | int) -> tuple[Array, Array]:
    return updates.sample(belief, *noise.normal_pairs(noise.fork(stream, noise.POSITION + number), len(belief.x)))


def _meet(user: Belief, peer: Belief, met: people.Ranges, stream: noise.Stream, beta: Array, rounds: int) -> Belief:
    """Particle m meets the peer's particle m, and the same reading is applied until the sample moves less than β."""

    def refine(state: tuple[Belief, Array], number: Array) -> tuple[tuple[Belief, Array], None]:
        user, moving = state
        x, y = _draw(updates.range_update(user, peer, met.distance, met.variance)[0], stream, 1 + number)
        moved = user._replace(x=jnp.where(moving, x, user.x), y=jnp.where(moving, y, user.y))
        return (moved, moving & ((x - user.x) ** 2 + (y - user.y) ** 2 >= beta**2)), None

    return jax.lax.scan(refine, (user, jnp.full(len(user.x), met.used)), jnp.arange(rounds))[0][0]


def _see(
    params: SightingFactor, user: Belief, own: tuple[Atlas, Belief, Array], seen: RoundSightings, stream: Array
) -> tuple:
    """One sighting: the particles' positions and log likelihoods, the user's maps, and whether they overflowed."""
    columns, place, sightings = own
    variance = anchors.sighting_variance(params, seen.kind)
    point = user.scaled(0.0)
    kinds = anchors.kind_belief(params, seen.kind, columns.kinds.shape[1])
    each = updates.log_correspondence(take(point, (..., None)), place, variance, log_alike(params, columns, seen))
    each = jnp.where(columns.given | (sightings > 0), each, NEVER)
    log_new = anchors.log_new_anchor(params, seen.kind) + jnp.log(kinds[seen.kind])
    is_new, particles = each.max(1) < log_new, jnp.arange(len(each))

    nearest = take(place, (particles, each.argmax(1)))
    x, y = _draw(updates.offset_update(user, nearest, variance)[0], stream, 1)
    known = columns.given.sum()
    fresh = known + seen.earlier % (len(columns.given) - known)
    cell = particles, jnp.where(is_new, fresh, each.argmax(1))
    evicted = (sightings[:, fresh] > 0).any()
    sightings = sightings.at[:, fresh].set(0).at[cell].add(1)
    label = take(columns, fresh)._replace(used=seen.used, floor=seen.floor, kinds=kinds, signature=seen.signature)
    own = put(columns, fresh, label), put(place, cell, updates.map_update(nearest, point, variance, is_new)), sightings
    return jnp.where(is_new, user.x, x), jnp.where(is_new, user.y, y), jnp.maximum(each.max(1), log_new), own, evicted


def observe(
    params: SightingFactor, crowd: Cloud, maps: PrivateMaps, tick: Tick, streams: Array, beta: Array, rounds: int
) -> tuple[Cloud, PrivateMaps, Array, Array]:
    """The motion is sampled, and then refined with one step's P. Also returns the log evidence and the evictions."""
    slots, count = crowd.log_weights.shape
    user, steps, met, seen = tick.evidence
    step_noise = tick.moves.noise / jnp.maximum(steps, 1)[:, None, None]
    x, y = jax.vmap(_draw, (0, 0, None))(crowd.beliefs, streams, 0)
    crowd = jax.vmap(clouds.place, (0, 0, 0, None))(crowd, x, y, jnp.zeros((2, 2)))
    users = Belief.of(jnp.zeros((slots, 1, 2)), step_noise[:, None])._replace(x=x, y=y)
    peers = take(users, met.peer).moved(*(met.peer_offset - met.offset).T[..., None])
    after = jax.vmap(_meet, (0, 0, 0, 0, None, None))(users, peers, met, streams, beta, rounds)

    lineage = choose(tick.joins.used, jnp.arange(count)[None], maps.lineage)
    who, (dx, dy) = user[seen.slot], seen.offset.T[..., None]
    own = take(maps.columns, who), *take((maps.place, maps.sightings), (who[:, None], lineage[seen.slot]))
    x, y, log_density, own, evicted = jax.vmap(_see, (None, 0, 0, 0, 0))(
        params, take(users, seen.slot).moved(dx, dy), own, seen, streams[seen.slot]
    )
    slot = jnp.where(seen.used, seen.slot, slots)
    who = jnp.where(seen.used, who, len(maps.best))
    x, y, log_density = put((after.x, after.y, jnp.zeros((slots, count))), slot, (x - dx, y - dy, log_density))
    log_weights, evidence = jax.vmap(resampling.reweigh)(crowd.log_weights, log_density)
    crowd = crowd._replace(particles=crowd.particles.at[:, 0].set(x).at[:, 1].set(y), log_weights=log_weights)
    columns, place, sightings = put((maps.columns, maps.place, maps.sightings), who, own)
    best = put(maps.best, who, log_weights[seen.slot].argmax(1))
    maps = PrivateMaps(columns, place, sightings, best, put(lineage, slot, jnp.arange(count)))
    return crowd, maps, evidence.sum(), (evicted & seen.used).sum()


def resample(cloud: Cloud, lineage: Array, stream: noise.Stream) -> tuple[Cloud, Array]:
    """Independent draws, after which the particles keep their weights."""
    ancestors = resampling.multinomial(
        cloud.log_weights, noise.uniforms(noise.fork(stream, noise.ANCESTOR), len(lineage))
    )
    kept = cloud.log_weights[ancestors]
    log_weights, _ = resampling.reweigh(kept, resampling.score_term(kept))
    return cloud._replace(particles=cloud.particles[:, ancestors], log_weights=log_weights), lineage[ancestors]
