"""`smooth` in a site: least squares first, then a particle smoother over the ancestral paths of `locate`'s filter.

Least squares knows the other walks and the compass, but cannot hold a plan's walls or several places at once. So its
tracks become the filter's steps, and each keeps a weak pull on its own particles.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dslam.estimators.estimate import Estimate
from dslam.estimators.filter import Tick, at_rows
from dslam.estimators.layout import Events
from dslam.estimators.locate import Locate, cloud, filtering
from dslam.estimators.locate.cloud import Particles, Summary
from dslam.estimators.trees import choose, stored
from dslam.events.arrays import run_starts, take
from dslam.events.factors import FactorRows
from dslam.events.scene import Scene
from dslam.events.ticks import row_ticks
from dslam.events.walks import PLACED_WITHIN, UNKNOWN_START
from dslam.model import plane, resampling
from dslam.model.params import Params
from dslam.settings import Settings

LAG = 64
"""Ticks after which a path is drawn again from the filter, before all paths have one ancestor."""


class Paths(NamedTuple):
    """One user's paths, followed back to some tick."""

    particles: Particles
    lineage: Int[Array, " particles"]  # of each among that tick's particles; -1 from before it was born
    lost: Float[Array, ""]
    ended: Bool[Array, ""]  # whether that tick is the user's last


def _back(paths: Paths, turn: Any, begins: Array, shift: Array, phase: Array, kept: tuple) -> tuple[Paths, Summary]:
    filtered, lost, map_error, ancestors = kept
    count = len(ancestors)
    again = paths.ended | (jnp.arange(count) % LAG == phase)
    index = jnp.where(again, resampling.systematic(filtered.log_weight, jnp.array(0.5)), paths.lineage)
    here = jax.tree.map(lambda a, b: jnp.where(index >= 0, a[..., index], b), filtered, paths.particles)
    here = stored(here._replace(log_weight=jnp.full(count, -jnp.log(count))))
    lost = jnp.where(paths.ended, lost, jnp.minimum(lost, paths.lost))
    # A path from before its particle was born follows the steps alone.
    position = here.position - plane.times(plane.rotation(shift), here.slow[:2])
    before = here._replace(position=position, floor=here.floor - turn.climb)
    earlier = Paths(before, jnp.where(index >= 0, ancestors[index], -1), lost, begins)
    return choose(turn.active, earlier, paths), cloud.summarise(here, lost, here.position.mean(1), map_error)


class Ancestral(Locate):
    """It filters everybody, and then follows the particles' ancestors back."""

    @staticmethod
    def step(params: Params, state: Any, tick: Tick, key: PRNGKeyArray) -> tuple[Any, Any]:
        state, ancestors, _ = filtering.advance(params, state, tick)
        return state, (state.particles, state.lost, state.map_error, ancestors)

    def run(self, params: Params, events: Events, key: PRNGKeyArray, settings: Settings) -> Estimate:
        state = self.init(params, events.capacity.sizes, events.known, settings)
        state, kept, ticks = self.scan(params, state, events, key, settings)
        last = Paths(state.particles, kept[-1][0], state.lost, jnp.ones(len(state.lost), bool))
        phase = jnp.broadcast_to(ticks.number[:, None] % LAG, ticks.joins.used.shape)
        inputs = events.evidence, ticks.joins.used, ticks.moves.shift, phase, kept
        _, summaries = jax.lax.scan(lambda paths, x: jax.vmap(_back)(paths, *x), last, inputs, reverse=True)
        rows = events.rows._replace(is_start=jnp.zeros_like(events.rows.is_start))  # hindsight moves starts too
        return at_rows(params, rows, filtering.marginals(params, summaries), ticks)


_ANCESTRAL = Ancestral()


def second_stage(scene: Scene, first: Estimate, params: Params) -> tuple[Scene, Params]:
    """The scene and parameters in which the tracks of least squares are the steps."""
    walks, heads = scene.walks, scene.walks.is_head
    path = np.asarray(first.position[: len(heads)]) @ [1, 1j]
    variance = np.trace(first.cov[: len(heads)], axis1=1, axis2=2) / 2
    step = np.where(heads, 0, np.diff(path, prepend=0))
    placed = (variance < PLACED_WITHIN**2)[heads]
    start = np.where(placed, path[heads], 0j)
    sigma = np.where(placed, np.sqrt(variance[heads]), UNKNOWN_START)
    walks = replace(walks, length=np.abs(step), heading=np.angle(step), start=start, sigma=sigma)

    # The pulls along `span` metres of a track add up to what least squares knows of one point.
    rows = np.flatnonzero(placed[walks.user] & np.roll(run_starts(walks.user, row_ticks(walks)), -1))
    moved = np.where(run_starts(walks.user[rows]), walks.walked[rows], np.diff(walks.walked[rows], prepend=0))
    noise = np.sqrt(variance[rows] * float(params.locate.smoothed_span) / np.maximum(moved, 1e-3))
    columns = {"x": path.real[rows], "y": path.imag[rows], "sigma": noise}
    pulls = FactorRows(walks.user[rows], walks.when[rows], walks.user[rows], columns)
    unused = take(scene.sightings, ~placed[scene.sightings.user])

    done = {"motion.stride_scale": 1, "motion.stride_exponent": 1, "motion.cadence_exponent": 0}
    params = params.replace(done | {"motion.heading_offset": 0, "motion.start_noise": 0.01, "fixes.scale": 1})
    return replace(scene, walks=walks, sightings=unused, factors={"fixes": pulls}), params


def refine(scene: Scene, first: Estimate, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
    """The second stage. A user whom neither places keeps the track of the first."""
    if not (scene.site.plan or scene.candidates or len(scene.known.kind)):
        return first
    placing, params = second_stage(scene, first, params)
    second = _ANCESTRAL.estimate(
        placing, params, key, Settings(user_particles=min(2 * settings.user_particles, 100_000))
    )
    user, rows = scene.walks.user, slice(len(scene.walks.t))
    position = second.position[rows].copy()
    cov = second.cov[rows]
    floor = np.asarray(second.floor)[rows]
    cov = np.where((placing.walks.sigma < UNKNOWN_START)[user, None, None], (cov + first.cov[rows]) / 2, cov)
    lost = np.trace(cov, axis1=1, axis2=2) > UNKNOWN_START**2
    position[lost], cov[lost] = first.position[rows][lost], first.cov[rows][lost]
    return first._replace(position=position, cov=cov, floor=floor)
