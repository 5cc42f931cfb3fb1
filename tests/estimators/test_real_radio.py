"""Radio that is not as the parameters say, and users whose start or clock is wrong."""

import numpy as np
import polars as pl
import pytest

import dslam
from fitting.crowds import crowd
from tests.live.feeding import fed, pieces

SCENE = {"users": 4, "area": 300, "walk_length": 120, "anchors": 0, "join_window": 5, "aps": 0}
OURS = pl.col("user") == "u001"


@pytest.fixture(scope="module")
def walks():
    return dslam.simulate(1, **SCENE)


@pytest.mark.parametrize("method", ["joint", "smooth"])
def test_a_site_that_is_12_db_louder_is_learned_while_tracking(walks, method):
    loud, exact = (
        walks.replace(bluetooth=walks.bluetooth.with_columns(pl.col("rssi") + 12)),
        dslam.Params.load("testbed"),
    )
    wary = dslam.score(
        dslam.track(loud, exact.replace({"bluetooth.site_level": 10}), method, bluetooth_cutoff=-78), loud
    )
    assert wary.mean < 1.15 * dslam.score(dslam.track(walks, exact, method), walks).mean
    assert wary.coverage95 > 0.85


def test_sound_walks_raise_no_doubt(walks):
    assert "contradictions" not in dslam.track(walks).run


def test_a_wrong_start_is_reported_and_given_up(walks, caplog):
    result = dslam.track(walks.replace(starts=walks.starts.with_columns(pl.col("x") + 30 * OURS)))
    assert [(each["user"], each["doubted"]) for each in result.run["contradictions"]] == [("u001", "start")]
    assert "u001" in caplog.text
    score = dslam.score(result, walks.of_users("u001"))
    assert score.median < 4 and score.coverage95 > 0.8


@pytest.mark.parametrize("seconds", [4, -30])
def test_a_wrong_clock_is_reported_and_its_encounters_left_out(walks, seconds):
    late = {
        name: t.with_columns(pl.col("t") + seconds * OURS) for name, t in walks.tables().items() if "t" in t.columns
    }
    result = dslam.track(walks.replace(**late))
    (found,) = result.run["contradictions"]
    assert (found["user"], found["doubted"], "ahead" in found["cause"]) == ("u001", "clock", seconds > 0)
    assert "u001" not in {*result.encounters["user"], *result.encounters["peer"]}


@pytest.mark.parametrize(("method", "ratio"), [("joint", 0.9), ("smooth", 0.8), ("locate", 0.95)])
def test_real_bluetooth_helps_with_no_flags(unpacked, tmp_path, method, ratio):
    (tmp_path / "crowds").symlink_to(unpacked("crowds/epfl"))
    office = crowd(tmp_path, "office", 0)
    reckoned, found = (dslam.score(dslam.track(office, method=m), office) for m in ("dead-reckoning", method))
    assert found.mean < ratio * reckoned.mean and found.coverage95 > 0.88


@pytest.mark.parametrize("jitter", [0.0, 0.2])
@pytest.mark.parametrize("method", ["joint", "smooth", "locate", "live"])
def test_a_phone_whose_range_is_stuck_does_not_drag_a_walker(method, jitter):
    """Anna walks 84 m east. From her 50th metre on, a phone 7 m behind her reports that she is 4 m away."""
    t, heard = np.arange(1, 121) / 2, np.arange(36.25, 60)
    ranges = {"user": "odd", "t": heard, "peer": "anna", "distance": np.random.default_rng(0).normal(4, jitter, 24)}
    walks = dslam.Recording(
        starts={"user": ["anna", "odd"], "t": [0.0, 35.0], "x": [0.0, 43.0], "y": [0.0, 0.0]},
        steps=pl.DataFrame({"user": ["anna"] * 120 + ["odd"], "t": [*t, 35.5], "length": 0.7, "heading": 0.0}),
        ranges=pl.DataFrame(ranges),
    )
    result = fed(pieces(walks, 5)).result() if method == "live" else dslam.track(walks, method=method)
    end = result.tracks.filter(user="anna").row(-1, named=True)
    assert abs(end["x"] - 84) < min(8, 2.45 * end["var_x"] ** 0.5)


@pytest.mark.parametrize("method", ["joint", "smooth", "locate"])
def test_among_sharp_fixes_the_ellipses_of_phones_are_sharp_and_honest(method):
    walks = dslam.simulate(0, users=3, area=300, walk_length=80, anchors=0, aps=0, bluetooth_period=0)
    fixes = walks.truth.sort("user", "t").gather_every(4).with_columns(sigma=0.1)
    noise = np.random.default_rng(0).normal(0, 0.1, (2, fixes.height))
    result = dslam.track(
        walks.replace(fixes=fixes.with_columns(x=fixes["x"] + noise[0], y=fixes["y"] + noise[1])), "phones", method
    )
    assert ((result.tracks["var_x"] + result.tracks["var_y"]) / 2).sqrt().median() < 0.4
    assert dslam.score(result, walks).coverage95 > 0.88


def test_the_papers_filter_doubts_nobody(walks):
    moved = walks.replace(starts=walks.starts.with_columns(pl.col("x") + 30 * OURS))
    assert "contradictions" not in dslam.track(moved, method="dynamicslam").run
