"""What the joint filter knows of its anchors apart from their positions, and the upkeep of that table.

Every sighting first becomes an anchor of its own, which loses no information. Association then merges anchors, at
once or many ticks later, and the same step merges duplicates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.standard import TickSightings
from dslam.estimators.trees import put, resized
from dslam.events.landmarks import KnownAnchors
from dslam.model import anchors
from dslam.model.anchors import SightingFactor


class AnchorTable(NamedTuple):
    used: Bool[Array, "anchors"]
    born: Int[Array, "anchors"]  # order of creation; 0 for the anchors known beforehand
    owner: Int[Array, "anchors"]  # who saw it first
    slot: Int[Array, "anchors"]  # and theirs at that time
    kind: Int[Array, "anchors"]  # as first detected
    floor: Int[Array, "anchors"]
    sightings: Int[Array, "anchors"]
    belief: Float[Array, "anchors kinds"]
    signature: Float[Array, "anchors size"]
    urgency: Float[Array, "anchors"]  # how soon association should look at it again


class Links(NamedTuple):
    """Claims that a younger anchor, the child, is an older one."""

    used: Bool[Array, "links"]
    child: Int[Array, "links"]
    parent: Int[Array, "links"]


def from_known(known: KnownAnchors, size: int, kinds: int) -> AnchorTable:
    zeros = jnp.zeros(len(known.kind), int)
    labels = known.kind, known.floor, known.sightings, jax.nn.one_hot(known.kind, kinds), known.signature
    return resized(AnchorTable._make([known.kind >= 0, zeros, zeros - 1, zeros, *labels, zeros * 0.0]), size)


def admit(
    table: AnchorTable, params: SightingFactor, seen: TickSightings, born: Int[Array, ""]
) -> tuple[AnchorTable, Array, Array]:
    """Give each sighting a slot: a free one, else that of the oldest anchor among those seen least.

    Returns the table, the slots [sightings] and the number of anchors that were lost.
    """
    count = len(seen.used)
    worth = jnp.where(table.born == 0, jnp.inf, table.sightings + table.born / (born + 1.0))
    slots = jax.lax.top_k(-jnp.where(table.used, worth, 0.0), count)[1]
    belief = anchors.kind_belief(params, seen.kind, table.belief.shape[1])
    labels = seen.owner, seen.user, seen.kind, seen.floor, jnp.ones(count, int)
    new = AnchorTable(seen.used, born + 1 + jnp.arange(count), *labels, belief, seen.signature, jnp.zeros(count))
    target = jnp.where(seen.used, slots, len(table.used))
    lost = (table.used[slots] & seen.used).sum()
    return put(table, target, new), slots, lost


def merge(table: AnchorTable, links: Links) -> AnchorTable:
    """Parents absorb their children."""
    size = len(table.used)
    parent, child = jnp.where(links.used, links.parent, size), links.child

    def gathered(values: Array) -> Array:
        return jnp.zeros((size, *values.shape[1:]), values.dtype).at[parent].add(values[child], mode="drop")

    arrivals = gathered(table.sightings)
    belief = anchors.fuse_beliefs(table.belief, gathered(table.belief))
    votes = jnp.maximum(table.sightings, 1)[:, None] * (table.signature != 0)
    total = votes * table.signature
    return table._replace(
        used=table.used.at[jnp.where(links.used, child, size)].set(False, mode="drop"),
        sightings=table.sightings + arrivals,
        belief=jnp.where(arrivals[:, None] > 0, belief, table.belief),
        signature=(total + gathered(total)) / jnp.maximum(votes + gathered(votes), 1),
    )
