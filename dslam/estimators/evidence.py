"""What was sensed in each tick, as the standard layout gives it to a filter. Padding has `used` unset.

An *offset* is the measured path from where a user is at the tick's end to where they were at the event.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int


class TickReadings(NamedTuple):
    used: Bool[Array, "*ticks readings"]
    user: Int[Array, "*ticks readings"]
    peer: Int[Array, "*ticks readings"]
    offset: Float[Array, "*ticks readings 2"]
    peer_offset: Float[Array, "*ticks readings 2"]
    source: Int[Array, "*ticks readings"]
    reading: Float[Array, "*ticks readings"]
    limit: Float[Array, "*ticks readings"]
    moved: Float[Array, "*ticks readings"]
    elapsed: Float[Array, "*ticks readings"]


class TickSightings(NamedTuple):
    used: Bool[Array, "*ticks sightings"]
    user: Int[Array, "*ticks sightings"]
    offset: Float[Array, "*ticks sightings 2"]
    owner: Int[Array, "*ticks sightings"]  # the user's number, which unlike their slot is never reused
    kind: Int[Array, "*ticks sightings"]
    floor: Int[Array, "*ticks sightings"]
    signature: Float[Array, "*ticks sightings size"]


class TickClones(NamedTuple):
    """Users whose position is kept in a trail slot, for later matches."""

    used: Bool[Array, "*ticks clones"]
    user: Int[Array, "*ticks clones"]
    clone: Int[Array, "*ticks clones"]


class TickMatches(NamedTuple):
    """Trail matches, each between a user and a clone."""

    used: Bool[Array, "*ticks matches"]
    user: Int[Array, "*ticks matches"]
    clone: Int[Array, "*ticks matches"]
    offset: Float[Array, "*ticks matches 2"]
    clone_offset: Float[Array, "*ticks matches 2"]
    heading: Float[Array, "*ticks matches"]
    source: Int[Array, "*ticks matches"]
    terms: Float[Array, "*ticks matches terms"]
    share: Float[Array, "*ticks matches"]


class TickLegs(NamedTuple):
    """Users who walked straight on through the tick."""

    used: Bool[Array, "*ticks legs"]
    user: Int[Array, "*ticks legs"]
    heading: Float[Array, "*ticks legs"]
    length: Float[Array, "*ticks legs"]


class TickFactor(NamedTuple):
    """The rows of one registered factor."""

    used: Bool[Array, "*ticks rows"]
    user: Int[Array, "*ticks rows"]
    peer: Int[Array, "*ticks rows"]
    offset: Float[Array, "*ticks rows 2"]
    peer_offset: Float[Array, "*ticks rows 2"]
    columns: dict[str, Float[Array, "*ticks rows"]]


class TickEvidence(NamedTuple):
    """Users and peers are slots."""

    factors: dict[str, TickFactor]  # by table
    readings: TickReadings
    seen: TickSightings
    clones: TickClones | None = None
    passages: TickMatches | None = None
    legs: TickLegs | None = None
    closing: Any = False  # nothing more will come, so likely associations are as good as it gets
