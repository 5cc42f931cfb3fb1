import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dslam.model import plane

RANDOM = np.random.default_rng(0)
ROOTS = RANDOM.normal(size=(20, 2, 2))
COVS = ROOTS @ ROOTS.mT + 0.1 * np.eye(2)
POINTS = RANDOM.normal(size=(20, 2))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(plane.inverse, np.linalg.inv), (plane.determinant, np.linalg.det), (plane.cholesky, np.linalg.cholesky)],
)
def test_closed_forms_agree_with_lapack(ours, theirs):
    np.testing.assert_allclose(ours(COVS), theirs(COVS), rtol=1e-4, atol=1e-6)


def test_products_agree_with_matmul():
    np.testing.assert_allclose(plane.sandwich(ROOTS, COVS), ROOTS @ COVS @ ROOTS.mT, rtol=1e-5)


def test_rotation_is_complex_multiplication():
    turned = np.asarray(plane.apply(plane.rotation(POINTS), POINTS[::-1]))
    numbers = POINTS @ [1, 1j]
    np.testing.assert_allclose(turned @ [1, 1j], numbers * numbers[::-1], atol=1e-5)


def test_log_density_agrees_with_scipy():
    expected = [multivariate_normal(cov=cov).logpdf(x) for x, cov in zip(POINTS, COVS, strict=True)]
    np.testing.assert_allclose(plane.log_normal(POINTS, COVS), expected, rtol=1e-4)


def test_norm_has_a_gradient_at_zero():
    np.testing.assert_array_equal(jax.grad(plane.norm)(np.zeros(2)), 0)
