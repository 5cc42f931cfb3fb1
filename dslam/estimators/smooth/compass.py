"""The compass done again with hindsight, inside the same least squares as everything else.

The mean level field on a stretch is the Earth's, plus a disturbance, plus a bias that turns with the phone. The
gyroscope's heading is far smoother than a compass's, so all that fixes one stretch's heading helps the whole walk.
"""

import numpy as np

from dslam.estimators.smooth.chains import Chains
from dslam.estimators.smooth.linear import Residuals, gaussian_rows
from dslam.estimators.smooth.points import ANGLE, Linear, point_variables
from dslam.events.arrays import Floats, Points
from dslam.events.compass import Gyroscope
from dslam.model import tempering
from dslam.model.params import CompassParams


class Compass:
    def __init__(self, chains: Chains, gyroscope: Gyroscope, params: CompassParams, place_share: float) -> None:
        bias = float(params.bias)
        slant = float(params.slant)
        self._disturbance = float(params.disturbance)
        self._freedom = float(params.disturbance_tails)
        weight = np.where(np.isfinite(gyroscope.field), gyroscope.length, 0)
        length = np.bincount(chains.stretch, weight)
        keys = np.flatnonzero(length > 0)

        def mean(values: Points) -> Points:
            real, imaginary = (np.bincount(chains.stretch, weight * part) for part in (values.real, values.imag))
            return (real + 1j * imaginary).astype(complex)[keys] / length[keys]

        self._chains, self._keys, self._place_share = chains, keys, place_share
        self._field = mean(np.nan_to_num(gyroscope.field))
        self._facing = mean(np.exp(1j * gyroscope.heading))
        self._variance = self._disturbance**2 * float(params.disturbance_length) / length[keys]
        phones, strength = chains.reserve(len(chains.first), 3), chains.reserve(1, 1)
        chains.priors += [gaussian_rows(sd**2, (phones + i, 1)) for i, sd in enumerate((bias, bias, slant))]
        chains.priors.append(gaussian_rows(10.0**2, (strength, 1), mean=float(np.median(np.abs(self._field)))))
        self._phone = phones[chains.user[keys]]
        self._strength = np.repeat(strength, len(keys))
        # Magnetic north is off the map's by the heading bias that all users share.
        self._angles = np.stack([4 * keys + ANGLE, np.full(len(keys), chains.shared + 1), self._phone + 2], 1)

    def start(self, state: Floats) -> None:
        state[self._strength] = np.median(np.abs(self._field))

    def linearise(self, state: Floats) -> list[Residuals]:
        signs, bias = np.array([1, -1, -1]), point_variables(state, self._phone)
        # Turning north to the phone, and not the noisy field to the map, keeps the noise out of the derivatives.
        north = 1j * np.exp(-1j * state[self._angles] @ signs)
        earth = state[self._strength] * north
        off = Linear(
            earth + bias.value * self._facing - self._field,
            np.column_stack([self._angles, bias.at, self._strength]),
            np.column_stack([-1j * earth[:, None] * signs, self._facing[:, None] * bias.jacobian, north]),
        )
        weight = (self._freedom + 2) / (self._freedom + np.abs(off.value / self._disturbance) ** 2) / self._variance
        root = np.sqrt(weight * tempering.among(self._place_share, self._chains.others[self._keys]))
        return [off.along(root + 0j), off.along(1j * root)]
