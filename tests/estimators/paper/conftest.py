"""Small scenes of one shape, so that the tests share a few unoptimised compilations."""

from types import SimpleNamespace

import jax
import numpy as np
import polars as pl
import pytest

import dslam
from dslam.compilation import compiler_options
from dslam.estimators import dynamicslam, paper
from dslam.estimators.layout import Sizes
from dslam.tracking.tables import chapter_of, map_table, track_table

SIZES = Sizes(rows=1024, ticks=64, users=6, sightings=4, anchors=32, people=6)


def quickly_compiled(function, **options):
    return jax.jit(function, compiler_options=compiler_options() | {"xla_backend_optimization_level": 0}, **options)


def events_of(recording, settings):
    def sized(needed):
        sizes = Sizes(*map(max, needed.bucketed(), SIZES))
        assert all(getattr(sizes, name) == getattr(SIZES, name) for name in ("rows", "ticks", "users", "sightings"))
        return sizes._replace(anchors=min(sizes.anchors, settings.max_anchors), people=sizes.people * settings.literal)

    scene = dynamicslam.scene(recording, settings)
    return scene, dynamicslam.METHOD.lay_out(scene, settings, sized, None, 0)._replace(known=scene.known.padded(1))


def recording_of(walks, **tables):
    """`walks` gives each user's (start time, start or None, [step as x + iy, ...]). A step takes 2 s, one tick."""
    starts = [(user, t, at.real, at.imag) for user, (t, at, _) in walks.items() if at is not None]
    steps = [
        (user, t + 2.0 * (i + 1), abs(step), float(np.angle(step)))
        for user, (t, _, steps) in walks.items()
        for i, step in enumerate(steps)
    ]
    tables = {
        name: pl.DataFrame(rows, list(dslam.schema.TABLES[name].dtypes)[: len(rows[0])], orient="row", strict=False)
        for name, rows in ({"starts": starts, "steps": steps} | tables).items()
    }
    return dslam.Recording(**tables)


@pytest.fixture(scope="session")
def kit():
    run = quickly_compiled(paper.run, static_argnums=3)

    def track(recording, params=None, seed=0, **options):
        settings = dslam.Settings(**options)
        scene, events = events_of(recording, settings)
        params = dslam.Params().replace(params or {})
        found = jax.device_get(run(params, events, jax.random.key(seed), dynamicslam.METHOD.static(settings)))
        anchors = map_table(found.anchors, scene.kinds, scene.walks.centre)
        tracks = track_table(chapter_of(scene, found).rows, scene.walks)
        return dslam.Result(tracks=tracks, anchors=anchors, run={"evicted": found.evicted})

    return SimpleNamespace(track=track, recording=recording_of, events=events_of, jit=quickly_compiled)


@pytest.fixture(scope="session")
def crowd():
    """Every kind of input at once."""
    options = {"users": 5, "area": 300, "walk_length": 60, "anchors": 8, "join_window": 20, "range_period": 7}
    recording = dslam.simulate(1, **options, known_anchors=1)
    signature = pl.when(pl.col("kind") == "door").then(pl.format("{} 2", pl.col("t") % 1))
    return recording.replace(sightings=recording.sightings.with_columns(signature=signature))
