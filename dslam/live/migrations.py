"""Checkpoints of earlier versions, brought up to date. Arrays are named after the fields that hold them."""

from collections.abc import Callable

import numpy as np

from dslam.events.clones import Clones
from dslam.live.engine import Engine
from dslam.live.stepper import Setup
from dslam.live.trees import Arrays, flatten

VERSION = 3

_RENAMED_IN_2 = {"crumbs": "clones", "prints": "fingerprints"}
_ADDED_IN_2: list[tuple[str, str, Callable[[np.ndarray], np.ndarray]]] = [
    ("walks.own_error", "walks.length", lambda length: np.zeros((len(length), 3))),
    # When pairs were last heard was not kept.
    (".last_readings", ".offsets", lambda offset: np.stack([offset, np.full(len(offset), -np.inf)], 1)),
    *((f"encounters.{name}", "encounters.t", np.zeros_like) for name in ("moved", "elapsed")),
    # Cloned poses moved from the filter to the engine.
    *((f".clones.{name}", f".filter.clones.{name}", np.asarray) for name in Clones._fields),
    (".clones.serial", ".filter.clones.slot", np.asarray),
]
"""Wherever a name ends in the second text, an array that ends in the first instead is made from that one."""

_ADDED_IN_3 = [("encounters.change", "encounters.t", lambda t: np.full(len(t), 1e3))]


def migrate(arrays: Arrays, version: int) -> Arrays:
    """The arrays of a checkpoint of that version, brought up to date but for the engines."""
    if version == 1:
        arrays = {".".join(_RENAMED_IN_2.get(key, key) for key in name.split(".")): a for name, a in arrays.items()}
    for name, beside, make in [*_ADDED_IN_2 * (version < 2), *_ADDED_IN_3 * (version < 3)]:
        arrays |= {old.removesuffix(beside) + name: make(a) for old, a in arrays.items() if old.endswith(beside)}
    return arrays


def upgrade_engine(arrays: Arrays, name: str, new: Engine, setup: Setup, version: int) -> Arrays:
    """Before version 3 each method had a live filter of its own, and nothing was reviewed. `new` has run no tick."""
    prefix = f"{name}.filter."
    saved = {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
    saved, sizes = setup.method.upgrade(saved, version)
    for part in "review", "filter", "clones", "floor_shift", "seen":
        arrays = flatten(getattr(new, part), f"{name}.{part}") | arrays
    arrays[prefix + "log_evidence"] = np.array(np.nan)
    if sizes is None:  # it had no state beside the beliefs, from which everybody returns
        return arrays | {f"{name}.slot": np.full_like(arrays[f"{name}.slot"], -1)}
    return arrays | {prefix + key: a for key, a in saved.items()} | flatten(sizes, prefix + "sizes")
