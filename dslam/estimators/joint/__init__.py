"""`joint`: an online filter with one Gaussian over all users and anchors, and particles over the associations."""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.estimators import standard
from dslam.estimators.estimate import AnchorMap
from dslam.estimators.filter import Filter, Marginals
from dslam.estimators.joint import filtering, gaussian
from dslam.estimators.joint.filtering import JointState
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.layout import Events, Sizes, Sizing
from dslam.events.arrays import Ints, climb, pad
from dslam.events.landmarks import KnownAnchors
from dslam.events.scene import Scene, Uses
from dslam.model import motion
from dslam.model.factor import Factor
from dslam.model.params import Params
from dslam.model.radio import SOURCES
from dslam.settings import Settings

READINGS_PER_TICK = 48
"""Of each source. In a denser crowd the nearest are kept: they say most, and the cost stays in bounds."""

_MOST_TRAINED_WORK = 6e7  # ticks times the size of the covariance: about the paper's testbed, twice
_ROOMY = {"rows": (16384,), "ticks": (512,), "new_clones": (2,), "matches": (8,), "legs": (2,), "factors": (4,)}
"""Rungs for the sizes whose padding costs nothing. Past them, they go by powers of two."""
_COSTLY = {"users": (2, 8, 24), "readings": (16, 64), "sightings": (12,), "clones": (64,), "anchors": (32, 64)}


class Joint(Filter):
    name = "joint"
    uses = ("sightings", *SOURCES, "trails", "corridors", Factor)
    reads = ("particles",)
    maps = True
    random = False
    checks_consistency = True
    companion = "smooth"
    closing_ticks = 8
    live_users = (32, 104, 144, 192)
    most_live_users = 512  # its covariance grows with their square

    init = staticmethod(filtering.init)
    step = staticmethod(filtering.step)

    def wants(self) -> Uses:
        return Uses(self.uses, READINGS_PER_TICK)

    def lay_out(self, scene: Scene, settings: Settings, sized: Sizing, slots: Ints | None, closing: int) -> Events:
        """Nothing is compiled for evidence that a scene lacks."""
        return standard.lay_out(scene, sized, slots, closing, Sizes())

    def fewest_anchors(self, known: KnownAnchors, sizes: Sizes) -> int:
        """Each sighting of a tick needs a slot beside the known anchors."""
        return len(known.padded().kind) + sizes.sightings

    def roomy(self, sizes: Sizes) -> Sizes:
        given = {name: size for name, size in sizes._asdict().items() if size}
        free = {n: climb(s, *_ROOMY[n], 1 << (s - 1).bit_length()) for n, s in given.items() if n in _ROOMY}
        return sizes._replace(**free, **{n: climb(s, *_COSTLY[n], s) for n, s in given.items() if n in _COSTLY})

    def anchors(self, state: JointState, known: KnownAnchors) -> AnchorMap:
        table, (mean, cov) = state.table, state.gaussian
        at = state.layout.anchor(jnp.arange(len(table.used)))
        labels = table.belief.argmax(1), table.floor, table.sightings, table.signature
        return AnchorMap(table.used, mean[at], gaussian.block(cov, at, at), *labels) if len(at) else AnchorMap.none()

    def grow(self, state: JointState, larger: JointState) -> JointState:
        """What is added is tied to nothing."""
        old, new = state.layout, larger.layout

        def places(index: Index) -> Array:
            users = index.user(jnp.arange(old.users), slice(None))
            anchors = index.anchor(jnp.arange(old.anchors))
            parts = users, jnp.array(index.shared), anchors, index.clone(jnp.arange(old.clones)), index.site
            return jnp.concatenate([part.ravel() for part in parts])

        to = jnp.zeros(old.size, int).at[places(old)].set(places(new))
        mean = jnp.zeros(new.size).at[to].set(state.gaussian.mean)
        cov = jnp.eye(new.size).at[to[:, None], to].set(state.gaussian.cov)
        return super().grow(state, larger)._replace(gaussian=Gaussian(mean, cov))

    def walkers(self, params: Params, state: JointState, marginals: Marginals) -> motion.Walker:
        at = state.layout.user(jnp.arange(state.layout.users), slice(motion.SIZE))
        mean = state.gaussian.mean[at].at[:, :2].set(marginals.position)
        cov = gaussian.block(state.gaussian.cov, at, at).at[:, :2, :2].set(marginals.cov)
        return motion.Walker(marginals.position, mean, cov)

    def readmit(self, params: Params, state: JointState, slot: Array, walker: motion.Walker) -> JointState:
        """Their ties to all else have been marginalised out."""
        at = state.layout.user(slot, slice(None))
        own = jnp.pad(walker.cov, (0, 1)).at[:2, :2].divide(params.joint.inflation)
        own = own.at[-1, -1].set(params.bluetooth.offset_noise**2)
        cov = state.gaussian.cov.at[at].set(0.0).at[:, at].set(0.0).at[at[:, None], at].set(own)
        joint = Gaussian(state.gaussian.mean.at[at].set(jnp.pad(walker.mean, (0, 1))), cov)
        walked, others = (each.at[slot].set(0.0) for each in (state.walked, state.others))
        return state._replace(gaussian=joint, walked=walked, others=others)

    def between(self, state: JointState) -> Float[Array, "users 2 users 2"]:
        at = state.layout.user(jnp.arange(state.layout.users))
        return state.gaussian.cov[at[:, :, None, None], at]

    def renumber(self, state: JointState, number: Ints) -> JointState:
        table = state.table
        owner = pad(number, len(number) + 1, -1)[np.where(table.used, table.owner, -1)]  # and nobody stays nobody
        return state._replace(table=table._replace(owner=jax.device_put(owner.astype(table.owner.dtype))))

    def upgrade(self, saved: dict[str, Any], version: int) -> tuple[dict[str, Any], Sizes]:
        if version == 1:  # the site's level and slope of each radio source were taken as known
            saved |= {name: np.pad(saved[name], (0, 6)) for name in ("state.gaussian.mean", "state.gaussian.cov")}
        saved["state.walked"] = saved["state.others"] = np.zeros_like(saved["state.step_noise"])
        saved["state.table.slot"] = np.zeros_like(saved["state.table.owner"])
        sizes = json.loads(saved["sizes"].tobytes())
        return saved, Sizes(sizes["users"], sizes["anchors"], sizes["marks"], sizes["kinds"])

    def affords_gradient(self, scene: Scene, settings: Settings) -> bool:
        if not super().affords_gradient(scene, settings):
            return False
        events = self.prepare(scene, settings)
        return len(events.used) * Index(*events.capacity.sizes[:3]).size ** 2 <= _MOST_TRAINED_WORK


METHOD = Joint()
scene, prepare, run = METHOD.scene, METHOD.prepare, METHOD.run
