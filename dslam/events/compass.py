"""A phone's steps as its gyroscope alone gave them, for estimating north with hindsight."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dslam.events.arrays import Floats, Points
from dslam.events.walks import Walks, bearing
from dslam.recording import Recording

_CATCH_UP = 0.15  # share of its length by which a step may differ from its plain version
_COVERED = 0.9  # share of a user's steps that must have one


class Gyroscope(NamedTuple):
    """The rows of the walks, with the online compass's corrections taken out for the users that are `used`."""

    used: NDArray[np.bool_]  # by user
    length: Floats
    heading: Floats
    revision: Floats  # what the compass had added to the heading
    field: Points  # µT, level, in the frame of `heading`; NaN where there is none


def undo_compass(recording: Recording, walks: Walks) -> Gyroscope:
    """From the `magnetic_field`. Steps that it does not describe, such as edited ones, stay as they are."""
    length = np.where(walks.is_head, 0, walks.length)
    heading = walks.heading.copy()
    revision = np.zeros(len(length))
    field = np.full(len(length), np.nan, complex)
    table = recording.magnetic_field.drop_nulls().sort("user", "t", "revision")
    here, user, t = walks.covered(table)
    east, north, plain, towards, turned = table["east", "north", "length", "heading", "revision"].to_numpy()[here].T
    towards = towards + bearing(recording)
    row = walks.row(user, t)
    agrees = np.abs(plain * np.exp(1j * towards) - (length * np.exp(1j * heading))[row]) < _CATCH_UP * plain
    used = np.bincount(walks.user[row[agrees]], minlength=len(walks.names)) >= _COVERED * np.bincount(walks.user)
    kept = np.flatnonzero(agrees & used[walks.user[row]])
    row = row[kept]
    length[row] = plain[kept]
    heading[row] = towards[kept]
    field[row] = (east + 1j * north)[kept] * np.exp(1j * bearing(recording))
    for each in np.flatnonzero(used):
        rows = np.arange(*np.searchsorted(walks.user, [each, each + 1]))
        own = walks.user[row] == each
        revision[rows] = np.interp(rows, row[own], np.unwrap(turned[kept[own]]))
        revision[rows] -= revision[rows[0]]
    return Gyroscope(used, length, heading - revision, revision, field * np.exp(-1j * revision))
