"""Algorithm 2: one round of the paper's filter, and the scan over all rounds."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dslam.errors import InputError
from dslam.estimators.estimate import Estimate
from dslam.estimators.paper import atlas as atlases
from dslam.estimators.paper import cloud as clouds
from dslam.estimators.paper import noise, people, printed
from dslam.estimators.paper.atlas import Atlas
from dslam.estimators.paper.cloud import Cloud, choose, put, take
from dslam.estimators.paper.events import Events, Rounds, Seen
from dslam.estimators.scanning import checkpointed_scan
from dslam.model import motion, plane, resampling, updates
from dslam.model.params import AnchorParams, Params
from dslam.model.updates import Belief
from dslam.settings import Settings


class State(NamedTuple):
    crowd: Cloud
    maps: Atlas | printed.PrivateMaps
    log_evidence: Float[Array, ""]
    evicted: Int[Array, ""]


class Inputs(NamedTuple):
    """A round, and what the parameters make of it."""

    round: Rounds
    move: motion.Move
    steps: Float[Array, "*rounds slots"]  # how many the move sums
    groups: people.Ranges


def observe(
    params: AnchorParams,
    crowd: Cloud,
    atlas: Atlas,
    seen: Seen,
    met: people.Ranges,
    streams: Array,
    beta: Array,
    rounds: int,
) -> tuple[Cloud, Atlas, Array, Array]:
    """Each user's one observation of the round: a building anchor if there is one, else a person."""
    slots, count = crowd.log_weights.shape
    proposal, log_density, nearby = people.propose(crowd, met, beta, rounds)
    seers = take(crowd, seen.slot)
    *by_sighting, found = jax.vmap(partial(atlases.propose, params, atlas))(seers, seen, streams[seen.slot])
    atlas, evicted = atlases.record(params, atlas, seen, found, seers.is_lost)
    target = jnp.where(found.used, seen.slot, slots)
    sees, row = put((jnp.zeros(slots, bool), jnp.zeros(slots, int)), target, (True, jnp.arange(len(target))))
    proposal, log_density = choose(sees, take(tuple(by_sighting), row), (proposal, log_density))

    def one_user(cloud: Cloud, proposal: Belief, nearby: Belief, stream: Array, is_placed: Array) -> Cloud:
        x, y = updates.sample(proposal, *noise.normal_pairs(noise.fork(stream, noise.POSITION), count))
        x, y = jnp.where(is_placed, nearby.x, x), jnp.where(is_placed, nearby.y, y)
        return clouds.place(cloud, x, y, jnp.where(is_placed, nearby.cov, 0.0))

    crowd = choose(sees | met.used, jax.vmap(one_user)(crowd, proposal, nearby, streams, crowd.is_lost & ~sees), crowd)
    log_weights, evidence = jax.vmap(resampling.reweigh)(crowd.log_weights, log_density)
    observed = sees | met.used
    crowd = crowd._replace(log_weights=choose(observed, log_weights, crowd.log_weights))
    return crowd, atlas, jnp.where(observed, evidence, 0.0).sum(), evicted


def step(
    params: Params, settings: Settings, seed: Array, beta: Array, state: State, inputs: Inputs
) -> tuple[State, tuple[Belief, Float[Array, "slots 2"]]]:
    """One round: motion, observation, estimate and resampling. Also returns everybody's position and gain."""
    (crowd, maps, log_evidence, evicted), round_ = state, inputs.round
    streams = noise.fork(noise.fork(seed, round_.user), round_.number)
    rounds = 1 if settings.sampling == "one-shot" else settings.max_iterations
    newcomers = jax.vmap(partial(clouds.started, params.motion, count=settings.particles))(round_.start, round_.sigma)
    crowd = jax.vmap(partial(clouds.advance, params.motion))(choose(round_.joins, newcomers, crowd), inputs.move)
    met = people.most_confident(crowd, inputs.groups)

    if isinstance(maps, Atlas):
        crowd, maps, evidence, lost = observe(params.anchors, crowd, maps, round_.seen, met, streams, beta, rounds)
    else:
        step_noise = inputs.move.noise / jnp.maximum(inputs.steps, 1)[:, None, None]
        crowd, maps, evidence, lost = printed.observe(
            params.anchors, crowd, maps, round_, met, step_noise, streams, beta, rounds
        )
    crowd = jax.vmap(clouds.summarise)(crowd)
    report = jax.vmap(partial(clouds.position, estimate=settings.estimate))(crowd), crowd.mean[:, motion.GAIN]

    if isinstance(maps, Atlas):
        crowd = choose(jax.vmap(clouds.is_degenerate)(crowd), jax.vmap(clouds.resample)(crowd, streams), crowd)
    else:
        resampled = jax.vmap(printed.resample)(crowd, maps.lineage, streams)
        crowd, lineage = choose(inputs.steps > 0, resampled, (crowd, maps.lineage))
        maps = maps._replace(lineage=lineage)
    return State(crowd, maps, log_evidence + evidence, evicted + lost), report


def _inputs(params: Params, events: Events, settings: Settings) -> tuple[Inputs, Float[Array, "rows 2"]]:
    """Sum each round's steps, and apply the stride model and heading offset to the offsets: also to the rows'."""
    rows, rounds = events.rows, events.rounds

    def by_round(values: Array) -> Array:
        return jnp.zeros(rounds.joins.shape + values.shape[1:]).at[rows.round, rows.slot].add(values)

    moves, length = motion.move(params.motion, rows.steps), jnp.abs(rows.steps.length)
    moves, measured, steps = jax.tree.map(by_round, (moves, length, length > 0))
    ratio = (moves.distance + 1e-6 * params.motion.stride_scale) / (measured + 1e-6)
    turn = plane.rotation(plane.direction(params.motion.heading_offset))

    def corrected(offset: Array, ratio: Array) -> Array:
        return ratio[..., None] * plane.apply(turn, offset)

    seen, groups = rounds.seen, people.ranges(params, rounds.groups, settings)
    seen = seen._replace(offset=corrected(seen.offset, jnp.take_along_axis(ratio, seen.slot, 1)))
    groups = groups._replace(
        offset=corrected(groups.offset, ratio[..., None]),
        peer_offset=corrected(groups.peer_offset, jax.vmap(take)(ratio, groups.peer)),
    )
    inputs = Inputs(rounds._replace(seen=seen), moves, steps, groups)
    return inputs, corrected(rows.offset, ratio[rows.round, rows.slot])


def run_with_evidence(
    params: Params, events: Events, key: PRNGKeyArray, settings: Settings
) -> tuple[Estimate, Float[Array, ""]]:
    """`run`, and the filter's estimate of the log likelihood of the observations that it used."""
    if settings.literal != bool(len(events.private_maps)):
        raise InputError("prepare and run must be given the same setting `literal`")
    events = jax.tree.map(jnp.asarray, events)
    rows, slots = events.rows, events.rounds.joins.shape[1]
    inputs, offset = _inputs(params, events, settings)
    one_round = partial(step, params, settings, jax.random.bits(key, dtype=jnp.uint32), events.beta)

    def body(state: State, inputs: Inputs) -> tuple[State, tuple]:
        nobody = Belief(*jnp.zeros((5, slots))), jnp.zeros((slots, 2))
        return jax.lax.cond(inputs.round.number >= 0, one_round, lambda state, _: (state, nobody), state, inputs)

    known = atlases.from_known(events.known, len(events.kinds))
    maps = printed.empty_maps(known, len(events.private_maps), slots, settings.particles) if settings.literal else known
    idle = partial(clouds.started, params.motion, count=settings.particles)
    state = State(jax.vmap(idle)(jnp.zeros((slots, 2)), jnp.ones(slots)), maps, jnp.zeros(()), jnp.zeros((), int))
    state, reports = checkpointed_scan(body, state, inputs)

    belief, gain = take(reports, (rows.last_round, rows.slot))
    start, sigma = take((events.rounds.start, events.rounds.sigma), (rows.round, rows.slot))
    position, cov = choose(
        rows.is_start,
        (start, plane.isotropic(sigma**2 + params.motion.start_noise**2)),
        (belief.mean + plane.apply(plane.rotation(gain), offset), belief.cov),
    )
    anchors = state.maps.as_map() if isinstance(state.maps, Atlas) else printed.as_map(state.maps, known)
    return Estimate(position, cov, anchors, state.evicted), state.log_evidence


def run(params: Params, events: Events, key: PRNGKeyArray, settings: Settings) -> Estimate:
    """A whole run, as one scan."""
    return run_with_evidence(params, events, key, settings)[0]
