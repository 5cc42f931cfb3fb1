"""Plans as people draw them: turned, in feet, with no floor 0, with a way out."""

import json
from functools import cache

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.cli import main
from dslam.sites.site import in_site, resolve_site
from dslam.tracking.job import with_steps
from tests.live.feeding import fed, pieces
from tests.sites import building

SCENE = {"area": 1500, "users": 12, "walk_length": 50, "anchors": 0, "aps": 0, "bluetooth_period": 0, "join_window": 5}
FEW = {"user_particles": 256}


@cache
def north_up():
    walks, plan = dslam.simulate(1, **SCENE), dslam.simulate_plan(1, **SCENE)
    return walks, plan, dslam.score(dslam.track(walks, plan=plan, **FEW), walks).median


def drawn(bearing, scale):
    """The walks' starts and labels, and the plan, as they are on such a drawing. The steps stay."""
    walks, plan, _ = north_up()
    cos, sin = np.cos(np.radians(bearing)) / scale, np.sin(np.radians(bearing)) / scale
    move = {"x": cos * pl.col("x") - sin * pl.col("y"), "y": sin * pl.col("x") + cos * pl.col("y")}
    walks = walks.replace(starts=walks.starts.with_columns(**move), truth=walks.truth.with_columns(**move))
    return walks, plan.transformed(lambda xy: xy @ np.array([[cos, sin], [-sin, cos]]))


def test_the_bearing_is_clockwise_from_north_to_the_plans_y():
    """With east at the top of the drawing, a walk to the north goes to its left."""
    steps = {"user": "a", "t": np.arange(1, 21) / 2, "length": np.full(20, 0.7), "heading": np.pi / 2}
    walk = dslam.Recording(starts={"user": ["a"], "t": [0.0], "x": [0.0], "y": [0.0], "floor": [7]}, steps=steps)
    end = dslam.track(
        walk, plan=dslam.load_plan(dslam.plans.Plan({0: north_up()[1].floor(0)}), bearing=90), **FEW
    ).tracks[-1]
    assert (end["x"][0], end["y"][0]) == pytest.approx((-14, 0), abs=1)


def test_told_how_a_plan_is_drawn_every_entry_point_answers_in_its_frame(tmp_path):
    walks, plan = drawn(30, 0.3048)
    walks.save(tmp_path / "walks"), plan.save(tmp_path)
    flags = ["--plan", str(tmp_path / "plan.json"), "--plan-bearing", "30", "--plan-scale", "0.3048"]
    assert main(["map", str(tmp_path / "walks"), "-o", str(tmp_path / "site"), *flags]) == 0
    site = dslam.Site.load(tmp_path / "site")
    assert (site.plan.bearing, site.plan.scale) == (30, 0.3048)
    results = dslam.track(walks, site=site, **FEW), fed(pieces(walks, 10), site=site, **FEW).result()
    for score in (dslam.score(result, walks) for result in results):
        assert 0.3048 * score.median < 1.3 * north_up()[2] and score.coverage95 > 0.88
    assert 0.3048 * dslam.sweep(walks, seeds=1, site=site, **FEW).runs["median"][0] < 1.3 * north_up()[2]


@pytest.mark.parametrize(
    ("bearing", "scale", "flag"), [(30, 1, "bearing"), (180, 1, "bearing"), (0, 0.3048, "scale 0.3048")]
)
def test_not_told_it_is_found_from_the_walks(bearing, scale, flag, caplog):
    walks, plan = drawn(bearing, scale)
    score = dslam.score(dslam.track(walks, plan=plan, **FEW), walks)
    assert scale * score.median < 1.5 * north_up()[2] and score.coverage95 > 0.88
    assert f"--plan-{flag}" in caplog.text


def test_a_plan_that_is_right_is_left_alone(caplog):
    walks, plan, _ = north_up()
    dslam.track(walks, plan=plan, **FEW)
    assert "plan" not in caplog.text


def feature(kind, geometry, coordinates, **more):
    return {
        "type": "Feature",
        "properties": {"kind": kind} | more,
        "geometry": {"type": geometry, "coordinates": coordinates},
    }


def hall(folder, *more, floor="0"):
    outline = feature("outline", "Polygon", [[[0, -5], [30, -5], [30, 5], [0, 5], [0, -5]]], floor=floor)
    (path := folder / "plan.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [outline, *more]})
    )
    return path


def westwards(floor=0, **tables):
    steps = {"user": "a", "t": np.arange(1, 51) / 2, "length": np.full(50, 0.7), "heading": np.pi}
    return dslam.Recording(
        starts={"user": ["a"], "t": [0.0], "x": [10.0], "y": [0.0], "floor": [floor]}, steps=steps, **tables
    )


def test_a_walk_leaves_by_a_drawn_entrance(tmp_path):
    end = dslam.track(westwards(), "testbed", plan=hall(tmp_path, feature("door", "Point", [0, 0])), **FEW).tracks[-1]
    assert (end["x"][0], end["y"][0]) == pytest.approx((-25, 0), abs=2)


@pytest.mark.parametrize(("start", "change", "floor"), [(-1, 1, 1), (-1, 2, 2), (2, -2, -1), (1, 1, 2)])
def test_floors_are_counted_past_a_missing_zero(start, change, floor, tmp_path):
    walk = westwards(start, floor_changes={"user": ["a"], "t": [3.0], "change": [change]}).between(0, 6)
    assert dslam.track(walk, "testbed", plan=hall(tmp_path, floor="-1;1;2"), **FEW).tracks["floor"][-1] == floor


def test_a_floor_that_the_plan_lacks_is_named(tmp_path, caplog):
    walk = westwards(1, floor_changes={"user": ["a"], "t": [3.0], "change": [1]}).between(0, 6)
    dslam.track(walk, "testbed", plan=hall(tmp_path, floor="1;3"), **FEW)
    assert "floors that the plan lacks (2)" in caplog.text


def test_a_site_keeps_its_scale_under_another_plan_and_degrees_take_none():
    walks, plan = drawn(0, 0.3048)
    site = dslam.Site(plan=dslam.load_plan(plan, bearing=30, scale=0.3048))
    again = resolve_site(site, dslam.load_plan(plan, bearing=0)).plan
    assert (again.bearing, again.scale, again.bounds) == (0, 0.3048, site.plan.bounds)
    assert resolve_site(site, plan).plan.bearing == 30
    with pytest.raises(dslam.InputError, match="mapped at the scale 1"):
        resolve_site(building.site(), site.plan)
    with pytest.raises(dslam.InputError, match="longitude and latitude"):
        dslam.track(walks.replace(origin=(49.0, 11.0)), site=site)
    assert with_steps(in_site(walks, None, dslam.load_plan(plan, scale=1))).site.scale == 1
