"""Footfalls into steps: a length from the stride model, a heading, and the magnetic field on the way."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from dslam.sensing.constants import RATE, fitted, ticks
from dslam.sensing.filters import span_mean
from dslam.sensing.footfalls import find_footfalls
from dslam.sensing.motion import Motion, horizontal

COMPASS_AHEAD = 2.6  # seconds; a step takes its bearing from this far ahead, when the compass has said more


@dataclass(frozen=True)
class Steps:
    """One user's steps, each ending at its `t`."""

    t: Float[np.ndarray, " m"]
    length: Float[np.ndarray, " m"]
    heading: Float[np.ndarray, " m"]  # anticlockwise from magnetic east
    period: Float[np.ndarray, " m"]
    amplitude: Float[np.ndarray, " m"]
    turning: Float[np.ndarray, " m"]  # radians turned during the step, either way
    field: Float[np.ndarray, "m 3"]  # µT east, north, up; NaN without a magnetometer
    in_hand: Bool[np.ndarray, " m"]  # whether the phone is held out in front

    @classmethod
    def empty(cls) -> "Steps":
        none = np.empty(0)
        return cls(none, none, none, none, none, none, np.empty((0, 3)), np.empty(0, bool))

    def since(self, t: float) -> "Steps":
        first = np.searchsorted(self.t, t)
        return Steps(*(getattr(self, f.name)[first:].copy() for f in fields(self)))

    def then(self, later: "Steps") -> "Steps":
        return Steps(*(np.concatenate([getattr(self, f.name), getattr(later, f.name)]) for f in fields(self)))


def stride_length(
    amplitude: Float[np.ndarray, " m"],
    period: Float[np.ndarray, " m"],
    turning: Float[np.ndarray, " m"],
    *,
    k: float,
    a: float,
    b: float,
    c: float,
) -> Float[np.ndarray, " m"]:
    """A power law in the bounce and the period (Weinberg's, with free powers), shortened in a turn."""
    return k * amplitude**a * period**b * np.exp(-c * turning)


def find_steps(motion: Motion, start: float, end: float, memory: dict[str, Any]) -> Steps:
    """The steps that end in [start, end). `memory` carries the way that the phone is held."""
    footfalls = find_footfalls(motion)
    wanted = (motion.t[footfalls.tick] >= start) & (motion.t[footfalls.tick] < end)
    if not wanted.any():
        return Steps.empty()
    at, period, amplitude = (column[wanted] for column in footfalls)
    span = np.rint(period * RATE).astype(int)
    north = np.exp(1j * motion.bearing[_ahead(motion, at)])
    direction = 1j * horizontal(span_mean(motion.attitude[:, :, 0], at - span, at + span))
    in_hand = np.ones(len(at), bool)
    turning = np.abs(span_mean(motion.spin[:, 2], at - span, at + span)) * period
    field = span_mean(motion.field, at - span // 2, at + span // 2)
    flat: Complex[np.ndarray, " m"] = horizontal(field) * north
    return Steps(
        t=motion.t[at],
        length=stride_length(amplitude, period, turning, **fitted("stride")),
        heading=np.angle(direction * north),
        period=period,
        amplitude=amplitude,
        turning=turning,
        field=np.column_stack([flat.real, flat.imag, field[:, 2]]),
        in_hand=in_hand,
    )


def _ahead(motion: Motion, at: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
    """The tick whose bearing a step takes: later, unless a gap comes first or no gyroscope holds the frame."""
    stops = np.r_[np.flatnonzero(~motion.has_gyroscope), len(motion.t)]
    return np.clip(stops[np.searchsorted(stops, at)] - 1, at, at + ticks(COMPASS_AHEAD))
