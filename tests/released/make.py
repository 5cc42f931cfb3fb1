"""Write the files of a release, which every later one must open.

Run `python -m tests.released.make FOLDER` once, with that release imported and a new folder.
All data is made up. `version_1` is from 5fba164: its `by_hand` is written by hand, and its `meeting.npz` has had ten
pieces of `meeting()`. `version_2` is from 5d6c558: its `server_with_odd_ids` was sent the walks that its test names.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import polars as pl

import dslam
from dslam.shipped import models_folder
from tests.live.feeding import OPTIONS, fed, pieces, stroll
from tests.sensing.synthetic import walk
from tests.server import serving

KEY = b"made up for the tests"
SWEEP = {"vary": {"motion.stride_scale": [0.9, 1.1]}, "seeds": 2, "method": "dead-reckoning"}
SCENE = {"users": 5, "area": 300, "walk_length": 45, "anchors": 6, "known_anchors": 2, "join_window": 12, "still": 0.2}
CUT = 0.6
"""The share of the pieces that a tracker has had when it is saved."""


def streams(folder):
    """For each checkpoint, the pieces of its recording and the tracker's options."""
    crowd = pieces(dslam.load(folder / "recording"), 1)
    return {
        "joint": (crowd, OPTIONS | {"seed": 5}),
        "dynamicslam": (crowd, OPTIONS | {"seed": 5, "method": "dynamicslam"}),
        "locate": (crowd, {"params": "testbed", "seed": 5, "site": folder / "site", "user_particles": 128}),
        "sensors": (pieces(walk(16, heading=lambda t: 0.1 * t), 1), {"method": "dead-reckoning"}),
    }


def messages(user):
    """What a device says of a short walk."""
    walker = stroll(user, 0.0, 8).replace(bluetooth={"user": [user], "t": [1.0], "peer": ["b"], "rssi": [-60.0]})
    return dslam.Device(user, KEY, "testbed").update(walker, now=4.0)


def _rounded(table):
    return table.with_columns(pl.col(pl.Float64).round(3))


def _parameters(path):
    """The set for phones, with an odometry of its own: the shipped weights, turned back to front."""
    dslam.Params.load("phones").save(path)
    odometry = json.loads((models_folder() / "sensing/odometry.json").read_text())["values"]
    weights = odometry["weights"]
    content = json.loads(path.read_text()) | {
        "odometry": odometry | {"weights": weights[8:16] + weights[:8] + weights[16:]}
    }
    path.write_text(json.dumps(content, indent=1))
    dslam.Params.load(path).save(path, overwrite=True)


def _server(folder):
    with serving.Server(folder, *serving.QUICK) as server:
        for first in 0, 10, 20:
            for x, user in enumerate(["007", "anna"]):
                server.push(serving.walk(user, first, 10, x))
        serving.eventually(lambda: len(server.positions()) == 2 and server.track("anna").height == 31)
        server.track("anna").write_csv(folder.with_suffix(".csv"))
    server.log.unlink()


def make(folder):
    folder.mkdir(parents=True)
    crowd = dslam.simulate(3, unknown_starts=1, range_period=3, factor_period=15, **SCENE)
    crowd = crowd.replace(truth=crowd.truth.gather_every(10))
    crowd.replace(**{name: _rounded(table) for name, table in crowd.tables().items()}).save(folder / "recording")
    crowd = dslam.load(folder / "recording")
    _parameters(folder / "phones.json")
    dslam.build_site(crowd, plan=dslam.simulate_plan(3, **SCENE)).save(folder / "site")
    for name, (parts, options) in streams(folder).items():
        cut, path = int(CUT * len(parts)), folder / f"{name}.npz"
        (tracker := fed(parts[:cut], **options)).save(path)
        with np.load(path) as archive:
            arrays = dict(archive)
        np.savez_compressed(path, **arrays)
        for piece in parts[cut:]:
            tracker.update(piece)
        _rounded(tracker.result().tracks["user", "t", "x", "y"]).write_csv(folder / f"{name}.csv")
    dslam.track(crowd, **OPTIONS).save(folder / "result")
    (folder / "messages.txt").write_text("".join(message.hex() + "\n" for message in messages("a")))
    dslam.sweep(folder / "recording", output=folder / "sweep", **SWEEP)
    dslam.sweep(folder / "recording", seeds=1, method="locate", site=folder / "site", output=folder / "sweep_in_site")
    _server(folder / "server")
    for picture in folder.glob("*/*.png"):
        shutil.copy(Path(__file__).parent / "version_1/by_hand/result/tracks.png", picture)  # a small one


if __name__ == "__main__":
    make(Path(sys.argv[1]))
