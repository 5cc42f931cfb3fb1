"""Footfalls into steps: a length from the stride model, a heading, and the magnetic field on the way."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from dslam.events.arrays import take, xy
from dslam.sensing.constants import BEAT, RATE, fitted, ticks
from dslam.sensing.direction import walking_direction
from dslam.sensing.filters import span_mean
from dslam.sensing.footfalls import SLOWEST_PERIOD, bounce, find_footfalls
from dslam.sensing.motion import LevelMotion, horizontal
from dslam.sensing.network import Network
from dslam.sensing.odometry import doubted_downstairs, fuse, stride_sigma, velocities

SLOWEST_SPEED = 0.25  # m/s by the network, from which a peak that is not plainly a step is one
COMPASS_AHEAD = 2.6  # seconds; a step takes its bearing from this far ahead, when the compass has said more
MOST_CATCH_UP = 0.1  # share of a step that may go to mending the steps before it
MOST_PAID = 0.2  # share of what is owed, at most; paid at once, the compass's jitter would shake the headings
PATH_DECAY = 0.99  # by step: the bearing of long ago owes nothing to what the compass says now
_FITTED_PERIODS = (0.42, 0.7)  # seconds a step, over which the stride model was fitted


class DetectedSteps(NamedTuple):
    """One user's steps, each ending at its `t`."""

    t: Float[np.ndarray, " m"]
    length: Float[np.ndarray, " m"]
    heading: Float[np.ndarray, " m"]  # anticlockwise from magnetic east
    period: Float[np.ndarray, " m"]
    amplitude: Float[np.ndarray, " m"]
    turning: Float[np.ndarray, " m"]  # radians turned during the step, either way
    sets_off: Bool[np.ndarray, " m"]  # whether it follows a halt
    field: Float[np.ndarray, "m 3"]  # µT east, north, up; NaN without a magnetometer
    in_hand: Bool[np.ndarray, " m"]  # whether the phone is held steady
    plain: Float[np.ndarray, "m 2"]  # length and heading before any catching up
    steering: Float[np.ndarray, " m"]  # the plain heading less this is the gyroscope's own; NaN without one
    sigma: Float[np.ndarray, "m 3"]  # its errors along, across and in heading, beyond a phone's held in front

    @classmethod
    def empty(cls) -> "DetectedSteps":
        none, flags, vectors = np.empty(0), np.empty(0, bool), np.empty((0, 3))
        return cls(none, none, none, none, none, none, flags, vectors, flags, np.empty((0, 2)), none, vectors)

    @property
    def northless(self) -> Bool[np.ndarray, " m"]:
        """Where no compass has given the heading."""
        return np.isnan(self.field[:, 0]) & ~(np.abs(self.steering) > 0)

    def turned(self, angle: Float[np.ndarray, " m"]) -> "DetectedSteps":
        """As if the compass had read so much further anticlockwise."""
        turn = np.exp(1j * angle)
        return self._replace(
            heading=np.angle(np.exp(1j * self.heading) * turn),
            field=np.column_stack([xy(horizontal(self.field) * turn), self.field[:, 2]]),
            plain=self.plain + np.outer(angle, [0, 1]),
            steering=self.steering + angle,
        )

    def since(self, t: float) -> "DetectedSteps":
        return take(self, self.t >= t)

    def path(self, t: Float[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
        """The sum of the steps up to each time, with each spread evenly since the one before."""
        ends = np.r_[self.t[0] - self.period[0] if len(self.t) else 0, self.t]
        return np.interp(t, ends, np.r_[0, np.cumsum(self.length * np.exp(1j * self.heading))])


def stride_terms(
    amplitude: Float[np.ndarray, " m"],
    period: Float[np.ndarray, " m"],
    turning: Float[np.ndarray, " m"],
    sets_off: Bool[np.ndarray, " m"],
) -> dict[str, Float[np.ndarray, " m"]]:
    """The log of a step's length is linear in these: Weinberg's law with free powers, cut in turns and setting off."""
    return {
        "constant": np.ones(len(period)),
        "log amplitude": np.log(amplitude),
        "log period": np.log(np.clip(period, *_FITTED_PERIODS)),
        "turning squared": np.minimum(turning, 0.8) ** 2,
        "sets off": sets_off * 1.0,
    }


def find_steps(
    motion: LevelMotion,
    barometer: Float[np.ndarray, "_ 2"],
    start: float,
    end: float,
    network: Network,
    memory: dict[str, Any],
) -> DetectedSteps:
    """The steps that end in [start, end). `memory` carries the way that the phone is held, and the path so far."""
    signal = bounce(motion)
    footfalls = find_footfalls(motion, signal)
    t = motion.t[footfalls.tick]
    # Without a gyroscope the network cannot tell a faint step from a phone that is handled.
    footfalls = take(footfalls, (footfalls.plain | motion.has_gyroscope[footfalls.tick]) & (t >= start) & (t < end))
    if not len(footfalls.tick):
        return DetectedSteps.empty()
    span = np.rint(footfalls.period * RATE).astype(int)
    learned = velocities(network, motion, footfalls.tick - span // 2)
    if not (taken := footfalls.plain | (learned.speed > SLOWEST_SPEED)).any():
        return DetectedSteps.empty()
    at, period, amplitude, sets_off, plain = take(footfalls, taken)
    span = span[taken]
    learned = doubted_downstairs(take(learned, taken), motion.t[at], barometer)
    seconds = np.diff(motion.t[at], prepend=memory.get("last", -np.inf))
    seconds = np.where(seconds <= SLOWEST_PERIOD, seconds, period)
    memory["last"] = float(motion.t[at[-1]])
    later = _ahead(motion, at)
    drifted = motion.drift[later] * (later - at) / RATE
    north = np.exp(1j * (motion.bearing[later] + drifted))
    direction, in_hand = walking_direction(motion, signal, at, span, learned, memory)
    turning = np.abs(span_mean(motion.spin[:, 2], at - span, at + span)) * period
    terms = stride_terms(amplitude, period, turning, sets_off)
    length = np.exp(sum(fitted("stride")[name] * term for name, term in terms.items()))
    length_sigma = stride_sigma(amplitude, period, in_hand & plain)
    move, sigma = fuse(length, length_sigma, direction, in_hand, learned, seconds)
    moves = _catch_up(move * north, motion.revision[later], memory)
    field = span_mean(motion.field, at - span // 2, at + span // 2)
    flat = horizontal(field) * north
    return DetectedSteps(
        t=motion.t[at],
        length=np.abs(moves),
        heading=np.angle(moves),
        period=period,
        amplitude=amplitude,
        turning=turning,
        sets_off=sets_off,
        field=np.column_stack([xy(flat), field[:, 2]]),
        in_hand=in_hand,
        plain=np.column_stack([np.abs(move), np.angle(move * north)]),
        steering=np.where(motion.has_gyroscope[at], motion.steering[later] + drifted, np.nan),
        sigma=sigma,
    )


def _ahead(motion: LevelMotion, at: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
    """The tick whose bearing a step takes: later, unless a gap comes first or no gyroscope holds the frame."""
    held = motion.has_gyroscope[at]
    stops = (np.flatnonzero(np.append(~holds, True)) for holds in (motion.has_gyroscope, motion.live))
    last = np.where(held, *(stop[np.searchsorted(stop, at)] - 1 for stop in stops))
    # Without one, the bearing at a tick is that of the beat before it.
    return np.minimum(last, at + np.where(held, ticks(COMPASS_AHEAD), ticks(BEAT)))


def _catch_up(
    moves: Complex[np.ndarray, " m"], revision: Float[np.ndarray, " m"], memory: dict[str, Any]
) -> Complex[np.ndarray, " m"]:
    """When north is revised, the steps already given were off too. The next steps make that up, a little each."""
    path, owed = (complex(*pair) for pair in memory.get("path", np.zeros((2, 2))))
    changes = np.diff(revision, prepend=memory.get("revision", revision[0]))
    mended = []
    for move, turn in zip(moves.tolist(), np.exp(1j * changes).tolist(), strict=True):
        owed += path * (turn - 1)
        path = PATH_DECAY * path * turn + move
        paid = owed * min(MOST_PAID, MOST_CATCH_UP * abs(move) / (abs(owed) + 1e-12))
        owed -= paid
        mended.append(move + paid)
    memory.update(path=np.array([[path.real, path.imag], [owed.real, owed.imag]]), revision=float(revision[-1]))
    return np.array(mended)
