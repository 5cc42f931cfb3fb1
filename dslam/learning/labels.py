"""Labels set against the walks: where users truly were at any time, and how well that is known."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dslam.events.arrays import Floats, Ints, Points, codes, run_starts
from dslam.events.walks import Walks
from dslam.model.motion import OdometryFactor

_KNOWN_START = 1.0  # metres of uncertainty up to which a start is as good as a label
_LATEST = 600.0  # seconds after a user's last step, past which a label must be on another clock
_VAGUE = 3.0  # metres of uncertainty past which a position between labels is of no use


def places(walks: Walks, user: Ints, t: Floats, longest: float = np.inf) -> Floats:
    """Each time as a row of the walks plus the share of the next step, which takes at most `longest` seconds."""
    row = walks.row(user, t)
    after = np.minimum(row + 1, len(walks.t) - 1)
    lasts = np.clip(walks.t[after] - walks.t[row], 1e-9, longest)
    return row + ((after > row) & (walks.user[after] == user)) * np.clip(1 - (walks.t[after] - t) / lasts, 0, 1)


def at_places(values: np.ndarray, place: Floats) -> np.ndarray:
    return np.interp(place, np.arange(len(values)), values)


@dataclass(frozen=True)
class Labels:
    """True positions after each user's start, sorted by user and time, and relative to the walks' centre."""

    walks: Walks
    user: Ints
    t: Floats
    position: Points

    def take(self, rows: np.ndarray) -> "Labels":
        return replace(self, user=self.user[rows], t=self.t[rows], position=self.position[rows])

    def with_starts(self) -> "Labels":
        """Also the labelled users' starts, where those are well known."""
        walks, users = self.walks, np.unique(self.user)
        users = users[walks.sigma[users] <= _KNOWN_START]
        user, t = np.append(users, self.user), np.append(walks.t[walks.is_head][users], self.t)
        return Labels(walks, user, t, np.append(walks.start[users], self.position)).take(np.lexsort((t, user)))

    def place(self, user: Ints, t: Floats) -> Floats:
        """`places` for users who stand through a pause, and then take a step of the usual duration."""
        return places(self.walks, user, t, 1.5 * float(np.median(self.walks.period[~self.walks.is_head])))

    def locate(self, motion: OdometryFactor, user: Ints, t: Floats) -> tuple[Points, Floats]:
        """True positions and their variance per axis, which is infinite where the labels do not tell.

        Between two labels the measured path is turned and stretched to join them.
        """
        knots, walks = self.with_starts(), self.walks
        if not len(knots.t) or not len(t):
            return np.zeros(len(t), complex), np.full(len(t), np.inf)
        keys, wanted = knots.user + 1j * knots.t, user + 1j * t
        a, b = np.searchsorted(keys, wanted, "right") - 1, np.searchsorted(keys, wanted)
        inside = (a >= 0) & (b < len(keys))
        a, b = a * inside, b * inside
        inside &= (knots.user[a] == user) & (knots.user[b] == user)

        at = np.stack([self.place(user, np.where(inside, when, t)) for when in (knots.t[a], t, knots.t[b])])
        path, walked = at_places(walks.path, at), at_places(walks.walked, at)
        chord, true_chord = path[2] - path[0], knots.position[b] - knots.position[a]
        length = walked[2] - walked[0]
        usual = float(motion.stride_scale) * np.exp(1j * float(motion.heading_offset))
        prior = 0.05 * length**2 + 1e-6  # a loop's chord says little of the gain
        gain = (np.conj(chord) * true_chord + prior * usual) / (np.abs(chord) ** 2 + prior)
        share = (walked[1] - walked[0]) / (length + 1e-9)
        position = knots.position[a] + gain * (path[1] - path[0]) + share * (true_chord - gain * chord)

        bridge = share * (1 - share) * length
        drift = float(motion.heading_drift) ** 2 * length + float(motion.time_drift) ** 2 * (knots.t[b] - knots.t[a])
        variance = bridge * float(motion.length_noise**2 + motion.heading_noise**2) / 2 + drift * bridge**2 / 6
        return position, np.where(inside & (variance < _VAGUE**2), variance, np.inf)


def build_labels(truth: pl.DataFrame, walks: Walks) -> Labels:
    """The labels of the users who took a step. Of several at one time, one is kept."""
    user, t = codes(truth["user"], walks.names), truth["t"].to_numpy()
    position = truth["x"].to_numpy() + 1j * truth["y"].to_numpy() - walks.centre
    began = np.where(np.bincount(walks.user) > 1, walks.t[walks.is_head], np.inf)
    ended = walks.t[np.roll(walks.is_head, -1)] + _LATEST
    rows = np.flatnonzero(
        (t > np.append(began, np.inf)[user]) & (t < np.append(ended, 0)[user]) & np.isfinite(position)
    )
    rows = rows[np.lexsort((position[rows], t[rows], user[rows]))]
    return Labels(walks, user, t, position).take(rows[run_starts(user[rows], t[rows])])
