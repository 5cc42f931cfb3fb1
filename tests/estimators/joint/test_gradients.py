import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dslam
from dslam import Params, Settings
from dslam.compilation import jit
from dslam.estimators import joint
from dslam.estimators.layout import Sizes
from dslam.model import plane

SETTINGS = Settings(particles=4)


def loss(params, events):
    found = joint.run(params, events, jax.random.key(0), SETTINGS)
    return (plane.norm(found.position) + jnp.log(plane.determinant(found.cov))).mean()


def events_of(recording, **sizes):
    def sized(needed):
        return Sizes(*map(max, needed.bucketed(), Sizes(**sizes)))._replace(anchors=sizes["anchors"])

    return joint.METHOD.lay_out(joint.scene(recording, SETTINGS), SETTINGS, sized, None, joint.METHOD.closing_ticks)


def tiny():
    return dslam.simulate(0, users=3, area=120, walk_length=25, anchors=4, join_window=4, range_period=4)


def test_gradients_match_finite_differences_in_float64():
    with jax.enable_x64():
        params, events = Params().replace({"anchors.p0": 0.02}), events_of(tiny(), anchors=12)
        both = jit(jax.value_and_grad(loss))
        slopes = {entry.name: entry.value for entry in both(params, events)[1].entries()}
        values = {entry.name: entry.value for entry in params.entries()}
        names = ["motion.stride_scale", "motion.heading_noise", "motion.heading_bias", "anchors.noise", "anchors.p0"]
        for name in [*names, "bluetooth.level", "bluetooth.slope", "bluetooth.noise", "ranges.noise"]:
            up, down = (both(params.replace({name: values[name] * (1 + h)}), events)[0] for h in (1e-6, -1e-6))
            slope = float((slopes[name] * values[name]).sum())
            assert abs(slope) > 1e-6, name
            assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-3), name


def test_gradients_are_finite_at_zero_range_with_an_empty_map_and_on_padding():
    scene = tiny()
    one_spot = scene.replace(
        starts=scene.starts.with_columns(x=0.0, y=0.0),
        steps=scene.steps.with_columns(length=0.0),
        ranges=scene.ranges.with_columns(distance=0.0),
        sightings=scene.sightings.clear(),
    )
    sizes = {"rows": 256, "ticks": 32, "users": 4, "readings": 24, "sightings": 4, "anchors": 12}
    gradient = jit(jax.grad(loss))
    for recording in scene, one_spot:
        slopes = gradient(Params(), events_of(recording, **sizes, clones=2, new_clones=1, matches=1))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
        assert slopes.motion.start_noise.dtype == np.float32
        assert slopes.motion.start_noise != 0
