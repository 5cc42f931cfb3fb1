"""One update: Lemmas 1 and 2, the contraction rate, and where they stop holding.

Everybody's true position is the origin, so an estimate is its own error Ψ. The closed forms are plain NumPy. The
update is linear in its noise, so without noise it gives the expected error.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.events.arrays import Floats
from dslam.model import updates
from dslam.model.updates import Belief
from dslam.verification.report import Check, Comparison, average, compare, limit

EYE = np.eye(2)
P = np.array([[1.0, 0.4], [0.4, 0.6]])  # m², of the user's step
PEER_COV = np.array([[0.3, -0.1], [-0.1, 0.5]])  # m²
R = 0.25  # m², of a measurement
ERROR, PEER_ERROR = np.array([[3.0, -2.0], [0.5, 1.0]])  # metres


def gain(prior: Floats, noise: Floats) -> Floats:
    """The paper's contraction matrix, [I + (R + Σ) P⁻¹]⁻¹."""
    return np.asarray(np.linalg.inv(EYE + noise @ np.linalg.inv(prior)), float)


def refine(user: Belief, other: Belief, normal: Float[Array, "4 *trials"] | Floats) -> Float[Array, "2 *trials"]:
    """Algorithm 1 on one particle: a noisy offset is measured, and the position is drawn from the proposal."""
    x, y, *draw = jnp.asarray(normal)
    proposal, _ = updates.offset_update(user, other, jnp.asarray(R), (R**0.5 * x, R**0.5 * y))
    return jnp.stack(updates.sample(proposal, *draw))


def _compiled_refine(user: Belief, other: Belief, normal: Floats) -> Floats:
    # Traced anew at each call: a remembered compilation would not see a change to the update under test.
    return np.asarray(jax.jit(lambda *arguments: refine(*arguments))(user, other, normal))


def _belief(mean: Floats | Array, cov: Floats) -> Belief:
    return Belief.of(jnp.asarray(mean), jnp.asarray(cov))


def _closed_forms(normal: Floats) -> Iterator[Check]:
    k = gain(P, R * EYE + PEER_COV)
    met = _compiled_refine(_belief(ERROR, P), _belief(PEER_ERROR, PEER_COV), normal)
    claim = "an encounter moves the expected error to Ψa + K (Ψb - Ψa)"
    yield compare("Lemma 1", claim, ERROR + k @ (PEER_ERROR - ERROR), *average(met))

    centred = met - met.mean(1, keepdims=True)
    cov = np.linalg.inv(np.linalg.inv(R * EYE + PEER_COV) + np.linalg.inv(P)) + R * k @ k.T
    claim = "the particles scatter by [Q⁻¹ + P⁻¹]⁻¹ + K R Kᵀ"
    yield compare("Proposal", claim, cov, *average(centred[:, None] * centred))

    k = gain(P, R * EYE)
    mean, margin = average(_compiled_refine(_belief(ERROR, P), _belief(0 * ERROR, 0 * P), normal))
    claim = "a known anchor shrinks the expected error to (I - K) Ψ"
    yield compare("Lemma 2", claim, (EYE - k) @ ERROR, mean, margin, holds=np.hypot(*mean) < np.hypot(*ERROR))

    anchor = updates.map_update(_belief(ERROR, P), _belief(PEER_ERROR, 0 * P), jnp.asarray(R), jnp.asarray(False))
    kalman = np.append(ERROR + k @ (PEER_ERROR - ERROR), (EYE - k) @ P)
    claim = "Algorithm 3 is the Kalman update of the anchor"
    yield compare("Map update", claim, kalman, np.append(anchor.mean, anchor.cov))


def _scalar_gain(random: np.random.Generator, trials: int) -> Check:
    own, other = 3 * random.normal(size=(2, trials, 2))
    prior, other_cov = np.exp(random.normal(size=(2, trials, 1, 1))) * EYE
    after = np.linalg.norm(_compiled_refine(_belief(own, prior), _belief(other, other_cov), np.zeros(4)), axis=0)
    own, other = np.linalg.norm([own, other], axis=2)
    kept = np.where(other < own, after < own, after <= other)
    claim = "with a scalar gain the worse user gains, and the better never falls behind the other; share of pairs"
    return compare("Lemma 1, the bound", claim, 1.0, kept.mean(), holds=kept)


def _contraction(curves: dict[str, Comparison]) -> Check:
    scales = np.geomspace(0.01, 100, 17)
    priors = scales[:, None, None] * P
    derivative = jax.jacfwd(lambda e, p: refine(_belief(e, p), _belief(0 * e, 0 * p), np.zeros(4)))
    jacobian = np.asarray(jax.jit(jax.vmap(derivative, (None, 0)))(ERROR, priors))
    closed = EYE - gain(priors, R * EYE)
    expected, rates = np.sort(np.abs(np.linalg.eigvals(np.nan_to_num([closed, jacobian]))))
    curves["contraction"] = Comparison(scales, expected, rates, 0 * rates)
    claim = "by autodiff, a sighting multiplies the error by I - K, whose eigenvalues are below 1"
    return compare("Contraction rate", claim, closed, jacobian, holds=rates < 1)


def _matrix_gain(normal: Floats, curves: dict[str, Comparison]) -> Check:
    """Ψa = (0, 1) meets Ψb = (1, 0), with a P that grows ever longer along x."""
    stretch = np.geomspace(1, 100, 9)
    other, own = EYE
    priors = np.array([np.diag([R * s, R / s]) for s in stretch])
    expected = np.linalg.norm(own + gain(priors, R * EYE) @ (other - own), axis=1)
    met = _compiled_refine(_belief(own, priors[:, None]), _belief(other, 0 * P), normal)
    measured, margin = np.linalg.norm(average(met), axis=1)
    curves["matrix gain"] = Comparison(stretch, expected, measured, margin)
    claim = "with a matrix gain, two errors of length 1 give a longer one"
    return compare("Matrix gain", claim, expected[-1], measured[-1], margin[-1], holds=measured[-1] - margin[-1] > 1)


def _range_only(curves: dict[str, Comparison]) -> Check:
    """Exact ranges to a known point move the estimate along the line to that point, and so stop on a circle."""
    point = np.array([5.0, 0.0])
    user = _belief(np.array([-2.0, 3.0]), R * EYE)
    path = []
    for _ in (count := np.arange(16.0)):
        path.append(np.asarray(user.mean))
        after, _ = updates.range_update(user, _belief(point, 0 * P), jnp.asarray(5.0), jnp.asarray(R))
        user = user._replace(x=after.x, y=after.y)
    radius = np.linalg.norm(path[0] - point)
    radii = 5 + (radius - 5) * 0.5**count  # P = R makes the gain a half
    expected = np.linalg.norm(point + radii[:, None] * (path[0] - point) / radius, axis=1)
    measured = np.linalg.norm(path, axis=1)
    curves["range only"] = Comparison(count, expected, measured, 0 * measured)
    claim = "ranges to one known point leave the error across the line of sight"
    return compare("Range only", claim, expected[-1], measured[-1], holds=np.allclose(measured, expected, atol=1e-5))


def checks(seed: int, trials: int, curves: dict[str, Comparison]) -> list[Check]:
    """Those of one update. What is to be drawn of them is put in `curves`."""
    random = np.random.default_rng([seed, 0])
    normal = random.normal(size=(4, trials))
    found = [*_closed_forms(normal), _scalar_gain(random, trials), _contraction(curves)]
    return [*found, limit(_matrix_gain(normal, curves)), limit(_range_only(curves))]
