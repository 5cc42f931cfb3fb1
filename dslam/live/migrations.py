"""Checkpoints of earlier versions, brought up to date. Arrays are named after the fields that hold them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dslam.events.arrays import empty
from dslam.events.clones import Clones
from dslam.live.engine import Engine
from dslam.live.stepper import Setup
from dslam.live.trees import Arrays, flatten


class Added(NamedTuple):
    """Wherever a name ends in `beside`, an array that ends in `name` instead is made from that one."""

    name: str
    beside: str
    make: Callable[[np.ndarray], np.ndarray]


class Migration(NamedTuple):
    """From one version to the next."""

    renamed: dict[str, str]  # fields, at any depth
    added: tuple[Added, ...] = ()  # in the new names; one may replace an array


def _constant(value: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return lambda _: value


MIGRATIONS = {
    1: Migration(
        {"crumbs": "clones", "prints": "fingerprints"},
        (
            Added("walks.own_error", "walks.length", lambda length: np.zeros((len(length), 3))),
            # When pairs were last heard was not kept.
            Added(".last_readings", ".offsets", lambda offset: np.stack([offset, np.full(len(offset), -np.inf)], 1)),
            *(Added(f"encounters.{name}", "encounters.t", np.zeros_like) for name in ("moved", "elapsed")),
            # Cloned poses moved from the filter to the engine
            *(Added(f".clones.{name}", ".framed", _constant(a)) for name, a in empty(Clones)._asdict().items()),
            *(Added(f".clones.{name}", f".filter.clones.{name}", np.asarray) for name in Clones._fields),
            Added(".clones.serial", ".filter.clones.slot", np.asarray),
        ),
    ),
}
VERSION = 3


def migrate(arrays: Arrays, version: int) -> Arrays:
    """The arrays of a checkpoint of that version, as the current version has them."""
    for renamed, added in (MIGRATIONS[v] for v in range(version, VERSION) if v in MIGRATIONS):
        arrays = {".".join(renamed.get(field, field) for field in name.split(".")): a for name, a in arrays.items()}
        for name, beside, make in added:
            arrays |= {old.removesuffix(beside) + name: make(a) for old, a in arrays.items() if old.endswith(beside)}
    return arrays


def upgrade_engine(arrays: Arrays, name: str, new: Engine, setup: Setup, version: int) -> Arrays:
    """Before version 3 each method had a live filter of its own, and nothing was reviewed. `new` has run no tick."""
    prefix = f"{name}.filter."
    saved = {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
    saved, sizes = setup.method.upgrade(saved, version)
    arrays = flatten(new.review, f"{name}.review") | flatten(new.filter, prefix[:-1]) | arrays
    if sizes is None:  # it had no state beside the beliefs, from which everybody returns
        return arrays | {f"{name}.slot": np.full_like(arrays[f"{name}.slot"], -1)}
    return arrays | {prefix + key: a for key, a in saved.items()} | flatten(sizes, prefix + "sizes")
