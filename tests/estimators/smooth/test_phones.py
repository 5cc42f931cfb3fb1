"""`smooth` on phone walks: trails, corridors and the compass."""

import numpy as np
import polars as pl
import pytest

import dslam
from dslam import Params, Settings
from dslam.estimators import smooth
from dslam.events.legs import straight_legs
from tests.events.trails.building import RING, recording, visitors, walk

PARAMS = Params().replace({"motion.heading_bias": 0.1})


def error(made, method="smooth", **options):
    return dslam.score(dslam.track(made, PARAMS, method, encounters="none", **options), made).mean


def without_gyroscope(made):
    return made.replace(magnetic_field=made.magnetic_field.with_columns(revision=None))


@pytest.mark.parametrize(("trails", "gain"), [("magnetic", 0.3), ("wifi", 0.7), ("corridors", 0.8), ("all", 0.3)])
def test_each_kind_of_trail_beats_dead_reckoning(trails, gain):
    made = without_gyroscope(visitors(6))
    assert error(made, trails=trails) < gain * error(made, "dead-reckoning")


def test_trails_place_a_walk_with_no_start():
    made = visitors(4)
    assert error(made.replace(starts=made.starts.head(3))) < 0.8


def test_straight_legs_end_at_the_corners():
    walks = smooth.METHOD.scene(recording(walk("a", RING, 0.0)), Settings(trails="none")).walks
    lengths = np.abs(np.subtract(*walks.path[straight_legs(walks)]))
    np.testing.assert_allclose(np.sort(lengths), [20, 20, 40, 40], atol=1.5)


def test_a_building_without_axes_loses_little():
    random = np.random.default_rng(0)
    routes = np.cumsum(12 * np.exp(1j * random.uniform(0, 2 * np.pi, (25, 7))), 1)
    made = without_gyroscope(recording(*(walk(f"u{i}", route, 0.0, seed=i) for i, route in enumerate(routes))))
    assert error(made, trails="corridors") < error(made, trails="none") + 0.3


def test_the_compass_is_redone_despite_a_biased_magnetometer():
    made = recording(walk("a", RING, 0.0, turned=0.4, bias=5 + 5j))
    assert error(made, trails="none") < 0.25 * error(without_gyroscope(made), trails="none")


def test_the_online_compass_s_revisions_are_taken_out():
    made = recording(walk("a", RING, 0.0))
    wobble = 0.3 * (pl.col("t") / 9).sin()
    level = pl.col("east"), pl.col("north")
    field = made.magnetic_field.with_columns(
        heading=pl.col("heading") + wobble,
        revision=wobble,
        east=level[0] * wobble.cos() - level[1] * wobble.sin(),
        north=level[0] * wobble.sin() + level[1] * wobble.cos(),
    )
    revised = made.replace(steps=field, magnetic_field=field)
    assert error(revised, trails="none") == pytest.approx(error(made, trails="none"), abs=0.1)


def test_edited_steps_win_over_the_magnetic_table():
    made = recording(walk("a", RING, 0.0), walk("b", RING, 0.0))
    edited = made.replace(steps=made.steps.with_columns(pl.col("length") * (1 + 0.5 * (pl.col("user") == "b"))))
    assert smooth.METHOD.scene(edited, Settings(trails="none")).gyroscope.used.tolist() == [True, False]


def test_real_walks_in_the_museum(unpacked):
    made = dslam.convert(dslam.load(unpacked("museum/fit")))
    plain, ours = (dslam.score(dslam.track(made, method=m), made).median for m in ("dead-reckoning", "smooth"))
    assert ours < 0.6 * plain
