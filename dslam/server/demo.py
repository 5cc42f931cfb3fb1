"""A simulated crowd that walks in its building, and goes on from where it was after a restart."""

import time
from contextlib import closing
from pathlib import Path
from typing import Any

import polars as pl

import dslam
from dslam.errors import InputError
from dslam.files.store import open_store
from dslam.server.replay import Client, replay

_CROWD: dict[str, Any] = {"join_window": 30, "walk_length": 1500, "known_anchors": 30}  # some twenty minutes
OPTIONS = {"params": "testbed", "users": 30}


def building(folder: Path) -> Path:
    """The folder of its plan, which also marks a server's folder as a demo's."""
    if not (folder / "demo").is_dir():
        if any(folder.glob("*")):
            raise InputError("is not empty, and made-up people must not mix with its rows: choose another", folder)
        dslam.simulate_plan(**_CROWD).save(folder / "demo")
    return folder / "demo"


def walk(folder: Path, url: str, token: str) -> None:
    crowd = dslam.simulate(**_CROWD)
    with closing(open_store(folder)) as db:
        ((taken,),) = db.execute("SELECT total(json_array_length(CAST(tables AS TEXT), '$.steps.t')) FROM messages")
    lap, done = divmod(int(taken), crowd.steps.height)
    since = crowd.steps["t"].sort()[done] if done else crowd.starts["t"].min()
    now = pl.col("^t$") + time.time() - since
    people = pl.col("^(user|peer)$") + f"-{lap + 1}" * bool(lap)  # a crowd that has finished gives way to another
    rest = {name: rows.with_columns(now, people) for name, rows in crowd.between(since, float("inf")).tables().items()}
    replay(crowd.between(0, 0).replace(**rest), Client(url, token), 1)
