"""The release's checkpoints carry on, and its devices' messages are understood."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import dslam
from tests.live.feeding import OPTIONS, fed, meeting, pieces, stroll
from tests.released.make import CUT, KEY, streams

FOLDER = Path(__file__).parent / "version_1"


def carried_on(path, parts):
    tracker = dslam.Tracker.load(path)
    for piece in parts:
        tracker.update(piece)
    return tracker.result()


@pytest.mark.parametrize(
    "path",
    sorted(set(FOLDER.parent.glob("*/*.npz")) - {FOLDER / "meeting.npz"}),
    ids=lambda p: f"{p.parent.name}-{p.stem}",
)
def test_a_checkpoint_keeps_its_past_and_goes_on_much_as_the_release_did(path):
    name = path.stem
    parts, _ = streams(path.parent)[name]
    cut, released = int(CUT * len(parts)), pl.read_csv(path.with_suffix(".csv"))
    found = carried_on(path, parts[cut:]).tracks
    assert abs(found.height - released.height) <= 2 * (name == "sensors")  # sensing may find steps otherwise by now
    both = released.sort("t").join_asof(found.sort("t"), on="t", by="user", strategy="nearest", check_sortedness=False)
    apart = np.hypot(both["x"] - both["x_right"], both["y"] - both["y_right"]).to_numpy()
    assert apart[: len(apart) // 5].max() < 0.005 and np.median(apart[-len(apart) // 5 :]) < 1


def test_matches_reach_back_to_poses_that_the_release_cloned():
    parts, _ = streams(FOLDER)["joint"]
    found = carried_on(FOLDER / "joint.npz", parts[int(CUT * len(parts)) :]).run["used"]
    assert found == dslam.Result.load(FOLDER / "result").run["used"] and found["wifi trail matches"] > 50


def test_a_checkpoint_with_an_open_association_carries_on():
    found, fresh = carried_on(FOLDER / "meeting.npz", pieces(meeting(), 1)[10:]), fed([meeting()], **OPTIONS).result()
    assert found.tracks["user", "t"].equals(fresh.tracks["user", "t"])
    np.testing.assert_allclose(found.tracks["x", "y"].to_numpy(), fresh.tracks["x", "y"].to_numpy(), atol=0.5)
    assert found.anchors["kind", "sightings"].rows() == [("gate", 2)]


@pytest.mark.parametrize("folder", [FOLDER, FOLDER.with_name("version_2")], ids=lambda folder: folder.name)
def test_a_device_uses_the_messages_of_a_released_one(folder):
    told, alone = (dslam.Device("b", KEY, "testbed") for _ in range(2))
    first, second = pieces(stroll("b", 0.0, 20, x=3.0).replace(starts=unsure_start()), 4)[:2]
    for device in told, alone:
        device.update(first, now=4.0)
    assert [told.receive(bytes.fromhex(line)) for line in (folder / "messages.txt").read_text().split()] == [True] * 2
    for device in told, alone:
        device.update(second, now=8.0)
    assert told.position()["var_x"][0] < 0.7 * alone.position()["var_x"][0]


def unsure_start():
    return {"user": ["b"], "t": [0.0], "x": [3.0], "y": [0.0], "sigma": [4.0]}
