"""Latitude and longitude to the local frame and back: the plane that touches the WGS 84 ellipsoid at the origin."""

from functools import lru_cache

import numpy as np
import pymap3d
from jaxtyping import Float
from numpy.typing import ArrayLike

Origin = tuple[float, float]
"""Latitude and longitude of x = y = 0, in degrees."""

Pair = tuple[Float[np.ndarray, "*n"], Float[np.ndarray, "*n"]]


def to_local(lat: ArrayLike, lon: ArrayLike, origin: Origin) -> Pair:
    """Metres east and north of `origin`."""
    east, north, _ = pymap3d.geodetic2enu(np.asarray(lat, float), np.asarray(lon, float), 0.0, *origin, 0.0)
    return np.asarray(east), np.asarray(north)


def to_geographic(x: ArrayLike, y: ArrayLike, origin: Origin) -> Pair:
    """Latitude and longitude in degrees. It undoes `to_local` to within a millimetre up to 4 km from the origin."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    lat, lon, _ = pymap3d.enu2geodetic(x, y, np.zeros_like(x), *origin, 0.0)
    return np.asarray(lat), np.asarray(lon)


@lru_cache
def declination(lat: float, lon: float) -> float:
    """Radians clockwise from true to magnetic north, by the World Magnetic Model.

    Many logs have no date, and it changes by about a degree in a decade, so the year is fixed.
    """
    from pygeomag import GeoMag

    return float(np.radians(GeoMag(coefficients_file="wmm/WMM_2025.COF").calculate(lat, lon, 0, 2025.0).d))
