"""The input of the paper's filter, in padded arrays. Padding has `used` unset.

A *round* is a tick in which something happens. A user sees one anchor a round, so a tick in which somebody sees
several is followed by further rounds without steps. Users hold a *slot* from their first round to their last. An
*offset* is the measured path from where a user is at the tick's end to where they were at the event.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Groups(NamedTuple):
    """By slot, the peers that the user met. The two directions of a pair are pooled."""

    peer: Int[Array, "*rounds slots peers"]
    offset: Float[Array, "*rounds slots peers 2"]
    peer_offset: Float[Array, "*rounds slots peers 2"]
    reading: Float[Array, "*rounds 3 slots peers"]  # by source
    moved: Float[Array, "*rounds 3 slots peers"]  # see `Encounters`; zero where there is no reading


class RoundSightings(NamedTuple):
    used: Bool[Array, "*rounds sightings"]
    slot: Int[Array, "*rounds sightings"]
    offset: Float[Array, "*rounds sightings 2"]
    kind: Int[Array, "*rounds sightings"]
    floor: Int[Array, "*rounds sightings"]
    signature: Float[Array, "*rounds sightings size"]
    earlier: Int[Array, "*rounds sightings"]  # how many sightings the user has had before


class Rounds(NamedTuple):
    user: Int[Array, "*rounds slots"]  # who holds the slot
    steps: Float[Array, "*rounds slots"]  # how many the move sums
    groups: Any  # `Groups`, and from `precompute` on their `people.Ranges`
    seen: RoundSightings
