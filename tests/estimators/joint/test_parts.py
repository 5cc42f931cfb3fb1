"""The joint filter's parts against dense linear algebra, brute-force integration and enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.stats import multivariate_normal

from dslam import Params
from dslam.estimators.filter import Joins
from dslam.estimators.joint import association, gaussian, kalman, moments
from dslam.estimators.joint.anchor_table import AnchorTable, Links
from dslam.estimators.joint.gaussian import Gaussian, Index, copy_points
from dslam.estimators.joint.kalman import Measurements
from dslam.model import motion, radio

INDEX = Index(users=2, anchors=4, clones=1)
PARAMS = Params()


def some_state(seed=0):
    random = np.random.default_rng(seed)
    root = random.normal(size=(INDEX.size, INDEX.size)) / 4
    return Gaussian(random.normal(size=INDEX.size), root @ root.T + 0.1 * np.eye(INDEX.size))


def test_an_update_in_blocks_is_the_kalman_update():
    random, (mean, cov), count = np.random.default_rng(1), some_state(), 70
    at, weight = random.integers(INDEX.size, size=(count, kalman.TERMS)), random.normal(size=(count, kalman.TERMS)) / 3
    rows = Measurements(random.random(count) < 0.8, at, weight, random.normal(size=count))
    jacobian = np.zeros((count, INDEX.size))
    np.add.at(jacobian, (np.arange(count)[:, None], at), weight * rows.used[:, None])
    expected = np.linalg.inv(np.linalg.inv(cov) + jacobian.T @ jacobian)

    found, log_evidence = jax.jit(lambda *a: kalman.update(*a, crowded=False))(Gaussian(mean, cov), [rows])
    np.testing.assert_allclose(found.cov, expected, atol=1e-4)
    np.testing.assert_allclose(found.mean, mean + expected @ jacobian.T @ rows.residual, atol=1e-4)
    innovation = (jacobian @ cov @ jacobian.T + np.eye(count))[np.ix_(rows.used, rows.used)]
    exact = multivariate_normal(cov=innovation).logpdf(rows.residual[rows.used])
    assert log_evidence == pytest.approx(exact + rows.used.sum() * np.log(2 * np.pi) / 2, abs=0.01)


def test_a_move_and_a_join_are_the_dense_prediction():
    (mean, cov), (walker, newcomer) = some_state(), np.asarray(INDEX.user(jnp.arange(2), slice(None)))
    moves = motion.move(PARAMS.motion, motion.Steps(*np.array([[2.0, 0], [0.7, 0], [1.5, 0], [0.2, 0]])))
    joins = Joins(np.array([False, True]), np.array([[0, 0], [3.0, 4.0]]), np.array([0, 2.0]))
    found = jax.jit(gaussian.advance, static_argnums=1)(Gaussian(mean, cov), INDEX, PARAMS, joins, moves)

    own, jacobian, noise = np.ix_(walker[:5], walker[:5]), np.eye(INDEX.size), np.zeros_like(cov)
    step = jax.jit(motion.transition)(PARAMS.motion, mean[walker[:5]], cov[own], jax.tree.map(lambda a: a[0], moves))
    jacobian[own], noise[own] = step.jacobian, step.noise
    jacobian[newcomer] = 0
    jacobian[newcomer[2:4], INDEX.first_mark - 2 + np.arange(2)] = 1
    start_cov = motion.start(PARAMS.motion, joins.position[1], joins.sigma[1])[1]
    noise[newcomer, newcomer] = [*np.diag(start_cov), PARAMS.bluetooth.offset_noise**2]
    np.testing.assert_allclose(found.cov, jacobian @ cov @ jacobian.T + noise, atol=1e-4)
    np.testing.assert_allclose(found.mean[walker[:5]], step.mean, atol=1e-5)
    np.testing.assert_allclose(found.mean[newcomer[:2]], [3, 4])


def test_a_copied_point_is_its_source_with_an_offset_and_noise():
    (mean, cov), used, variance = some_state(), np.array([True, True, False]), np.array([0.3, 0.5, 0.7])
    source, target = np.array([[0, 2], [0, 2], [1, 3]]), np.asarray(INDEX.anchor(jnp.array([2, 0, 1])))
    found = jax.jit(copy_points)(Gaussian(mean, cov), used, source, target, np.ones((3, 2)), variance)

    origin, shift, noise = np.arange(INDEX.size), np.zeros(INDEX.size), np.zeros(INDEX.size)
    origin[target[used]], shift[target[used]], noise[target[used]] = source[used], 1, variance[used, None]
    np.testing.assert_allclose(found.mean, mean[origin] + shift, atol=1e-6)
    np.testing.assert_allclose(found.cov, cov[np.ix_(origin, origin)] + np.diag(noise), atol=1e-6)


@pytest.mark.parametrize(
    ("source", "reading", "distance", "sigma"),
    [(0, -75.0, 6.0, 0.7), (0, -62.0, 2.0, 3.0), (0, -70.0, 9.0, 4.0), (0, -45.0, 30.0, 1.0), (2, 5.0, 5.5, 0.5)],
    ids=["linear", "uncertain as far", "far off", "outlier", "range"],
)
def test_quadrature_agrees_with_a_fine_grid(source, reading, distance, sigma):
    curve, mean, cov = radio.curves(PARAMS, np.array([source])), np.array([distance, 0.0]), sigma**2 * np.eye(2)
    arguments = curve, np.array([reading]), np.array([radio.NO_LIMIT]), mean[None], cov[None]
    root, shift, added, _ = (np.asarray(a[0]) for a in jax.jit(moments.radial_moments)(*arguments))

    grid = mean + sigma * np.stack(np.meshgrid(*[np.linspace(-6, 6, 400)] * 2), -1).reshape(-1, 2)
    likelihood = np.exp(jax.jit(radio.log_likelihood)(curve, reading, np.hypot(*grid.T), radio.NO_LIMIT))
    weight = multivariate_normal(mean, cov).pdf(grid) * likelihood
    exact = np.cov(grid.T, aweights=weight, ddof=0)
    np.testing.assert_allclose(mean + root @ shift, weight @ grid / weight.sum(), atol=0.25 * np.sqrt(exact[0, 0]))
    np.testing.assert_allclose(np.sqrt(np.diag(root / (1 + added) @ root.T)), np.sqrt(np.diag(exact)), rtol=0.3)


def test_particles_are_the_exact_mixture_over_associations():
    (mean, cov), zeros = some_state(2), np.zeros(4, int)
    belief, params = np.eye(12)[zeros], PARAMS.replace({"anchors.p0": 0.02}).anchors
    table = AnchorTable(zeros == 0, np.arange(1, 5), *[zeros] * 4, zeros + 1, belief, np.zeros((4, 8)), zeros)
    links = Links(np.ones(3, bool), np.array([2, 2, 3]), np.array([0, 1, 1]))  # the first two exclude each other
    proposal = association.Proposal(links, links, np.zeros(3), zeros, 0.0)
    weigh = jax.jit(association.weigh, static_argnums=1)
    probability, shift, spread = weigh(Gaussian(mean, cov), INDEX, table, params, proposal)

    rows, user = np.eye(INDEX.size)[INDEX.anchor(links.child)], np.asarray(INDEX.user(jnp.array(1)))
    rows -= np.eye(INDEX.size)[INDEX.anchor(links.parent)]
    choices = np.array([c for c in itertools.product([False, True], repeat=3) if not (c[0] and c[1])])
    weights, means, covs = [], [], []
    for choice in choices:
        h = rows[choice].reshape(-1, INDEX.size)
        innovation = h @ cov @ h.T + 0.05**2 * np.eye(len(h))
        gain = cov @ h.T @ np.linalg.inv(innovation)
        weights.append(multivariate_normal(h @ mean, innovation).pdf(0) / 0.02 ** choice.sum() if len(h) else 1.0)
        means.append((-gain @ h @ mean)[user])
        covs.append((-gain @ h @ cov)[np.ix_(user, user)])
    weights = np.array(weights) / np.sum(weights)
    assert 0.05 < min(weights @ choices) < max(weights @ choices) < 0.95
    np.testing.assert_allclose(probability, weights @ choices, atol=1e-3)
    np.testing.assert_allclose(shift[1], weights @ means, atol=1e-3)
    expected = np.tensordot(weights, covs, 1) + np.cov(np.transpose(means), aweights=weights, ddof=0)
    np.testing.assert_allclose(spread[1], expected, atol=1e-3)


def test_the_written_derivative_of_the_update_matches_finite_differences():
    random, count = np.random.default_rng(3), 40
    used, at = random.random(count) < 0.8, random.integers(INDEX.size, size=(count, kalman.TERMS))

    def updated(mean, root, weight, residual):
        return kalman.update(Gaussian(mean, root @ root.T), [Measurements(used, at, weight, residual)], crowded=False)

    with jax.enable_x64():
        values = [
            random.normal(size=s) / 3 for s in (INDEX.size, (INDEX.size, INDEX.size), (count, kalman.TERMS), count)
        ]
        check_grads(jax.jit(updated), values, 1, modes=["rev"], eps=1e-6)
