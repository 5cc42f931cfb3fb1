"""`dead-reckoning`: the sum of the corrected steps, with the uncertainty that the motion model gives it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from dslam.estimators.filter import Filter, Marginals, Tick
from dslam.estimators.layout import Events, Sizes, Sizing, assemble
from dslam.estimators.trees import choose, put
from dslam.events.arrays import Ints, ranks
from dslam.events.landmarks import KnownAnchors
from dslam.events.scene import Scene
from dslam.model import motion
from dslam.model.motion import Walker
from dslam.model.params import Params
from dslam.settings import Settings

_set_off = jax.vmap(motion.set_off, (None, 0, 0))


class DeadReckoning(Filter):
    name = "dead-reckoning"
    random = False

    def init(self, params: Params, sizes: Sizes, known: KnownAnchors, settings: Settings) -> Walker:
        return _set_off(params.motion, jnp.zeros((sizes.users, 2)), jnp.ones(sizes.users))

    def step(self, params: Params, state: Walker, tick: Tick, key: PRNGKeyArray) -> tuple[Walker, Marginals]:
        state = choose(tick.joins.used, _set_off(params.motion, tick.joins.position, tick.joins.sigma), state)
        moved = jax.vmap(motion.reckon, (None, 0, 0))(params.motion, state, tick.moves)
        state = choose(tick.moves.distance + tick.moves.duration > 0, moved, state)
        return state, Marginals(state.position, state.spread, log_evidence=jnp.zeros(()))

    def lay_out(self, scene: Scene, settings: Settings, sized: Sizing, slots: Ints | None, closing: int) -> Events:
        """Nobody waits for anybody, so each step is a tick of its own. A whole recording's walks lie end to end."""
        walks = scene.walks
        tick = np.arange(len(walks.t)) if slots is None else ranks(walks.user) - ~walks.is_new[walks.user]
        slot = np.zeros_like(tick) if slots is None else slots[walks.user]
        count = int(tick.max(initial=-1)) + 1
        sizes = sized(Sizes(users=int(slot.max(initial=0)) + 1, rows=len(tick), ticks=count))
        return assemble(scene, sizes, count, tick, slot, None, offset=np.zeros((len(tick), 2)))

    def walkers(self, params: Params, state: Walker, marginals: Marginals) -> Walker:
        return state

    def readmit(self, params: Params, state: Walker, slot: Array, walker: Walker) -> Walker:
        return put(state, slot, walker)

    def affords_gradient(self, scene: Scene, settings: Settings) -> bool:
        return True


METHOD = DeadReckoning()
scene, prepare, run = METHOD.scene, METHOD.prepare, METHOD.run
