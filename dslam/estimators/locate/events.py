"""The arrays that `locate` runs on. Row 0 of a table is no event, so zeros pad everything."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int, UInt32

from dslam.model.plan import PlanGrid
from dslam.model.radio import Reading
from dslam.model.site import Lookalikes, TrafficGrid


class Turns(NamedTuple):
    """One user's tick, in a grid [ticks, slots]. Users who are never there at once share a slot."""

    active: Bool[Array, "*grid"]
    floor: Int[Array, "*grid"]  # at its end, by the start, the changes and the fixes
    is_told: Bool[Array, "*grid"]  # whether a fix names that floor now
    climb: Int[Array, "*grid"]
    matches: dict[int, Int[Array, "*grid"]]  # by source; these four are rows of their `Tables`
    sightings: Int[Array, "*grid most"]
    meetings: Int[Array, "*grid most"]
    factors: dict[str, Int[Array, "*grid most"]]


Back = Float[Array, "rows 2"]
"""The raw path from an event to the end of its tick."""


class TurnSightings(NamedTuple):
    back: Back
    kind: Int[Array, " rows"]
    signature: Float[Array, "rows size"]


class Sides(NamedTuple):
    """Where the two users of some rows were. A row between two users comes once from each side."""

    back: Back
    peer: Int[Array, " rows"]  # a slot
    peer_ahead: Float[Array, "rows 2"]  # the peer's raw path since the tick began
    is_own: Bool[Array, " rows"]  # or else it is the peer's row


class Meetings(NamedTuple):
    sides: Sides
    source: Int[Array, " rows"]
    rows: Reading


class Ground(NamedTuple):
    """The site's rasters."""

    plan: PlanGrid | None
    traffic: TrafficGrid | None


class Tables(NamedTuple):
    """What the turns refer to."""

    seed: UInt32[Array, "ticks slots"]  # from the user's name and the tick, so that no layout changes a draw
    matches: dict[int, tuple[Back, Lookalikes]]
    sightings: TurnSightings
    meetings: Meetings
    factors: dict[str, tuple[Sides, dict[str, Float[Array, " rows"]]]]
