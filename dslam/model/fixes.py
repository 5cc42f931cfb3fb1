"""Position fixes: a QR code, a UWB tag, a tap on the map, or GPS."""

from typing import ClassVar

import jax.numpy as jnp

from dslam.model.factor import Columns, Factor, Measurement
from dslam.model.parameter import Scalar, parameter
from dslam.model.plane import Number, Vector


class Fixes(Factor):
    """A measured position with a stated `sigma`."""

    table = "fixes"
    measured = ("x", "y")
    given: ClassVar[dict[str, float]] = {"sigma": 1.0}
    points = (("x", "y"),)

    scale: Scalar = parameter(1.0, "times the stated sigma")
    least_noise: Scalar = parameter(0.05, "m")

    def expected(self, rows: Columns, variable: Vector) -> Measurement:
        return variable

    def noise(self, rows: Columns) -> Number:
        return jnp.sqrt((self.scale * rows["sigma"]) ** 2 + self.least_noise**2)
