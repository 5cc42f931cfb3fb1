"""The filter: each tick resamples, moves and weighs every user's particles, with no branch on the data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dslam.estimators.filter import Marginals, Tick, sum_rows
from dslam.estimators.layout import Events, Sizes
from dslam.estimators.locate import cloud
from dslam.estimators.locate.cloud import NEWBORN_EVERY, Particles, Shared, Summary
from dslam.estimators.locate.evidence import Evidence, gather
from dslam.estimators.locate.layout import Ground, Tables
from dslam.estimators.trees import choose, repeated, stored
from dslam.events.landmarks import KnownAnchors
from dslam.model import motion, plan, plane, site
from dslam.model.params import Params
from dslam.model.radio import SOURCES
from dslam.model.resampling import reweigh
from dslam.model.site import NEVER
from dslam.settings import Settings

_AT_ONCE = 16  # users whose particles a CPU keeps in its cache
_POOL = 16  # random numbers in the pool, for each particle


class Clouds(NamedTuple):
    """By slot."""

    particles: Particles
    shared: Shared
    lost: Float[Array, "*slots"]  # log odds that the user is nowhere near any particle
    map_error: Float[Array, "*slots"]  # metres of error that all particles have from the map
    summary: Summary


class World(NamedTuple):
    """What is the same for all ticks."""

    tables: Tables
    known: KnownAnchors
    ground: Ground
    # Random numbers for a whole run. A tick reads them from random offsets, at a tenth of the cost of new ones.
    normal: Float[Array, " numbers"]
    uniform: Float[Array, " numbers"]


class Advanced(NamedTuple):
    state: Clouds
    ancestors: Int[Array, "*slots particles"]  # -1 for a particle that was drawn afresh
    log_evidence: Float[Array, "*slots"]


def _choose(condition: Array, a: Any, b: Any) -> Any:
    return stored(jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b))


def _read(numbers: Float[Array, " numbers"], at: Float[Array, " rows"], count: int) -> Float[Array, "rows count"]:
    firsts = (at * (len(numbers) - count)).astype(int)
    return stored(jax.vmap(lambda first: jax.lax.dynamic_slice_in_dim(numbers, first, count))(firsts))


def _on_the_ground(params: Params, ground: Ground, before: Array, after: Particles, halves: motion.Move) -> Array:
    """The log weight of each particle's way through a tick, which bends where the measured one does."""
    share = stored((halves.distance[0] + 1e-6) / (halves.distance.sum() + 2e-6))
    bend = plane.times(stored(plane.rotation(halves.shift[0] - share * halves.shift.sum(0))), after.slow[:2])
    way = stored(
        jax.lax.stop_gradient(jnp.stack([before, before + share * (after.position - before) + bend, after.position]))
    ).mT
    total = jnp.zeros(way[1:, :, 0].shape)
    # The look-ups are stored: fused with a gather, the arithmetic would not be vectorised.
    if ground.plan:
        cells = stored(plan.look_up(ground.plan, after.floor, plan.waypoints(way[:2], way[1:])))
        total += stored(plan.log_move(params.plan, ground.plan.cell, cells, way[:2], way[1:]))
    if ground.traffic:
        lane = stored(site.lane(jax.lax.stop_gradient(jnp.arctan2(halves.shift[:, 1:], halves.shift[:, :1]))))
        metres = stored(site.traffic(ground.traffic, after.floor, way[1:], lane))
        total += halves.distance[:, None] * site.log_traffic(params.site, metres)
    return stored(jnp.where(halves.distance[:, None] > 0, total, 0.0)).sum(0)


def _weigh(
    params: Params, ground: Ground, particles: Particles, lost: Array, evidence: list[Evidence], uniforms: Array
) -> tuple[Particles, Array, Bool[Array, " particles"], Array]:
    """The particles and `lost` given the evidence, which particles are new, and the log evidence.

    Somebody lost is anywhere in `locate.area`. What the evidence makes likelier than far away becomes new particles, by
    importance sampling from its places, and the rest stays lost. So a start from nothing is a recovery like any other.
    """
    places = jax.lax.stop_gradient(jax.tree.map(lambda *parts: jnp.concatenate(parts), *(e.places for e in evidence)))
    place = (uniforms[0, 0] * 1024).astype(int) % NEWBORN_EVERY  # at random, or the last newborn's heirs would make way
    born = stored((jnp.arange(len(particles.floor)) % NEWBORN_EVERY == place) & (places.log_weight.max() > NEVER / 2))
    places = stored(places._replace(log_weight=jax.nn.log_softmax(places.log_weight)))
    floor, position = stored(site.draw(places, uniforms))
    drawn_by = stored(site.kernels(places, floor, position)).sum(0)
    prior = -jnp.log(params.locate.area * len(floor) * drawn_by + 1e-20)
    prior += stored(jnp.logaddexp(lost, jnp.log(params.locate.lost)))
    if ground.plan:
        prior += plan.log_prior(params.plan, ground.plan, floor, position)
    new = jax.tree.map(lambda a: jnp.repeat(a, NEWBORN_EVERY, -1), stored((floor, position.T, prior)))
    kept = jax.nn.log_softmax(stored(jnp.where(born, NEVER, particles.log_weight)))
    floor, position, prior = _choose(born, new, (particles.floor, particles.position, kept))

    ratios = [stored(e.log_ratio(floor, position.T)) for e in evidence]
    ratio = stored(sum(ratios))
    beyond_far = jnp.log(jnp.maximum(1 - jnp.exp(-jnp.maximum(ratio, 0.0)), 1e-12))
    log_weight = stored(prior + ratio + born * beyond_far)
    total = alone = jax.nn.logsumexp(log_weight)
    if of_peers := [each for each, e in zip(ratios, evidence, strict=True) if e.of_peers]:
        alone = jax.nn.logsumexp(log_weight - sum(of_peers))
    log_evidence = jnp.logaddexp(alone, lost) - jax.nn.softplus(lost) + sum(e.log_evidence for e in evidence)
    return Particles(position, particles.slow, floor, log_weight - total), lost - total, born, log_evidence


def _map_error(before: Array, variance: Array, evidence: list[Evidence]) -> Array:
    """An error of the map does not average out. The belief takes it over as far as it rests on the map."""
    own = 1 / jnp.maximum(variance - before**2, 0.01)
    total = own + sum(e.information for e in evidence)
    return (own * before + sum(e.information * e.map_error for e in evidence)) / total


def _turn(params: Params, world: World, everybody: Summary, inputs: tuple) -> Advanced:
    """One user's tick."""
    state, own, joins, step, (turn, halves, chance) = inputs
    count = len(state.particles.floor)
    before, ancestors = cloud.resample(state.particles, chance[0])
    shared, lost = cloud.begin(params.motion, joins.position, joins.sigma)
    started = cloud.all_at(stored(shared.reckoned.mean), turn.floor, count), shared, lost
    before, shared, lost = _choose(joins.used, started, (before, state.shared, state.lost))
    shared, moving = cloud.predict(params.motion, shared, step)
    normal = _read(world.normal, chance[1:3], count)
    floor = jnp.where(joins.used | turn.is_told, turn.floor, before.floor + turn.climb)
    after = cloud.move(before._replace(floor=floor), moving, normal)
    # A start's spread is drawn with the first move, and is no way through a wall.
    origin = _choose(joins.used, after.position - step.shift[:, None], before.position)
    ground = _on_the_ground(params, world.ground, origin, after, halves)
    log_weight, log_evidence = reweigh(*stored((jax.nn.log_softmax(after.log_weight), ground)))
    after = after._replace(log_weight=log_weight)
    loudness = own.loudness
    map_error = jnp.where(joins.used, 0.0, state.map_error)
    if evidence := list(gather(params, world.tables, world.ground, world.known, turn, own, everybody)):
        uniforms = _read(world.uniform, chance[3:], count // NEWBORN_EVERY)
        after, lost, born, sensed = stored(_weigh(params, world.ground, after, lost, evidence, uniforms))
        log_evidence += sensed
        loudness += sum(e.loudness for e in evidence)
        ancestors = jnp.where(born, -1, ancestors)
        map_error = _map_error(map_error, plane.trace(own.cov + step.noise) / 2, evidence)
    summary = cloud.summarise(after, lost, shared.reckoned.position, map_error)._replace(loudness=loudness)
    state = _choose(turn.active, Clouds(after, shared, lost, map_error, summary), state)
    return Advanced(state, ancestors, jnp.where(turn.active, log_evidence, 0.0))


def init(params: Params, sizes: Sizes, known: KnownAnchors, settings: Settings) -> Clouds:
    shared, lost = cloud.begin(params.motion, jnp.zeros(2), jnp.ones(()))
    floor = jnp.zeros((), int)
    particles = cloud.all_at(shared.reckoned.mean, floor, _particles(settings))
    summary = Summary(jnp.zeros(2), jnp.eye(2), jnp.ones(2), floor, jnp.zeros((2, len(SOURCES))))
    return repeated(Clouds(particles, shared, lost, jnp.zeros(()), summary), sizes.users)


def _particles(settings: Settings) -> int:
    return -(-settings.user_particles // NEWBORN_EVERY) * NEWBORN_EVERY


def precompute(params: Params, events: Events, key: PRNGKeyArray, settings: Settings) -> tuple[tuple, World]:
    """Beside each turn, the moves of both halves of its way, and six random numbers."""
    keys = jax.random.split(key, 3)
    normal = stored(jax.random.normal(keys[0], (_POOL * _particles(settings),)))  # so that every program rounds alike
    pool = (normal - normal.mean()) / normal.std(), jax.random.uniform(keys[1], normal.shape)
    chances = jax.vmap(jax.vmap(lambda seed: jax.random.uniform(jax.random.fold_in(keys[2], seed), (6,))))
    seed = events.fixed.seed
    halves = sum_rows(params, events.rows, (*seed.shape, 2), events.rows.half)[1]
    return (events.evidence, halves, chances(seed)), World(events.fixed, events.known, events.rasters, *pool)


def advance(params: Params, state: Clouds, tick: Tick) -> Advanced:
    """Everybody's turn."""
    joins, slots = tick.joins, len(state.lost)
    spread = plane.isotropic(joins.sigma**2 + params.motion.start_noise**2)
    gain = jnp.zeros((slots, 2)).at[:, 0].set(1)
    started = Summary(joins.position, spread, gain, tick.evidence[0].floor, jnp.zeros((slots, 2, len(SOURCES))))
    before = choose(joins.used, started, state.summary)
    before = stored(before._replace(gain=plane.multiply(before.gain, tick.correction)))
    at_once = _AT_ONCE if jax.default_backend() == "cpu" and slots % _AT_ONCE == 0 else slots
    inputs = state, before, joins, tick.moves, tick.evidence
    return jax.lax.map(partial(_turn, params, tick.fixed, before), inputs, batch_size=at_once)


def marginals(params: Params, summary: Summary) -> Marginals:
    return Marginals(summary.position, params.locate.inflation * summary.cov, summary.gain, summary.floor)


def step(params: Params, state: Clouds, tick: Tick, key: PRNGKeyArray) -> tuple[Clouds, Marginals]:
    """The random numbers come from `precompute`, not the key."""
    state, _, log_evidence = advance(params, state, tick)
    return state, marginals(params, state.summary)._replace(log_evidence=log_evidence.sum())
