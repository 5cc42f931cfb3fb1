"""A filter's input as padded arrays: the frame that all layouts share. Zeros pad everything but an anchor's kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dslam.events.arrays import Ints, bucket, pad, xy
from dslam.events.landmarks import KnownAnchors
from dslam.events.scene import Scene
from dslam.events.ticks import row_offsets
from dslam.model.motion import Steps


class Sizes(NamedTuple):
    """The lengths of the padded arrays. None of them changes the estimate, unless the map fills up."""

    # What a state must hold
    users: int = 0  # at once: a user has a slot from their first event to their last
    anchors: int = 0
    clones: int = 0
    kinds: int = 0  # of anchor
    people: int = 0  # in all, for a filter that keeps something of each for good
    # The input, and then the most events of each sort in one tick
    rows: int = 0
    ticks: int = 0
    readings: int = 0
    sightings: int = 0
    new_clones: int = 0
    matches: int = 0
    legs: int = 0
    factors: int = 0

    def of_state(self) -> "Sizes":
        """Without those of the input."""
        return Sizes(*self[: len(Capacity._fields)])

    def bucketed(self) -> "Sizes":
        """Rounded up a little. A large state is rounded less, as the cost may grow with its square."""
        sizes = Sizes(*(bucket(n) if n else 0 for n in self))
        large = {name: n for name in ("users", "clones", "anchors") if (n := getattr(self, name)) > 128}
        return sizes._replace(
            **{name: -(-n // (step := bucket(n) // 6 // 32 * 32 or 32)) * step for name, n in large.items()}
        )


Sizing = Callable[[Sizes], Sizes]
"""From the sizes that a scene needs to those that it is padded to."""


class Capacity(NamedTuple):
    """Empty arrays whose lengths are the sizes of the state: shapes stay static under `jit` and `vmap`."""

    users: Float[Array, "users 0"]
    anchors: Float[Array, "anchors 0"]
    clones: Float[Array, "clones 0"]
    kinds: Float[Array, "kinds 0"]
    people: Float[Array, "people 0"]

    @staticmethod
    def of(sizes: Sizes) -> "Capacity":
        return Capacity._make(np.zeros((size, 0)) for size in sizes[: len(Capacity._fields)])

    @property
    def sizes(self) -> Sizes:
        return Sizes(*map(len, self))


class Rows(NamedTuple):
    """The rows of the walks. An *offset* is the measured path from where a user is at the tick's end to some event."""

    steps: Steps
    tick: Int[Array, " rows"]  # in which the step is made
    last: Int[Array, " rows"]  # after which the row is estimated: the same, unless a layout splits a tick
    slot: Int[Array, " rows"]
    offset: Float[Array, "rows 2"]
    joins: Bool[Array, " rows"]  # whether the user takes the slot with this row
    start: Float[Array, "rows 2"]
    sigma: Float[Array, " rows"]
    is_start: Bool[Array, " rows"]  # a start that was given
    half: Int[Array, " rows"] | None = None  # of the tick's way, for a filter that asks


class Events(NamedTuple):
    """All that a run is given beside the parameters. Ticks in which nothing happens are left out."""

    rows: Rows
    used: Bool[Array, " ticks"]
    evidence: Any  # arrays whose first axis is the tick
    known: KnownAnchors
    capacity: Capacity
    fixed: Any = None  # arrays that are the same for all ticks
    rasters: Any = None  # likewise, and never padded


def assemble(scene: Scene, sizes: Sizes, count: int, tick: Ints, slot: Ints, evidence: Any, **columns: Any) -> Events:
    """The events of `count` ticks. `tick` and `slot` go by row, as do any `columns` of `Rows` that are not usual."""
    walks = scene.walks
    usual = {
        "tick": tick,
        "last": tick,
        "slot": np.maximum(slot, 0),
        "offset": xy(row_offsets(walks)),
        "joins": walks.is_head & walks.is_fresh,
        "start": xy(walks.start)[walks.user],
        "sigma": walks.sigma[walks.user],
        "is_start": walks.is_start,
    }
    padded: dict[str, Any] = {name: pad(column, sizes.rows) for name, column in (usual | columns).items()}
    used: Any = np.arange(sizes.ticks) < count
    return Events(Rows(walks.steps(sizes.rows), **padded), used, evidence, scene.known.padded(), Capacity.of(sizes))
