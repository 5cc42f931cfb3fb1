"""`Filter`: an online method as `init` and `step`, and the one scan that runs any of them."""

import math
from collections.abc import Callable
from functools import cache, partial
from types import MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dslam.compilation import jit
from dslam.errors import InputError
from dslam.estimators import standard
from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.estimators.layout import Events, Rows, Sizes, Sizing
from dslam.estimators.method import Method
from dslam.estimators.trees import choose, take
from dslam.events.arrays import Ints
from dslam.events.landmarks import KnownAnchors
from dslam.events.scene import Scene
from dslam.model import motion, plane
from dslam.model.params import Params
from dslam.model.radio import SOURCES
from dslam.settings import Settings

State = Any
"""Any pytree of arrays."""

_MOST_TRAINED_ROWS = 12_288
_TAPE = 100_000_000  # numbers that a gradient may keep, before ticks are checkpointed in two levels
_FINAL = ("scene", "prepare", "scan", "estimate", "static", "compiled", "takes")

_compiled = cache(jit)


class Joins(NamedTuple):
    """By slot: whether a new user takes it, and where they start."""

    used: Bool[Array, " users"]
    position: Float[Array, "users 2"]
    sigma: Float[Array, " users"]


class Tick(NamedTuple):
    """What happened in two seconds. Users go by slot, and positions are relative to a point near the walks."""

    joins: Joins
    """`used`, `position` and `sigma`: who takes a slot now, and where they start. Whoever had it has left."""
    moves: motion.Move
    """Each user's steps as one move: `shift`, its `noise` as a covariance, `distance`, `duration` and `drift`."""
    correction: Float[Array, "users 2"]
    """The stride model and heading offset as a complex number, for the measured offsets in the evidence."""
    evidence: Any
    """`factors` by table, `readings` between users, and anchors `seen`, as far as the filter `uses` them."""
    number: Int[Array, ""]
    fixed: Any = None


class Marginals(NamedTuple):
    """Everybody at the end of a tick, by slot."""

    position: Float[Array, "*ticks users 2"]
    cov: Float[Array, "*ticks users 2 2"]
    gain: Float[Array, "*ticks users 2"] | None = None
    """Each user's stride scale and heading bias as a complex number, if the filter estimates them."""
    floor: Int[Array, "*ticks users"] | None = None
    """If the filter finds floors. Else users are where their starts and floor changes put them."""
    log_evidence: Float[Array, "*ticks"] | None = None
    """The log density of the tick's measurements, if the filter gives it."""
    evicted: Int[Array, "*ticks"] | int = 0
    """Anchors that were lost for want of room in the map."""


class Filter(Method):
    """An online method: `init` and `step`, as pure JAX functions. All else is optional.

    dslam scans `step` over a recording, calls it tick by tick in a `Tracker`, maps it over a batch, and differentiates
    it in a fit. `uses` names the factors whose rows it is given, as in `("fixes", "bluetooth")`. With
    `random = False`, a sweep runs it once for all seeds.
    """

    reads: tuple[str, ...] = ()
    """The fields of `Settings` that `init` reads. The others reach it with their defaults."""

    # The rest is for the built-in filters, and for others that need as much.
    closing_ticks = 0  # empty ticks at the end, in which it may settle what is open
    live_users: tuple[int, ...] = (32, 128, 512, 2048)  # the slots through which a live state grows
    most_live_users = 10_000  # that a server takes at once
    live_ticks = 16  # the most that are laid out at once

    def init(self, params: Params, sizes: Sizes, known: KnownAnchors, settings: Settings) -> State:
        """The state with `sizes.users` empty slots: any pytree of arrays. `known` are the anchors that were given."""
        raise NotImplementedError

    def step(self, params: Params, state: State, tick: Tick, key: PRNGKeyArray) -> tuple[State, Any]:
        """The state after one tick, and its `Marginals`."""
        raise NotImplementedError

    def grow(self, state: State, larger: State) -> State:
        """A live state with more room. `larger` is from `init`, and by default each array goes in its first corner."""
        pairs = zip(jax.tree.leaves(larger), jax.tree.leaves(state), strict=True)
        filled = [new.at[tuple(map(slice, old.shape))].set(old) for new, old in pairs]
        return jax.tree.unflatten(jax.tree.structure(larger), filled)

    def anchors(self, state: State, known: KnownAnchors) -> AnchorMap:
        """The map so far."""
        return AnchorMap.of(known)

    # Layout

    def lay_out(self, scene: Scene, settings: Settings, sized: Sizing, slots: Ints | None, closing: int) -> Events:
        """The events of a scene, with `closing` empty ticks. A piece of a stream comes with each user's slot, or -1."""
        least = Sizes(readings=any(map(self.takes, SOURCES)), sightings=self.takes("sightings"), factors=1)
        return standard.lay_out(scene, sized, slots, closing, least)

    def fewest_anchors(self, known: KnownAnchors, sizes: Sizes) -> int:
        """The room in the map that it needs whatever `max_anchors` says."""
        return 0

    def roomy(self, sizes: Sizes) -> Sizes:
        """The sizes of a run on its own: larger where padding is cheap, so that more recordings share a program."""
        return sizes

    def precompute(self, params: Params, events: Events, key: PRNGKeyArray, settings: Settings) -> tuple[Any, Any]:
        """What `Tick.evidence` is taken from, and `Tick.fixed`. It is the place for work that needs no state."""
        return events.evidence, events.fixed

    # Live

    def walkers(self, params: Params, state: State, marginals: Marginals) -> motion.Walker:
        """What carries each user through the steps that come before the next tick."""
        position, cov, gain = marginals[:3]
        new = jax.vmap(motion.set_off, (None, 0, 0))(params.motion, position, jnp.zeros(len(position)))
        mean = new.mean if gain is None else new.mean.at[:, motion.GAIN].set(gain)
        return motion.Walker(position, mean, new.cov.at[:, :2, :2].set(cov))

    def readmit(self, params: Params, state: State, slot: Int[Array, ""], walker: motion.Walker) -> State | None:
        """The state with a user who is back after losing their slot. With None, they join anew where they were."""
        return None

    def between(self, state: State) -> Float[Array, "users 2 users 2"] | None:
        """The covariance of all positions, if the filter keeps it."""
        return None

    def renumber(self, state: State, number: Ints) -> State:
        """Users have these new numbers, or -1 if they are forgotten. Their slots stay."""
        return state

    def upgrade(self, saved: dict[str, Any], version: int) -> tuple[dict[str, Any], Sizes | None]:
        """Its arrays in a checkpoint of an earlier version, as they are now; and the state's sizes, if it had one."""
        return saved, None

    # Learning

    def affords_gradient(self, scene: Scene, settings: Settings) -> bool:
        """Whether a fit may take this scene in one piece."""
        return len(scene.walks.t) <= _MOST_TRAINED_ROWS

    def trained_through(self, site: object) -> str:
        return self.name

    # What is the same for every filter

    def check(self) -> None:
        super().check()
        own = {name for name in vars(Filter) | vars(Method) if getattr(type(self), name) is not getattr(Filter, name)}
        faults = [f"needs a method `{name}`" for name in ("init", "step") if name not in own]
        faults += [f"cannot have a member `{name}`, which dslam uses" for name in _FINAL if name in own]
        faults += [f"reads {name!r}, which is no setting" for name in self.reads if not hasattr(Settings, name)]
        if "lay_out" not in own and (self.takes("plan") or self.takes("site")):
            faults.append("cannot use a plan or a site, which the standard layout does not give")
        if faults:
            raise InputError(f"the filter {self.name} {faults[0]}")

    def check_live(self, settings: Settings) -> None:
        pass

    def static(self, settings: Settings) -> Settings:
        """The settings that `run` reads. The others act through `scene` and `prepare`."""
        return Settings(**{name: getattr(settings, name) for name in self.reads})

    def compiled(self, function: Callable, **options: Any) -> Callable:
        """`function(self, ...)` under `jit`, once for this filter."""
        return _compiled(MethodType(function, self), **options)

    def within_limit(self, sizes: Sizes, known: KnownAnchors, settings: Settings) -> Sizes:
        anchors = max(min(sizes.anchors, settings.max_anchors), self.fewest_anchors(known, sizes))
        return sizes._replace(anchors=anchors * self.maps)

    def prepare(self, scene: Scene, settings: Settings, anchors: int | None = None, *, alone: bool = False) -> Events:
        """The arrays for `run`. `anchors` is the least room in the map: if `run` evicts any, there was too little."""

        def sized(needed: Sizes) -> Sizes:
            sizes = needed._replace(anchors=max(needed.anchors, anchors or 0)).bucketed()
            sizes = self.roomy(sizes) if alone else sizes
            return self.within_limit(sizes, scene.known, settings)

        return self.lay_out(scene, settings, sized, None, self.closing_ticks)

    def scan(
        self, params: Params, state: State, events: Events, key: PRNGKeyArray, settings: Settings, first: Any = 0
    ) -> tuple[State, Any, Tick]:
        """The state after the events, all that `step` reported, and the ticks. They are numbered from `first`."""
        events = jax.tree.map(jnp.asarray, events)
        evidence, fixed = self.precompute(params, events, key, settings)
        count = len(events.used)
        by_slot = sum_rows(params, events.rows, (count, events.capacity.sizes.users))
        ticks = Tick(*by_slot, evidence, first + jnp.arange(count))

        def step(state: State, tick: Tick) -> tuple[State, Any]:
            pair = self.step(params, state, tick._replace(fixed=fixed), jax.random.fold_in(key, tick.number))
            if not (type(pair) is tuple and len(pair) == 2):
                raise InputError(f"the step of {self.name} must give two things: its state, and dslam.Marginals")
            return pair

        return *_checkpointed_scan(step, state, ticks, events.used), ticks

    def run(self, params: Params, events: Events, key: PRNGKeyArray, settings: Settings) -> Estimate:
        """A whole run. It is pure JAX, fit for `jit`, `vmap` and `grad`."""
        known = jax.tree.map(jnp.asarray, events.known)
        state = self.init(params, events.capacity.sizes, known, settings)
        state, marginals, ticks = self.scan(params, state, events, key, settings)
        return at_rows(params, events.rows, marginals, ticks)._replace(anchors=self.anchors(state, known))

    def estimate(self, scene: Scene, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
        """Prepare and run, with as much room as the map turns out to need, up to `max_anchors`."""
        room = 0
        while True:
            events = self.prepare(scene, settings, room, alone=True)
            run = _compiled(self.run, keep=True, static_argnums=3)
            found = jax.device_get(run(params, events, key, self.static(settings)))
            if not found.evicted or (room := events.capacity.sizes.anchors) >= settings.max_anchors:
                return found
            room += int(found.evicted)


def _checkpointed_scan(step: Callable, state: Any, inputs: Any, used: Bool[Array, "ticks"]) -> tuple[Any, Any]:
    """`lax.scan` whose gradient keeps a state for each tick or, where those are many and large, about √ticks.

    A tick that is not `used` is skipped, and its output is zeros.
    """
    # Checkpointed inside the branch too, or a gradient would copy every intermediate out of it.
    work = jax.checkpoint(step, prevent_cse=False)

    @partial(jax.checkpoint, prevent_cse=False)
    def body(state: Any, tick: tuple) -> tuple[Any, Any]:
        nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(work, state, tick[1])[1])
        return jax.lax.cond(tick[0], work, lambda state, _: (state, nothing), state, tick[1])

    inputs, ticks = (used, inputs), len(used)
    if ticks * sum(leaf.size for leaf in jax.tree.leaves(state)) <= _TAPE:
        return jax.lax.scan(body, state, inputs)
    chunks = max(n for n in range(1, math.isqrt(ticks) + 1) if ticks % n == 0)
    chunked = jax.tree.map(lambda a: a.reshape(chunks, ticks // chunks, *a.shape[1:]), inputs)
    state, outputs = jax.lax.scan(jax.checkpoint(partial(jax.lax.scan, body), prevent_cse=False), state, chunked)
    return state, jax.tree.map(lambda a: a.reshape(ticks, *a.shape[2:]), outputs)


def sum_rows(params: Params, rows: Rows, shape: tuple[int, ...], *further: Any) -> tuple[Joins, motion.Move, Array]:
    """The first three fields of `Tick`, summed by tick, slot and any `further` indices of the rows."""
    step = motion.move(params.motion, rows.steps)
    joining = rows.joins[:, None] * jnp.column_stack([rows.joins, rows.start, rows.sigma])
    columns = jnp.column_stack([joining, step.shift, step.noise.reshape(-1, 4), *step[2:], jnp.abs(rows.steps.length)])
    sums = jnp.zeros((*shape, columns.shape[1])).at[rows.tick, rows.slot, *further].add(columns, mode="drop")
    *rest, measured = jnp.unstack(sums[..., 10:], axis=-1)
    moves = motion.Move(sums[..., 4:6], sums[..., 6:10].reshape(*shape, 2, 2), *rest)
    ratio = (moves.distance + 1e-6 * params.motion.stride_scale) / (measured + 1e-6)
    correction = ratio[..., None] * plane.direction(params.motion.heading_offset)
    return Joins(sums[..., 0] > 0, sums[..., 1:3], sums[..., 3]), moves, correction


def at_rows(params: Params, rows: Rows, marginals: Marginals, ticks: Tick) -> Estimate:
    """Each row of the walks, from the marginals at the ticks' ends. The estimate has no map yet."""
    expected = ticks.correction.shape
    if not (
        isinstance(marginals, Marginals)
        and (marginals.position.shape, marginals.cov.shape) == (expected, (*expected, 2))
    ):
        raise InputError(
            "a filter's step must give its state and dslam.Marginals of the shapes [users, 2] and [users, 2, 2]"
        )
    position, cov, gain, floor, correction = take((*marginals[:4], ticks.correction), (rows.last, rows.slot))
    position += plane.multiply(correction if gain is None else plane.multiply(gain, correction), rows.offset)
    given = rows.start, plane.isotropic(rows.sigma**2 + params.motion.start_noise**2)
    evicted, log_evidence = jax.tree.map(jnp.sum, (marginals.evicted, marginals.log_evidence))
    return Estimate(*choose(rows.is_start, given, (position, cov)), AnchorMap.none(), evicted, floor, log_evidence)
