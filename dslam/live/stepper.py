"""Any `Filter`, live: its `step` on one tick at a time, in a state that grows in a few large steps."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.estimators.filter import Filter, State, at_rows
from dslam.estimators.layout import Capacity, Events, Rows, Sizes
from dslam.estimators.packing import Form, pack, unpack
from dslam.estimators.trees import take
from dslam.events.arrays import Floats, Ints, bucket, climb, ranks, scatter
from dslam.events.clones import CLONES_KEPT
from dslam.events.landmarks import KnownAnchors
from dslam.events.scene import FEWEST_KIND_SLOTS, Scene
from dslam.events.ticks import row_ticks
from dslam.live.prediction import Beliefs
from dslam.model.motion import Walker
from dslam.model.params import Params
from dslam.model.radio import SOURCES
from dslam.settings import Settings
from dslam.sites.site import Site
from dslam.tracking.job import Job

log = logging.getLogger(__name__)

_RUNGS = {"anchors": (0, 96, 160, 256, 384), "clones": (0, 192, 512, 1024, CLONES_KEPT)}
_WIDTHS = (0, 16, 64, 256, 1024, 4096)  # for a tick's rows, and its events of one sort


@dataclass(frozen=True)
class Setup(Job):
    """What stays the same from the first step on."""

    method: Filter
    users: int  # expected at once
    idle: float
    site: Site | None = None
    public: bool = False

    @property
    def static(self) -> Settings:
        return self.method.static(self.settings)


def _tick(
    method: Filter,
    params: Params,
    state: State,
    row: Array,
    rest: Events,
    counts: Array,
    form: Form,
    settings: Settings,
) -> tuple[State, tuple]:
    rows, evidence = unpack(form, row)
    events = rest._replace(rows=rows, used=jnp.ones(1, bool), evidence=jax.tree.map(lambda a: a[None], evidence))
    state, marginals, ticks = method.scan(params, state, events, jax.random.key(counts[0]), settings, counts[1])
    found = at_rows(params, rows, marginals, ticks)
    mapped = jnp.stack([method.anchors(state, rest.known).used.sum(), found.evicted])
    walkers = method.walkers(params, state, take(marginals, 0))
    return state, (found.position, found.cov, found.floor, walkers, mapped, found.log_evidence)


def _grown(
    method: Filter, params: Params, state: State, known: KnownAnchors, sizes: Sizes, settings: Settings
) -> State:
    larger = method.init(params, sizes, known, settings)
    return larger if state is None else method.grow(state, larger)


def _with_spare(held: Sizes, needed: Sizes, setup: Setup, known: KnownAnchors) -> Sizes:
    """Sizes that hold what is needed. A compilation is due anyway, so all that is nearly full grows with it."""
    method = setup.method
    users = max(climb(needed.users, *method.live_users), held.users)
    trails = setup.settings.trails != "none"
    usual = Sizes(
        anchors=climb(3 * users // 2, *_RUNGS["anchors"]) * method.maps,
        clones=_RUNGS["clones"][1] * (trails and method.takes("trails")),
        rows=12 * users,
        readings=sum(map(method.takes, SOURCES)) * (method.wants().readings_per_tick or 0),
        sightings=max(users // 4, 16) * method.takes("sightings"),
        new_clones=_WIDTHS[1] * (trails and method.takes("trails")),
        matches=_WIDTHS[2] * (trails and method.takes("trails")),
        legs=users * (trails and method.takes("corridors")),
    )
    sizes = Sizes._make(
        max(old, least if 5 * n <= 4 * least else climb(n + n // 4, *_RUNGS.get(name, _WIDTHS)))
        for name, old, least, n in zip(Sizes._fields, held, usual, needed, strict=True)
    )
    sizes = sizes._replace(
        users=users,
        clones=min(sizes.clones, CLONES_KEPT),
        kinds=max(needed.kinds, held.kinds),
        readings=usual.readings or sizes.readings,
    )
    return method.within_limit(sizes, known, setup.settings)


def _by_tick(rows: Rows, own: Ints, count: int, width: int) -> tuple[Rows, Ints]:
    """These rows as [count, width], in each tick that moves or estimates them; and which row each cell estimates."""
    split = own[rows.last[own] != rows.tick[own]]
    own, tick = np.append(own, split), np.append(rows.last[own], rows.tick[split])
    order = np.argsort(tick, kind="stable")
    own, tick = own[order], tick[order]
    where = tick, ranks(tick)
    picked = take(rows, own)._replace(tick=1 * (rows.tick[own] != tick), last=0 * tick)  # tick 1 lies outside
    estimated = scatter((count, width), where, np.where(rows.last[own] == tick, own + 1, 0)) - 1
    return jax.tree.map(lambda column: scatter((count, width), where, column), picked), estimated


@dataclass
class Stepper:
    """It holds only arrays and numbers, so that it can be copied and saved."""

    state: State
    sizes: Sizes  # `rows` are those of one tick
    mapped: int
    evicted: int = 0
    ticks: int = 0
    log_evidence: float = 0.0  # not a number if the filter gives none, or a checkpoint did not keep it

    @staticmethod
    def start(setup: Setup, known: KnownAnchors) -> "Stepper":
        stepper = Stepper(None, Sizes(), len(known.kind))
        kinds = bucket(known.kind.max(initial=0) + 1, FEWEST_KIND_SLOTS)
        stepper._hold(setup, Sizes(max(setup.users, 1), kinds=kinds), known)
        return stepper

    def _hold(self, setup: Setup, needed: Sizes, known: KnownAnchors) -> None:
        """Grow, if anything is needed that there is no room for."""
        anchors = min(self.mapped + max(needed.sightings, self.sizes.sightings), setup.settings.max_anchors)
        needed = needed._replace(anchors=anchors * setup.method.maps, ticks=0)
        if all(n <= size for n, size in zip(needed, self.sizes, strict=True)):
            return
        old = self.sizes
        self.sizes = _with_spare(old, needed, setup, known)
        if self.sizes.of_state() != old.of_state():
            log.info("Making room for %d users and %d anchors, which compiles", *self.sizes[:2])
            grown = setup.method.compiled(_grown, static_argnums=(3, 4))
            self.state = grown(setup.bare, self.state, known.padded(), self.sizes.of_state(), setup.static)

    def run(
        self, setup: Setup, scene: Scene, slots: Ints, returning: Ints, beliefs: Beliefs, closing: int = 0
    ) -> Callable[[], Estimate]:
        """Set the scene's ticks going. The users in `returning` had given up their slots.

        What it returns waits for the device, brings `beliefs` up to date and gives the rows, with anything for old
        heads. It must be called before anything else is asked of the stepper.
        """
        walks, method = scene.walks, setup.method
        own = np.flatnonzero(walks.is_fresh)
        count = len(walks.t)
        by_row = np.zeros((count, 2)), np.zeros((count, 2, 2)), np.zeros(count, np.int64)
        found = Estimate(*by_row[:2], AnchorMap.none())
        if not (closing or len(scene.events()[0])):
            return lambda: found

        def sized(needed: Sizes) -> Sizes:
            at_once = int(ranks(np.sort(row_ticks(walks)[own])).max(initial=0)) + 1 + len(returning)
            self._hold(setup, needed._replace(rows=at_once), scene.known)
            return self.sizes._replace(rows=needed.rows, ticks=needed.ticks)

        events: Any = method.lay_out(scene, setup.settings, sized, slots, closing)
        heads = np.flatnonzero(walks.is_head)[[u for u in returning if not self._readmit(setup, slots[u], beliefs, u)]]
        users = walks.user[heads]  # those who join anew, from where they were
        events.rows.joins[heads], events.rows.slot[heads] = True, slots[users]
        events.rows.tick[heads] = events.rows.last[heads] = 0
        events.rows.start[heads] = beliefs.position[users]
        events.rows.sigma[heads] = np.sqrt(np.trace(beliefs.cov[users, :2, :2], axis1=1, axis2=2) / 2)
        if not (ticks := int(events.used.sum())):
            return lambda: found
        rows, estimated = _by_tick(events.rows, np.append(own, heads), ticks, self.sizes.rows)
        packed, form = pack((rows, events.evidence), ticks)
        compiled = method.compiled(_tick, static_argnums=(5, 6), donate_argnums=1)

        def collect(tick: int, outputs: tuple) -> Walker:
            *columns, walkers, counts, log_evidence = jax.device_get(outputs)
            cells = np.flatnonzero(estimated[tick] >= 0)
            for whole, column in zip(by_row, columns, strict=True):
                if column is not None:
                    whole[estimated[tick, cells]] = column[cells]
            self.mapped, self.evicted = int(counts[0]), self.evicted + int(counts[1])
            self.log_evidence += np.nan if log_evidence is None else float(log_evidence)
            return walkers

        for tick in range(ticks):
            self._hold(setup, Sizes(), scene.known)
            rest = events._replace(rows=None, used=None, evidence=None, capacity=Capacity.of(self.sizes))
            counts = np.array([setup.seed, self.ticks], np.uint32)
            self.state, outputs = compiled(setup.bare, self.state, packed[tick], rest, counts, form, setup.static)
            self.ticks = (self.ticks + 1) % 2**31
            if tick < ticks - 1:
                collect(tick, outputs)

        def outcome() -> Estimate:
            present = np.flatnonzero(slots >= 0)
            beliefs.put(present, take(collect(ticks - 1, outputs), slots[present]))
            return found if outputs[2] is None else found._replace(floor=by_row[2])

        return outcome

    def _readmit(self, setup: Setup, slot: int, beliefs: Beliefs, user: int) -> bool:
        readmit = setup.method.compiled(type(setup.method).readmit)
        state = readmit(setup.bare, self.state, slot, Walker._make(take(beliefs, user)))
        self.state = self.state if state is None else state
        return state is not None

    def anchors(self, setup: Setup, known: KnownAnchors) -> AnchorMap:
        return jax.device_get(setup.method.compiled(type(setup.method).anchors)(self.state, known.padded()))

    def between(self, setup: Setup, slots: Ints) -> Floats:
        """The covariance [slots, 2, slots, 2] of these users' positions: zero, unless the filter keeps it."""
        cov = setup.method.compiled(type(setup.method).between)(self.state)
        if cov is None:
            return np.zeros((len(slots), 2, len(slots), 2))
        held = slots >= 0
        return np.asarray(cov)[slots][:, :, slots] * (held[:, None] & held)[:, None, :, None]
