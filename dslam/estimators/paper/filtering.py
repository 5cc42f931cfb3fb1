"""Algorithm 2: one round of the paper's filter."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dslam.errors import InputError
from dslam.estimators.filter import Marginals, Tick
from dslam.estimators.layout import Sizes
from dslam.estimators.paper import atlas as atlases
from dslam.estimators.paper import cloud as clouds
from dslam.estimators.paper import noise, people, printed
from dslam.estimators.paper.atlas import Atlas
from dslam.estimators.paper.cloud import Cloud
from dslam.estimators.paper.layout import Rounds
from dslam.estimators.trees import choose, overlay, repeated, stored, take
from dslam.events.landmarks import KnownAnchors
from dslam.model import motion, plane, resampling, updates
from dslam.model.params import Params
from dslam.model.updates import Belief
from dslam.settings import Settings


class PaperState(NamedTuple):
    crowd: Cloud
    maps: Atlas | printed.PrivateMaps


class Rules(NamedTuple):
    """What is the same for all rounds."""

    seed: noise.Stream
    beta: Float[Array, ""]
    settings: Settings


def init(params: Params, sizes: Sizes, known: KnownAnchors, settings: Settings) -> PaperState:
    """The state before anybody joins."""
    if settings.literal != bool(sizes.people):
        raise InputError("prepare and run must be given the same setting `literal`")
    crowd = repeated(clouds.started(params.motion, jnp.zeros(2), jnp.ones(()), settings.particles), sizes.users)
    atlas = atlases.from_known(known, sizes.anchors, sizes.kinds)
    if settings.literal:
        return PaperState(crowd, printed.empty_maps(atlas, sizes.people, sizes.users, settings.particles))
    return PaperState(crowd, atlas)


def observe(
    params: Params, crowd: Cloud, atlas: Atlas, sensed: Rounds, streams: Array, beta: Array, rounds: int
) -> tuple[Cloud, Atlas, Array, Array]:
    """Each user's one observation of the round: a building anchor if there is one, else a person."""
    slots, count = crowd.log_weights.shape
    _, _, met, seen = sensed
    proposal, log_density, nearby = people.propose(params.paper.peer_overlap, crowd, met, beta, rounds)
    seers = stored(take(crowd, seen.slot))
    at_anchor, sighting_density, found = jax.vmap(
        partial(atlases.propose, params.anchors, params.paper.anchor_overlap, atlas)
    )(seers, seen, streams[seen.slot])
    atlas, evicted = atlases.record(params.anchors, params.paper.map_overlap, atlas, seen, found, seers.is_lost)
    target = jnp.where(found.used, seen.slot, slots)
    sees = (target == jnp.arange(slots)[:, None]).any(1)
    proposal, log_density = overlay((proposal, log_density), target, (at_anchor, sighting_density))
    observed = stored(sees | met.used)

    def one_user(cloud: Cloud, proposal: Belief, nearby: Belief, stream: Array, is_placed: Array) -> Cloud:
        x, y = updates.sample(proposal, *stored(noise.normal_pairs(stored(noise.fork(stream, noise.POSITION)), count)))
        x, y = stored((jnp.where(is_placed, nearby.x, x), jnp.where(is_placed, nearby.y, y)))
        return clouds.place(cloud, x, y, jnp.where(is_placed, nearby.cov, 0.0))

    crowd = choose(
        observed, jax.vmap(one_user)(crowd, proposal, *stored((nearby, streams, crowd.is_lost & ~sees))), crowd
    )
    log_weights, evidence = jax.vmap(resampling.reweigh)(crowd.log_weights, log_density)
    crowd = crowd._replace(log_weights=choose(observed, log_weights, crowd.log_weights))
    return crowd, atlas, jnp.where(observed, evidence, 0.0).sum(), evicted


def step(params: Params, state: PaperState, tick: Tick, key: PRNGKeyArray) -> tuple[PaperState, Marginals]:
    """One round: motion, observation, estimate and resampling. The random numbers come from `noise`, not the key."""
    crowd, maps = state
    seed, beta, settings = tick.fixed
    user, steps, groups, seen = tick.evidence
    streams = stored(noise.fork(noise.fork(seed, user), tick.number))
    rounds = 1 if settings.sampling == "one-shot" else settings.max_iterations
    newcomers = jax.vmap(partial(clouds.started, params.motion, count=settings.particles))(*tick.joins[1:])
    crowd = stored(choose(tick.joins.used, stored(newcomers), crowd))
    crowd = jax.vmap(partial(clouds.advance, params.motion))(crowd, tick.moves)

    met = people.most_confident(crowd, groups)
    gain = crowd.mean[:, motion.GAIN]
    turn = stored(plane.multiply(gain, tick.correction))
    met = met._replace(offset=plane.multiply(turn, met.offset))
    met = met._replace(peer_offset=plane.multiply(turn[met.peer], met.peer_offset))
    seen = seen._replace(offset=stored(plane.multiply(turn[seen.slot], seen.offset)))
    sensed = Rounds(user, steps, met, seen)
    if isinstance(maps, Atlas):
        crowd, maps, evidence, lost = observe(params, crowd, maps, sensed, streams, beta, rounds)
    else:
        tick = tick._replace(evidence=sensed)
        crowd, maps, evidence, lost = printed.observe(params.anchors, crowd, maps, tick, streams, beta, rounds)

    crowd = stored(jax.vmap(clouds.summarise)(stored(crowd)))
    found = jax.vmap(partial(clouds.position, estimate=settings.estimate))(crowd)
    if isinstance(maps, Atlas):
        due = jax.vmap(clouds.is_degenerate)(crowd)
        crowd = jax.lax.cond(
            due.any(), lambda c: choose(due, jax.vmap(clouds.resample)(c, streams), c), lambda c: c, crowd
        )
    else:
        resampled = jax.vmap(printed.resample)(crowd, maps.lineage, streams)
        crowd, lineage = choose(steps > 0, resampled, (crowd, maps.lineage))
        maps = maps._replace(lineage=lineage)
    return PaperState(crowd, maps), Marginals(found.mean, found.cov, gain, log_evidence=evidence, evicted=lost)
