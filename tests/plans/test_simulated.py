"""The simulator's plan, and the test of whether a plan fits the walks."""

from collections import Counter
from functools import cache

import numpy as np
import polars as pl
import pytest
import shapely

import dslam
from dslam.cli import main
from dslam.events.walks import build_walks
from dslam.plans import Plan, load_plan
from dslam.sites.site import in_site
from dslam.tracking.job import Findings, plan_agreement

QUIET = {"bluetooth_period": 0, "aps": 0}


@cache
def scene(share):
    return dslam.simulate(3, room_share=share, **QUIET)


@cache
def plan():
    return dslam.simulate_plan(3)


def checked(plan, recording):
    """As a run checks it, and with the warning that it gives."""
    recording = in_site(recording, None, plan)
    found = plan_agreement(recording.site, build_walks(recording, Counter()))
    Findings([], found).warn()
    return found


@pytest.mark.parametrize("share", [0, 1 / 3, 0.8])
def test_people_spend_their_share_in_rooms_and_cross_no_wall(share):
    floor, truth = plan().floors[0], scene(share).truth
    offices = shapely.MultiPolygon([shapely.Polygon(wall) for wall in floor.walls.geoms])
    inside = [shapely.contains_xy(rooms, truth["x", "y"].to_numpy()).mean() for rooms in (offices, floor.rooms)]
    assert sum(inside) == pytest.approx(share, abs=0.05)
    assert min(inside) >= share / 4
    for walk in truth.partition_by("user"):
        path = shapely.LineString(walk["x", "y"].to_numpy())
        assert path.within(floor.outline)
        assert not path.intersects(floor.walls)


def test_the_command_writes_the_plan_beside_the_recording(tmp_path, caplog):
    assert main(["simulate", "-o", str(tmp_path), "--seed", "3", "--users", "2", "--walk-length", "9"]) == 0
    assert load_plan(tmp_path).drawing() == plan().drawing()
    assert dslam.load(tmp_path).starts.height == 2
    assert "plan.json" not in caplog.text
    scene(0).save(tmp_path, overwrite=True)
    assert not (tmp_path / "plan.json").exists()


@pytest.mark.parametrize("share", [0, 1 / 3])
def test_the_right_plan_passes(share, caplog):
    found = checked(plan(), scene(share))
    assert (found.walks, found.problem, caplog.text) == (23, None, "")
    assert found.wins > 0.85


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: plan().transformed(lambda xy: 1.2 * xy), "copies of them"),
        (lambda: plan().transformed(lambda xy: xy + np.array([1000, 0])), "100% of their way lies outside"),
        (lambda: Plan({4: plan().floors[0]}), "floors [0], and it has only [4]"),
    ],
)
def test_a_wrong_plan_is_noticed(wrong, message, caplog):
    recording = scene(0).replace(starts=scene(0).starts.with_columns(floor=pl.lit(0)))
    assert message in checked(wrong(), recording).problem
    assert message in caplog.text


def test_without_starts_nothing_is_claimed():
    assert checked(plan(), scene(0).replace(starts=scene(0).starts.clear())) == (0, None, None)
