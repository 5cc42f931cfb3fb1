import jax
import numpy as np
import pytest
from scipy import optimize, stats

from dslam.model import updates
from dslam.model.updates import Belief

USER = np.array([1.0, -2.0]), np.array([[2.0, 0.7], [0.7, 1.0]])
OTHER = np.array([4.0, 0.5]), np.array([[0.3, -0.1], [-0.1, 0.6]])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def kalman(jacobian, innovation, noise):
    """In information form, as the paper has it."""
    mean, cov = USER
    after = np.linalg.inv(jacobian.T @ np.linalg.inv(noise) @ jacobian + np.linalg.inv(cov))
    density = stats.multivariate_normal(cov=jacobian @ cov @ jacobian.T + noise).logpdf(innovation)
    return mean + after @ jacobian.T @ np.linalg.inv(noise) @ innovation, after, density


def assert_same(found, expected):
    for a, b in zip((found[0].mean, found[0].cov, found[1]), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


def test_offset_update_is_kalman():
    found = updates.offset_update(Belief.of(*USER), Belief.of(*OTHER), 0.2, (0.5, -1.0))
    assert_same(found, kalman(-np.eye(2), [0.5, -1.0] - (OTHER[0] - USER[0]), OTHER[1] + 0.2 * np.eye(2)))


def test_range_update_is_extended_kalman():
    distance = np.linalg.norm(USER[0] - OTHER[0])
    jacobian = (USER[0] - OTHER[0])[None] / distance
    found = updates.range_update(Belief.of(*USER), Belief.of(*OTHER), 3.0, 0.2)
    assert_same(found, kalman(jacobian, np.array([3 - distance]), jacobian @ OTHER[1] @ jacobian.T + 0.2))


def test_iterating_finds_the_mode_and_counts_the_range_once():
    def cost(x):
        return (x - USER[0]) @ np.linalg.solve(USER[1], x - USER[0]) + (np.linalg.norm(x - OTHER[0]) - 2) ** 2 / 0.2

    arguments = Belief.of(*USER), Belief.of(*OTHER).scaled(0.0), 2.0, 0.2
    found, _ = updates.iterated_range_update(*arguments, 1e-7, 50)
    np.testing.assert_allclose(found.mean, optimize.minimize(cost, USER[0]).x, atol=1e-4)
    assert np.trace(np.linalg.inv(found.cov) - np.linalg.inv(USER[1])) == pytest.approx(1 / 0.2, rel=1e-4)
    once = updates.range_update(*arguments)[0]
    np.testing.assert_allclose(updates.iterated_range_update(*arguments, 100.0, 50)[0], once)
    assert np.linalg.norm(once.mean - found.mean) > 0.01


def test_a_range_on_one_spot_changes_nothing():
    def after(mean):
        return updates.range_update(Belief.of(mean, USER[1]), Belief.of(*USER), 2.0, 0.2)[0].mean

    np.testing.assert_array_equal(after(USER[0]), USER[0])
    assert np.isfinite(jax.jit(jax.jacrev(after))(USER[0])).all()


def test_map_update_averages_sightings():
    points = np.array([[0.0, 0.0], [1.0, 3.0], [2.0, 0.0]])
    anchor = Belief.of(*OTHER)
    for i, point in enumerate(points):
        anchor = updates.map_update(anchor, Belief.of(point, np.zeros((2, 2))), 0.3, i == 0)
    np.testing.assert_allclose(anchor, [1, 1, 0.1, 0, 0.1], atol=1e-12)


def test_association_is_bayes_rule():
    share, mapped, log_total = updates.associate(np.log([0.03, 0.01]), np.log(0.06))
    np.testing.assert_allclose([*share, mapped, np.exp(log_total)], [0.75, 0.25, 0.4, 0.1])


def test_blend_has_the_moments_of_the_mixture():
    found = updates.blend(Belief.of(*USER), Belief.of(*OTHER), 0.3)
    mean = 0.7 * USER[0] + 0.3 * OTHER[0]
    second = sum(p * (cov + np.outer(at, at)) for p, (at, cov) in ((0.7, USER), (0.3, OTHER)))
    np.testing.assert_allclose(found.mean, mean)
    np.testing.assert_allclose(found.cov, second - np.outer(mean, mean))
