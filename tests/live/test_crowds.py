"""A public tracker of raw samples: phones take turns, and positions do not wait for them."""

import numpy as np
import polars as pl
import pytest

from dslam.sensing import stream
from tests.live.feeding import assert_same, fed, pieces
from tests.server.serving import phones


def test_turns_change_no_step_and_the_present_runs_ahead_of_them(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_AT_A_TIME", 1)
    recording, options = phones(*"abcdef", seconds=30), {"method": "dead-reckoning", "public": True}
    parts = pieces(recording, 1)
    whole = fed([recording], **options).result()
    assert_same(fed(parts, tmp_path / "checkpoint", **options).result(), whole)

    tracker = fed(parts[:26], **options)
    assert tracker._pipeline.intake.sensors.turn == 6
    for user, t, x, y in tracker.positions()["user", "t", "x", "y"].rows():
        track = whole.tracks.filter(user=user)
        assert t > parts[25].accelerometer.select(pl.max("t")).item() - 1
        assert [x, y] == pytest.approx([np.interp(t, track["t"], track[axis]) for axis in "xy"], abs=0.7)
