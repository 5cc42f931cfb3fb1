"""`joint`: an online filter with one Gaussian over all users and anchors, and particles over the associations."""

import jax
from jaxtyping import PRNGKeyArray

from dslam.compilation import jit
from dslam.estimators.estimate import Estimate
from dslam.estimators.joint.events import Events
from dslam.estimators.joint.filtering import run
from dslam.estimators.joint.layout import Sizes, lay_out
from dslam.estimators.pruning import drop_one_offs
from dslam.events.arrays import bucket
from dslam.events.scene import Scene, build_scene
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.settings import Settings

__all__ = ["estimate", "prepare", "run", "scene"]

_compiled = jit(run, static_argnums=3)


def scene(recording: Recording, settings: Settings) -> Scene:
    return build_scene(recording, settings, matches=True)


def _likely_room(scene: Scene) -> int:
    """Room for the anchors that a scene is likely to hold. The cost of a tick grows with its square."""
    sightings = len(scene.sightings.t)
    return min(sightings, 20 + sightings // 6) + len(scene.known.kind)


def prepare(scene: Scene, settings: Settings, anchors: int | None = None) -> Events:
    """`anchors` is the room in the map. If `run` reports anchors as evicted, it was too little."""
    room = _likely_room(scene) if anchors is None else anchors
    return lay_out(scene, Sizes(anchors=min(bucket(room), settings.max_anchors) if room else 0))[0]


def filter_scene(scene: Scene, params: Params, key: PRNGKeyArray, settings: Settings) -> tuple[Events, Estimate]:
    """Run with as much room as the map turns out to need, up to `max_anchors`."""
    events = prepare(scene, settings)
    while True:
        found = jax.device_get(_compiled(params, events, key, Settings(particles=settings.particles)))
        room = len(events.room.anchors)
        if not found.evicted or room >= settings.max_anchors:
            return events, found
        events = prepare(scene, settings, room + int(found.evicted))


def estimate(scene: Scene, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
    return drop_one_offs(filter_scene(scene, params, key, settings)[1], scene.walks)
