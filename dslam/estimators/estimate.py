"""What every estimator returns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dslam.events.landmarks import KnownAnchors
from dslam.schema import SIGNATURE_SIZE

Tensor = Any
"""An array of JAX's inside a run, and of NumPy's after it."""


class AnchorMap(NamedTuple):
    """Padded: only the slots with `used` set are anchors."""

    used: Bool[Tensor, "anchors"]
    position: Float[Tensor, "anchors 2"]
    cov: Float[Tensor, "anchors 2 2"]
    kind: Int[Tensor, "anchors"]
    floor: Int[Tensor, "anchors"]
    sightings: Int[Tensor, "anchors"]
    signature: Float[Tensor, "anchors size"]

    @staticmethod
    def of(known: KnownAnchors) -> "AnchorMap":
        return AnchorMap._make([known.kind >= 0, *(getattr(known, name) for name in AnchorMap._fields[1:])])

    @staticmethod
    def none() -> "AnchorMap":
        whole = np.zeros(0, int)
        position, cov, signature = (np.zeros((0, *shape)) for shape in ((2,), (2, 2), (SIGNATURE_SIZE,)))
        return AnchorMap._make([whole > 0, position, cov, whole, whole, whole, signature])


class Estimate(NamedTuple):
    """A position for each row of the scene's walks, then padding. Positions are relative to the walks' centre."""

    position: Float[Tensor, "rows 2"]
    cov: Float[Tensor, "rows 2 2"]
    anchors: AnchorMap
    evicted: Int[Array, ""] | int = 0  # anchors that were lost for want of room in the map
    floor: Int[Tensor, "rows"] | None = None  # from a method that finds the floor itself
    log_evidence: Float[Array, ""] | None = None  # from a filter that gives it
    solver: dict[str, Any] | None = None  # from a method that iterates: its cost, and why it stopped
