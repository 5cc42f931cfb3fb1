"""What the tests of the tracker share. All use `trails="all"` with `joint`, and so one compilation."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import dslam

OPTIONS = {"params": "testbed", "trails": "all"}


@cache
def scene():
    options = {"area": 300, "walk_length": 45, "anchors": 6, "known_anchors": 2, "join_window": 12, "still": 0.2}
    return dslam.simulate(3, users=5, unknown_starts=1, range_period=3, **options)


def pieces(recording, seconds):
    """Those that hold rows."""
    t = np.concatenate([table["t"] for table in recording.tables().values() if "t" in table.columns])
    return [recording.between(k * seconds, (k + 1) * seconds) for k in np.unique(t // seconds)]


def fed(parts, checkpoint=None, **options):
    """A tracker that has had these pieces, with a restart from the checkpoint halfway."""
    tracker = dslam.Tracker(**options)
    for i, piece in enumerate(parts):
        tracker.update(piece)
        if checkpoint and i == len(parts) // 2:
            tracker.save(checkpoint)
            tracker = dslam.Tracker.load(checkpoint)
    return tracker


def assert_same(found, expected, metres=0.001):
    for name, exact in ("tracks", ("user", "t", "floor")), ("anchors", ("kind", "floor", "sightings")):
        a, b = getattr(found, name), getattr(expected, name)
        assert a.select(exact).rows() == b.select(exact).rows()
        np.testing.assert_allclose(a["x", "y"].to_numpy(), b["x", "y"].to_numpy(), rtol=0, atol=metres)
        np.testing.assert_allclose(a["var_x", "var_y"].to_numpy(), b["var_x", "var_y"].to_numpy(), rtol=0.01, atol=1e-3)
    assert found.encounters.equals(expected.encounters)


def stroll(user, start, steps=4, x=0.0):
    """A start, and metre steps to the east every half second."""
    t = start + 0.5 * np.arange(1, steps + 1)
    walk = pl.DataFrame({"user": user, "t": t, "length": 1.0, "heading": 0.0})
    return dslam.Recording(starts={"user": [user], "t": [start], "x": [x], "y": [0.0]}, steps=walk)


def merged(*recordings):
    names = {name for recording in recordings for name in recording.tables()}
    return dslam.Recording(
        **{name: pl.concat([getattr(r, name) for r in recordings], how="diagonal") for name in names}
    )


def meeting():
    heard = {"user": ["a"] * 4, "t": [1.0, 5.0, 9.0, 13.0], "peer": ["b"] * 4, "rssi": [-70.0] * 4}
    seen = {"user": ["b", "a"], "t": [2.0, 3.5], "kind": ["gate"] * 2}
    return merged(stroll("a", 0.0, 32), stroll("b", 0.0, 32, x=3.0), dslam.Recording(bluetooth=heard, sightings=seen))


def about(run):
    """Equal to a `run` that differs only in how its log evidence was rounded, and has no hash of a whole input."""
    return {key: run[key] for key in run.keys() - {"input"}} | {
        "log_evidence": pytest.approx(run["log_evidence"], rel=0.02, abs=0.01)
    }
