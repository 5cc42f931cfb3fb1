"""The update that `joint` runs, against exact answers in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from dslam.estimators.joint import kalman, moments
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.standard import TickFactor
from dslam.events.arrays import Floats
from dslam.model import radio
from dslam.model.fixes import Fixes
from dslam.model.params import Params
from dslam.verification.report import Check, compare

INDEX = Index(users=2, anchors=3, clones=0)


def _exact(prior: Gaussian, jacobian: Floats, residual: Floats, variance: float) -> tuple[Floats, Floats]:
    """The posterior mean and covariance, in the information form, which `joint` does not use."""
    cov = np.linalg.inv(np.linalg.inv(prior.cov) + jacobian.T @ jacobian / variance).astype(float)
    return np.asarray(prior.mean) + cov @ jacobian.T @ residual / variance, cov


def _linear(prior: Gaussian, random: np.random.Generator) -> Check:
    shape = 70, kalman.TERMS
    used = random.random(shape[0]) < 0.8
    at = random.integers(INDEX.size, size=shape)
    weight = random.normal(size=shape)
    residual = random.normal(size=shape[0])
    rows = kalman.Measurements(*map(jnp.asarray, (used, at, weight, residual)))
    jacobian = np.zeros((shape[0], INDEX.size))
    np.add.at(jacobian, (np.arange(shape[0])[:, None], at), weight * used[:, None])
    found = jax.jit(lambda prior, rows: kalman.update(prior, [rows], crowded=True)[0])(prior, rows)
    claim = "its sparse update, in square-root blocks, is the Kalman update of the whole state"
    return compare("Joint update", claim, np.append(*_exact(prior, jacobian, residual, 1.0)), np.append(*found))


def _mixture(prior: Gaussian) -> Check:
    """A fix that may well be an outlier. The posterior is a mixture of two Gaussians."""
    factor = Fixes(outliers=0.5, outlier_scale=3.0, least_noise=0.0)  # type: ignore[arg-type]
    residual = np.array([0.4, -0.3])
    jacobian = np.eye(INDEX.size)[[0, INDEX.users]]
    x, y = jacobian @ prior.mean + residual
    variances = 0.25, 9 * 0.25
    spread = jacobian @ prior.cov @ jacobian.T
    chances = [stats.multivariate_normal.pdf(residual, cov=spread + v * np.eye(2)) for v in variances]
    means, covs = zip(*(_exact(prior, jacobian, residual, v) for v in variances), strict=True)
    cov = np.average(covs, 0, chances) + np.cov(np.transpose(means), aweights=chances, ddof=0)

    def update(prior: Gaussian, rows: TickFactor) -> Gaussian:
        return kalman.update(prior, [moments.from_factor(prior, INDEX, factor, rows, rows.offset)], crowded=False)[0]

    user = jnp.zeros(1, int)
    none = jnp.zeros((1, 2))
    columns = {"x": x[None], "y": y[None], "sigma": jnp.full(1, 0.5)}
    found = jax.jit(update)(prior, TickFactor(user == 0, user, user, none, none, columns))
    claim = "after a fix that may be an outlier, the whole state has the moments of the exact mixture"
    return compare("Joint, a mixture", claim, np.append(np.average(means, 0, chances), cov), np.append(*found), 1e-4)


def _ring() -> Check:
    """Ranges to a peer whose offset is uncertain by up to a third of the distance, against a fine grid."""
    distance, sigma, reading = np.array([[8.0, 6.0, 3.0], [0.5, 1.5, 1.0], [7.0, 4.5, 3.5]])
    noise = 0.8
    values = {"ranges.noise": noise, "ranges.scale": 1.0, "ranges.bias": 0.0, "ranges.outliers": 1e-9}
    curve = radio.curves(Params().replace(values), jnp.full(3, radio.RANGES))
    prior = distance[:, None] * [1, 0], sigma[:, None, None] ** 2 * np.eye(2)
    root, shift, added, _ = jax.jit(lambda *a: moments.radial_moments(*a))(curve, reading, radio.NO_LIMIT, *prior)
    measured = (root @ shift[..., None])[:, 0, 0], np.sqrt(root[:, 0] ** 2 / (1 + added))[:, 0]

    x, y = (axis.reshape(-1, 1) for axis in np.meshgrid(*[np.linspace(-6, 6, 301)] * 2))
    error = (reading - np.hypot(distance + sigma * x, sigma * y)) / noise
    weight = np.exp(-(x**2 + y**2) / 2) * stats.t.pdf(error, radio.DEGREES_OF_FREEDOM)
    mean = np.average(sigma * x, 0, weight)
    spread = np.sqrt(np.average((sigma * x - mean) ** 2, 0, weight))
    claim = "after a range, the offset's mean and spread along the line of sight are right to a tenth of that spread"
    return compare("Joint, a range", claim, [mean, spread], measured, spread / 10)


def checks(seed: int) -> list[Check]:
    """Each function is traced anew: a remembered compilation would not see a change to the update under test."""
    random = np.random.default_rng([seed, 2])
    root = random.normal(size=(INDEX.size, INDEX.size)) / 4
    prior = Gaussian(jnp.asarray(random.normal(size=INDEX.size)), 0.1 * jnp.eye(INDEX.size) + root @ root.T)
    return [_linear(prior, random), _mixture(prior), _ring()]
