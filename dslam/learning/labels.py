"""Labels set against the walks: where users truly were at any time, and how well that is known."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float

from dslam.events.arrays import Floats, Ints, Points, codes, run_starts, take
from dslam.events.blocks import in_blocks
from dslam.events.walks import Walks
from dslam.model import motion, plane
from dslam.model.motion import OdometryFactor
from dslam.model.params import Params

KNOWN_START_SIGMA = 1.0  # metres, up to which a start is as good as a label
_LONGEST_WAIT = 600.0  # seconds after a user's last step, past which a label must be on another clock
_LARGEST_SIGMA = 3.0  # metres, past which a position between labels is of no use
_SHORTEST_STRETCH = 2.5  # metres
_MOST_STRETCHES = 200  # of one user


def places(walks: Walks, user: Ints, t: Floats, longest: float = np.inf) -> Floats:
    """Each time as a row of the walks plus the share of the next step, which takes at most `longest` seconds."""
    row = walks.row(user, t)
    after = np.minimum(row + 1, len(walks.t) - 1)
    lasts = np.clip(walks.t[after] - walks.t[row], 1e-9, longest)
    return row + ((after > row) & (walks.user[after] == user)) * np.clip(1 - (walks.t[after] - t) / lasts, 0, 1)


def at_places(values: np.ndarray, place: Floats) -> np.ndarray:
    return np.interp(place, np.arange(len(values)), values)


def label_variance(params: Params, sigma: Any) -> Array:
    """Per axis. A `sigma` of zero stands for none."""
    return jnp.where(sigma > 0, sigma, params.labels.noise) ** 2


class Stretches(NamedTuple):
    """The motion model's moves and drifts, summed over stretches of walking."""

    shift: Points
    noise: Floats  # trace of the fresh noise's covariance
    distance: Floats
    heading_variance: Floats


@in_blocks(4096)
def _moves(params: OdometryFactor, *steps: Float[Array, "rows"]) -> tuple:
    move = motion.move(params, motion.Steps(*steps))
    return move.shift, plane.trace(move.noise), move.distance, move.drift


def _totals(params: OdometryFactor, walks: Walks, place: Floats) -> Stretches:
    """From the first row to each place. Only differences within a walk mean anything."""
    columns = (column @ [1, 1j] if column.ndim > 1 else column for column in _moves(params, *walks.steps()))
    return Stretches(*(at_places(np.cumsum(column), place) for column in columns))


@dataclass(frozen=True)
class Labels:
    """True positions after each user's start, sorted by user and time, and relative to the walks' centre."""

    walks: Walks
    user: Ints
    t: Floats
    position: Points
    sigma: Floats  # as stated, or zero

    def take(self, rows: np.ndarray) -> "Labels":
        return Labels(self.walks, self.user[rows], self.t[rows], self.position[rows], self.sigma[rows])

    @property
    def walked(self) -> Floats:
        return self.walks.walked[self.walks.row(self.user, self.t)]

    def usual_variance(self, params: Params) -> float:
        return float(label_variance(params, np.median(self.sigma) if len(self.sigma) else 0.0))

    def with_starts(self) -> "Labels":
        """Also the labelled users' starts, where those are well known."""
        walks, users = self.walks, np.unique(self.user)
        users = users[walks.sigma[users] <= KNOWN_START_SIGMA]
        user = np.append(users, self.user)
        t = np.append(walks.t[walks.is_head][users], self.t)
        places = np.append(walks.start[users], self.position), np.append(walks.sigma[users], self.sigma)
        return Labels(walks, user, t, *places).take(np.lexsort((t, user)))

    def place(self, user: Ints, t: Floats) -> Floats:
        """`places` for users who stand through a pause, and then take a step of the usual duration."""
        return places(self.walks, user, t, 1.5 * float(np.median(self.walks.period[~self.walks.is_head])))

    def stretches(self, params: OdometryFactor) -> Iterator[tuple[Points, Stretches]]:
        """For each user, the true and the dead-reckoned way between labels that are a few metres apart."""
        knots = self.with_starts()
        totals = _totals(params, self.walks, self.place(knots.user, knots.t))
        for user in np.unique(knots.user):
            rows = np.flatnonzero(knots.user == user)
            walked = totals.distance[rows] - totals.distance[rows[0]]
            rows = rows[run_starts(np.floor(walked / max(_SHORTEST_STRETCH, walked[-1] / _MOST_STRETCHES)))]
            yield np.diff(knots.position[rows]), Stretches._make(map(np.diff, take(totals, rows)))

    def locate(self, params: OdometryFactor, user: Ints, t: Floats) -> tuple[Points, Floats]:
        """True positions and their variance per axis, which is infinite where the labels do not tell.

        Between two labels the measured path is turned and stretched to join them.
        """
        knots = self.with_starts()
        if not len(knots.t) or not len(t):
            return np.zeros(len(t), complex), np.full(len(t), np.inf)
        keys = knots.user + 1j * knots.t
        ends = np.stack([np.searchsorted(keys, user + 1j * t, "right") - 1, np.searchsorted(keys, user + 1j * t)])
        inside = (np.append(knots.user, -1)[ends] == user).all(0)
        a, b = ends * inside

        at = np.stack([self.place(user, np.where(inside, when, t)) for when in (knots.t[a], t, knots.t[b])])
        totals = _totals(params, self.walks, at)
        part, whole = (Stretches(*(total[end] - total[0] for total in totals)) for end in (1, 2))
        true_shift = knots.position[b] - knots.position[a]
        prior = 0.05 * whole.distance**2 + 1e-6  # a loop's chord says little of the gain
        gain = (np.conj(whole.shift) * true_shift + prior) / (np.abs(whole.shift) ** 2 + prior)
        share = part.distance / (whole.distance + 1e-9)
        position = knots.position[a] + gain * part.shift + share * (true_shift - gain * whole.shift)

        bridge = share * (1 - share)  # of a random walk's variance, when both its ends are known
        variance = bridge * whole.noise / 2 + whole.heading_variance * (bridge * whole.distance) ** 2 / 6
        return position, np.where(inside & (variance < _LARGEST_SIGMA**2), variance, np.inf)


def build_labels(truth: pl.DataFrame, walks: Walks) -> Labels:
    """The labels of the users who took a step. Of several at one time, one is kept."""
    user, t = codes(truth["user"], walks.names), truth["t"].to_numpy()
    position = truth["x"].to_numpy() + 1j * truth["y"].to_numpy() - walks.centre
    began = np.where(np.bincount(walks.user) > 1, walks.t[walks.is_head], np.inf)
    ended = walks.t[np.roll(walks.is_head, -1)] + _LONGEST_WAIT
    during = (t > np.append(began, np.inf)[user]) & (t < np.append(ended, 0)[user])
    rows = np.flatnonzero(during & np.isfinite(position))
    rows = rows[np.lexsort((position[rows], t[rows], user[rows]))]
    sigma = truth["sigma"].fill_nan(0).fill_null(0).to_numpy()
    return Labels(walks, user, t, position, sigma).take(rows[run_starts(user[rows], t[rows])])
