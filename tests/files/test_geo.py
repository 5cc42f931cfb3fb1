import numpy as np
import pytest

from dslam.geo import to_geographic, to_local


@pytest.mark.parametrize(("latitude", "east", "north"), [(0, 111_319, 110_574), (60, 55_800, 111_412)])
def test_the_tabulated_length_of_a_degree(latitude, east, north):
    x, y = to_local([latitude, latitude + 1e-3], [7.001, 7], (latitude, 7))
    np.testing.assert_allclose([x[0], y[1]], [east / 1000, north / 1000], atol=1e-3)


@pytest.mark.parametrize("origin", [(49.46, 11.11), (-33.9, -70.6), (-16.8, 179.9999), (89.99, 0)])
def test_there_and_back_within_a_millimetre(origin):
    x, y = np.random.default_rng(0).uniform(-2800, 2800, (2, 100))
    np.testing.assert_allclose(to_local(*to_geographic(x, y, origin), origin), (x, y), rtol=0, atol=1e-3)
