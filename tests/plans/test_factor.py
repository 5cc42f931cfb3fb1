"""The rasters against shapely's exact geometry, and what the factor charges."""

from functools import cache

import jax
import numpy as np
import pytest
import shapely

from dslam import Params
from dslam.model.plan import PlanFactor, distances, log_prior
from dslam.plans import Plan, load_plan
from dslam.plans.floor import assemble

PARAMS = Params().replace({"plan.brushing": 1e-9, "plan.entry": 4.0, "plan.wall": 9.0, "plan.softness": 0.2}).plan
MOVES = 2000


@cache
def plan():
    """A hall along the south, two shops and an office with a door along the north, and a slanting screen."""
    shapes = [
        ("outline", shapely.box(0, 0, 30, 20)),
        *(("room", shapely.box(x, 10, x + 10, 20)) for x in (0, 10, 20)),
        ("door", shapely.LineString([(24.5, 10), (25.5, 10)])),
        ("wall", shapely.LineString([(14, 2), (19, 5.3)])),
        ("obstacle", shapely.Point(27, 4).buffer(1)),
    ]
    return Plan({2: assemble(shapes)})


def costs(start, end, floor=2):
    padded = (np.resize(points, (MOVES, 2)).astype(float) for points in (start, end))
    return -np.asarray(jax.jit(PlanFactor.log_likelihood)(PARAMS, (plan().grid(), floor), tuple(padded)))[: len(start)]


def cost(*corners, floor=2):
    points = shapely.get_coordinates(shapely.LineString(corners).segmentize(0.7))
    return costs(points[:-1], points[1:], floor).sum()


def test_distances_are_those_of_the_geometry():
    xy = np.random.default_rng(0).uniform((-8, -8), (38, 28), (MOVES, 2))
    found = jax.jit(distances)(plan().grid(centre=(100, -50)), 2, xy - (100, -50))
    ground = shapely.box(0, 0, 30, 20) - shapely.Point(27, 4).buffer(1)
    for field, area in ((found.outside, ground), (found.room, ground - shapely.box(0, 10, 20, 20))):
        exact = shapely.distance(shapely.points(xy), area.boundary) * np.where(shapely.contains_xy(area, xy), -1, 1)
        np.testing.assert_allclose(field, exact.clip(-5.08, 5.08), atol=0.13)
    exact = shapely.distance(shapely.points(xy), plan().floors[2].walls)
    np.testing.assert_allclose(found.wall, exact.clip(max=5.08), atol=0.13)


def test_a_shop_is_paid_for_once_and_left_for_nothing():
    assert cost((5, 5), (5, 15)) == pytest.approx(4, abs=0.06)
    assert cost((5, 5), (5, 15), (3, 17), (7, 17), (5, 15), (5, 5)) == pytest.approx(4, abs=0.06)
    assert log_prior(PARAMS, plan().grid(), 2, np.array([[5.0, 5], [5, 15]])) == pytest.approx([0, -4], abs=0.06)


def test_no_fit_can_shut_a_shop():
    params = Params().replace({"plan.entry": 200}).plan
    assert np.exp(log_prior(params, plan().grid(), 2, np.array([[5.0, 5], [5, 15]]))) == pytest.approx([1, 1e-3], 0.01)


def test_walls_stop_and_doors_let_through():
    assert cost((25, 7), (25, 15)) < 0.01
    assert cost((22, 7), (22, 15)) >= 9
    assert cost((5, 15), (15, 15)) >= 9
    assert cost((5, 5), (5, -4)) > 9 + 3
    assert cost((5, 15), (15, 15), floor=1) == pytest.approx(0, abs=1e-6)
    assert costs([(22, 10)], [(22, 10)]) == 0


def test_no_move_slips_through_a_wall_and_none_is_stopped_far_from_one():
    rng = np.random.default_rng(1)
    start = rng.uniform((13, 2), (20, 6), (MOVES, 2))
    end = start + rng.normal(0, 0.6, start.shape).clip(-1.5, 1.5)
    moves = shapely.linestrings(np.stack([start, end], 1))
    gap, stopped = shapely.distance(moves, plan().floors[2].walls), costs(start, end) >= 9
    assert (gap == 0).sum() > 100
    assert stopped[gap == 0].all()
    assert not stopped[gap > shapely.length(moves) / 4 + 0.2].any()


def test_gradients_agree_with_finite_differences():
    start = np.random.default_rng(2).uniform((-2, -2), (32, 22), (MOVES, 2))
    mean = jax.jit(jax.value_and_grad(lambda p: p.log_likelihood((plan().grid(), 2), (start, start + 0.5)).mean()))
    params = Params()
    for name, gradient in vars(mean(params.plan)[1]).items():
        up, down = (params.replace({f"plan.{name}": getattr(params.plan, name) + h}).plan for h in (0.01, -0.01))
        assert float(gradient) == pytest.approx(float(mean(up)[0] - mean(down)[0]) / 0.02, rel=0.02, abs=1e-4)
        assert gradient != 0


def test_a_sliver_of_wall_that_saving_rounds_to_a_point_does_no_harm(tmp_path):
    walls = shapely.LineString([(0, 0), (5, 0)]), shapely.LineString([(2, 2), (2.0001, 2)])
    Plan({0: assemble(("wall", wall) for wall in walls)}).save(tmp_path / "plan")
    assert load_plan(tmp_path / "plan").grid((0, 0)).cells.any()
