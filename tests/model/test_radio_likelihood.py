import jax
import numpy as np
import pytest
from scipy import stats

from dslam import Params
from dslam.model import radio

X = np.linspace(-30, 30, 61)


def test_the_student_distribution_agrees_with_scipy():
    np.testing.assert_allclose(radio.student_density(X), stats.t.pdf(X, radio.DEGREES_OF_FREEDOM), rtol=1e-4)
    np.testing.assert_allclose(radio.student_tail(X), stats.t.sf(X, radio.DEGREES_OF_FREEDOM), rtol=1e-4)


def test_the_tail_has_the_right_slope_at_zero():
    assert jax.grad(radio.student_tail)(0.0) == pytest.approx(-stats.t.pdf(0, radio.DEGREES_OF_FREEDOM), rel=1e-4)


@pytest.mark.parametrize("distance", [1.0, 10.0, 18.0])
def test_a_cut_off_density_still_sums_to_one(distance):
    readings = np.linspace(-90, 20, 5001)
    density = radio.inlier_density(Params().bluetooth.curve, readings, distance, -90.0)
    assert np.trapezoid(density, readings) == pytest.approx(1, abs=0.01)


def test_each_curve_inverts_and_has_its_steepness():
    curves, distance = radio.curves(Params(), np.arange(3)), np.full(3, 6.0)
    np.testing.assert_allclose(radio.implied_distance(curves, radio.expected(curves, distance)), distance, rtol=1e-4)
    slope = (radio.expected(curves, distance + 0.05) - radio.expected(curves, distance - 0.05)) / 0.1
    np.testing.assert_allclose(radio.steepness(curves, distance), slope, rtol=1e-3)
