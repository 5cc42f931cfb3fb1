"""Visitors in a site. A tracker's tick is one program, so most cases go through it."""

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.cli import main
from dslam.learning.space import values_of
from tests.sites.building import CROWD, SCENE, VISITORS, people, site, visitors

FEW = {"user_particles": 256}


def live(recording, **options):
    tracker = dslam.Tracker("testbed", site=site(), **FEW, **options)
    tracker.update(recording)
    return tracker.result()


def errors(result, recording):
    """Each user's last error, and the standard deviation that is claimed for it."""
    found, true = (table.sort("t").group_by("user").last().sort("user") for table in (result.tracks, recording.truth))
    return np.hypot(found["x"] - true["x"], found["y"] - true["y"]).to_numpy(), np.sqrt(found["var_x"].to_numpy())


def test_visitors_are_found_from_nothing_on_their_floor():
    result = live(visitors())
    error, sigma = errors(result, visitors())
    assert result.run["method"] == "locate"
    assert (error < 4).all()
    assert (sigma < 5).all()
    later = result.tracks.filter(pl.col("t") > pl.col("t").min().over("user") + 10)
    assert set(later["floor"]) == {2}


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_start_is_given_up(seed):
    recording = people(2).of_users(VISITORS)
    recording = recording.replace(starts=recording.starts.with_columns(x=pl.col("x") + 60, floor=0))
    result = live(recording, seed=seed)
    error, sigma = errors(result, recording)
    assert (error < 2.45 * sigma).all() and (sigma < 5).all()
    assert set(result.tracks.group_by("user").last()["floor"]) == {2}


def test_somebody_on_a_floor_that_the_site_lacks_stays_there_although_its_signals_leak():
    above = people(2).of_users(VISITORS)
    assert set(live(above.replace(starts=above.starts.with_columns(floor=3))).tracks["floor"]) == {3}


def test_somebody_in_another_building_stays_unplaced():
    recording = visitors().replace(wifi=visitors().wifi.with_columns(pl.col("ap") + "-elsewhere"))
    result = live(recording, encounters="none")
    assert (errors(result, recording)[1] > 90).all()
    assert set(result.tracks["placed"]) == {0}


def pair(sigmas):
    """Two who walk side by side, 1 m apart, and hear each other all the time."""
    t, tables = np.arange(1, 60) / 2, {"starts": [], "steps": [], "ranges": []}
    for i, (user, peer) in enumerate(("ab", "ba")):
        tables["starts"].append({"user": user, "t": [0.0], "x": 0.0, "y": float(i), "sigma": sigmas[i]})
        tables["steps"].append({"user": user, "t": t, "length": 0.1, "heading": i * np.cos(t) * np.pi})
        tables["ranges"].append({"user": user, "t": t, "peer": peer, "distance": 1 + 0.3 * np.cos(5 * t + i)})
    return dslam.Recording(**{name: pl.concat(map(pl.DataFrame, parts)) for name, parts in tables.items()})


def test_a_peer_places_somebody_but_two_do_not_grow_sure_of_each_other():
    helped, alike = (
        live(pair(sigmas)).tracks.group_by("user").last().sort("user") for sigmas in ((0.1, 5.0), (5.0, 5.0))
    )
    assert helped["var_x"][1] + helped["var_y"][1] < 5
    assert (alike["var_x"] + alike["var_y"] > 0.7 * 25).all()  # two starts of 5 m are worth no more than 25 m² in all


def test_a_checkpoint_holds_the_site_and_the_particles(tmp_path):
    recording, tracker = visitors(), dslam.Tracker("testbed", site=site(), **FEW)
    middle = recording.steps["t"].median()
    assert set(tracker.update(recording.between(-np.inf, middle))["floor"]) == {2}
    tracker.save(tmp_path / "checkpoint.npz")
    tracker = dslam.Tracker.load(tmp_path / "checkpoint.npz")
    tracker.update(recording.between(middle, np.inf))
    assert tracker.result().tracks.equals(live(recording).tracks)


def test_the_commands_map_a_crowd_and_locate_a_visitor(tmp_path):
    crowd, visitor = people(2).of_users(CROWD), visitors().of_users(VISITORS[0])
    crowd.save(tmp_path / "crowd"), visitor.save(tmp_path / "visitor")
    dslam.simulate_plan(3, **SCENE).save(tmp_path)
    crowd, given, folder, out = (str(tmp_path / name) for name in ("crowd", "visitor", "site", "out"))
    assert main(["map", crowd, "-o", folder, "--plan", str(tmp_path / "plan.json")]) == 0
    assert main(["track", given, "-o", out, "--site", folder]) == 0
    result = dslam.Result.load(out)
    assert errors(result, visitor)[0] < 4
    assert set(result.tracks["floor"]) == {2}
    assert result.run["plan"]["problem"] is None


def test_readings_at_an_unknown_level_do_not_push_a_room_of_people_apart():
    radio = {key: value for key, value in values_of(dslam.Params.load("phones")).items() if key.startswith("bluetooth")}
    room = {"users": 10, "area": 100, "anchors": 0, "aps": 0, "walk_length": 60, "join_window": 5}
    crowd = dslam.simulate(0, radio | {"bluetooth.site_level": 1e-3, "bluetooth.offset_noise": 2}, **room)
    alone, met = (dslam.track(crowd, "phones", "locate", encounters=used, **FEW) for used in ("none", "all"))
    assert dslam.score(met, crowd).mean < dslam.score(alone, crowd).mean
