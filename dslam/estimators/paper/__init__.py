"""The paper's filter: FastSLAM 2.0 with a cloud of particles for each user. See docs/how-it-works/paper.md."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from dslam.errors import InputError
from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.estimators.filter import Filter, Marginals
from dslam.estimators.layout import Events, Sizes
from dslam.estimators.paper import atlas, filtering, layout, people, printed
from dslam.estimators.paper.cloud import Cloud
from dslam.estimators.paper.filtering import PaperState, Rules
from dslam.estimators.trees import put
from dslam.events.landmarks import KnownAnchors
from dslam.events.scene import Uses
from dslam.model.motion import Walker
from dslam.model.params import Params
from dslam.settings import Settings


class Paper(Filter):
    maps = True
    reads = ("particles", "sampling", "max_iterations", "estimate", "bluetooth_model", "wifi_model", "literal")

    init = staticmethod(filtering.init)
    step = staticmethod(filtering.step)
    lay_out = staticmethod(layout.lay_out)

    def __init__(self, name: str, uses: tuple[str, ...]) -> None:
        self.name = name
        self.uses = uses

    @staticmethod
    def run(params: Params, events: Events, key: PRNGKeyArray, settings: Settings) -> Estimate:
        """One function for both of the paper's methods, which differ only in their scenes and so share a program."""
        return Filter.run(Paper("", ()), params, events, key, settings)

    def wants(self) -> Uses:
        return Uses(self.uses, paper_wifi=True)

    def fewest_anchors(self, known: KnownAnchors, sizes: Sizes) -> int:
        return len(known.kind) + bool(sizes.people)

    def precompute(self, params: Params, events: Events, key: PRNGKeyArray, settings: Settings) -> tuple[Any, Rules]:
        rounds = events.evidence._replace(groups=people.ranges(params, events.evidence.groups, settings))
        return rounds, Rules(jax.random.bits(key, dtype=jnp.uint32), events.fixed, settings)

    def anchors(self, state: PaperState, known: KnownAnchors) -> AnchorMap:
        return state.maps.as_map() if isinstance(state.maps, atlas.Atlas) else printed.as_map(state.maps, known)

    def prunes(self, settings: Settings) -> bool:
        return not settings.literal

    def check_live(self, settings: Settings) -> None:
        if settings.literal:
            raise InputError("literal keeps a map for every user who ever came, so it cannot run live")

    def walkers(self, params: Params, state: PaperState, marginals: Marginals) -> Walker:
        return Walker(state.crowd.mean[:, :2], state.crowd.mean, state.crowd.cov)

    def readmit(self, params: Params, state: PaperState, slot: Array, walker: Walker) -> PaperState:
        _, mean, cov = walker
        own = Cloud(mean[:, None], -jnp.log(state.crowd.log_weights.shape[1]), cov, mean, cov)
        return state._replace(crowd=put(state.crowd, slot, own))

    def upgrade(self, saved: dict[str, Any], version: int) -> tuple[dict[str, Any], Sizes]:
        anchors, kinds = saved["state.maps.kinds"].shape
        return saved | {"ticks": saved["rounds"]}, Sizes(len(saved["state.crowd.mean"]), anchors, kinds=kinds)


run = Paper.run
