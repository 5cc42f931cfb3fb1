"""Advice on sensing follows uncertainty, anchors and company, and keeps to its budget."""

from argparse import Namespace

import numpy as np
import pytest

import dslam
from dslam.live.advice import choose
from experiments import adaptive_sensing
from tests.live.feeding import OPTIONS, fed, merged, pieces, scene, stroll


def advice(*recordings, duty=0.9):
    table = fed(pieces(merged(*recordings), 2), **OPTIONS).advice(duty)
    return {row["user"]: row for row in table.iter_rows(named=True)}


def test_radios_are_for_those_who_may_meet():
    found = advice(stroll("a", 0.0, 60), stroll("b", 0.0, 60, x=3.0), stroll("alone", 0.0, 60, x=300.0))
    assert [found[user]["bluetooth"] for user in ("a", "b", "alone")] == [True, True, False]
    assert found["a"]["encounter_chance"] > 0.5 and found["alone"]["encounter_chance"] < 0.01


def test_another_floor_is_no_company():
    upstairs = dslam.Recording(floor_changes={"user": ["b"], "t": [1.0], "change": [1]})
    found = advice(stroll("a", 0.0, 60), stroll("b", 0.0, 60, x=3.0), upstairs)
    assert not found["a"]["bluetooth"] and found["a"]["encounter_chance"] == 0


def test_the_radios_go_to_the_less_certain_pair():
    sure = stroll("a", 28.0), stroll("b", 28.0, x=3.0)
    found = advice(*sure, stroll("c", 0.0, 60, x=500.0), stroll("d", 0.0, 60, x=503.0), duty=0.5)
    assert [found[user]["bluetooth"] for user in "abcd"] == [False, False, True, True]


def test_among_dense_anchors_a_sure_user_may_sample_slowly():
    anchors = dslam.Recording(anchors={"kind": ["door"] * 4, "x": [8.0, 10.0, 12.0, 14.0], "y": [3.0] * 4})
    walks = merged(stroll("among", 0.0, 10), stroll("far", 0.0, 10, x=300.0), anchors)
    table = fed([walks], method="joint", **OPTIONS).advice()
    assert table["inertial_rate"].to_list() == [25, 50]
    assert table["anchor_density"].to_list() == pytest.approx([4 / (100 * np.pi), 0])


def test_users_are_switched_off_least_first():
    worth = np.array([[0, 5, 1, 0], [5, 0, 0, 0], [1, 0, 0, 0.5], [0, 0, 0.5, 0]])
    chosen = [
        choose(worth, price, most).sum() for price, most in ((0, 4), (0.7, 4), (1.2, 4), (0, 2.5), (0, 1), (6, 4))
    ]
    assert chosen == [4, 3, 2, 2, 1, 0] and choose(worth, 1.2, 4)[:2].all()


def test_the_closed_loop_keeps_to_the_budget(monkeypatch):
    tracker = dslam.Tracker
    monkeypatch.setattr(dslam, "Tracker", lambda params, late: tracker(params, late=late, trails="all"))
    is_on, result = adaptive_sensing.advised(scene(), "testbed", 0.4)
    assert 0.15 < adaptive_sensing.on_time(scene(), is_on) < 0.4 + 0.08  # a newcomer's first ticks are not advised
    met = result.encounters.filter(source="bluetooth")
    assert met.height and all(is_on(int(t // 2), a) and is_on(int(t // 2), b) for a, t, b, _ in met.iter_rows())


def test_the_fixed_schedule_and_the_energy_model():
    assert np.mean([adaptive_sensing.in_step(0.3, 5)(tick, "a") for tick in range(850_000_000, 850_001_000)]) == 0.3
    power = Namespace(volts=4, bluetooth_on=10, bluetooth_idle=1, wifi_on=30, wifi_idle=3)
    assert adaptive_sensing.milliwatts(0.25, power) == 4 * (10 + 3)


def test_a_bad_budget_is_refused():
    with pytest.raises(dslam.InputError, match="duty must be"):
        dslam.Tracker().advice(50)
