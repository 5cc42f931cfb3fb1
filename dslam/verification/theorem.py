"""Many updates: the theorem for one particle, and where it stops holding.

Four users stand in a chain. In each round all take a noisy step, the first may see an anchor that is known exactly,
and then neighbours meet. Every matrix is a multiple of I, so the closed form is one linear recursion for each axis.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from dslam.events.arrays import Floats
from dslam.model.updates import Belief
from dslam.verification.lemmas import R, refine
from dslam.verification.report import Check, Comparison, average, compare, limit

STEP = 0.5  # P, in m² per axis
ROUNDS = 80
_GONE = 0.02  # metres that may be left of the errors, of up to 9 m, after so many rounds
START = np.array([[3.0, 5.0, 7.0, 9.0], [-2.0, 4.0, -6.0, 2.0]])  # errors in metres: [axis, user]
USERS = START.shape[1]
MEETINGS = ((1, 0, 3, 2), (0, 2, 1, 3))
"""Each user's partner in the two meetings of a round. A user who is their own partner meets nobody."""


def _belief(error: jax.Array, variance: float) -> Belief:
    return Belief.of(jnp.moveaxis(error, 0, -1), variance * jnp.eye(2))


def _simulate(random: np.random.Generator, trials: int) -> Floats:
    """The errors [with or without the anchor, round, axis, user, trial] of one particle, by the product's update."""

    def one_round(error: jax.Array, anchored: jax.Array, normal: jax.Array) -> jax.Array:
        error += STEP**0.5 * normal[0, :2]
        sees = anchored & (jnp.arange(USERS)[:, None] == 0)
        error = jnp.where(sees, refine(_belief(error, STEP), _belief(0 * error, 0.0), normal[1]), error)
        for partner, noise in zip(np.array(MEETINGS), normal[2:], strict=True):
            met = refine(_belief(error, STEP), _belief(error[:, partner], STEP), noise)
            error = jnp.where((partner != np.arange(USERS))[:, None], met, error)
        return error

    advance = jax.jit(jax.vmap(one_round, (0, 0, None)))
    errors = [np.tile(START[..., None], (2, 1, 1, trials))]
    for _ in range(ROUNDS):
        normal = random.normal(size=(2 + len(MEETINGS), 4, USERS, trials))
        errors.append(np.asarray(advance(errors[-1], np.array([True, False]), normal)))
    return np.stack(errors[1:], 1)


def _closed_form(anchored: bool) -> tuple[Floats, Floats]:
    """The expected errors [rounds, axis, user] and the expected squared errors [rounds, user]."""
    eye = np.eye(USERS)
    gain = np.where(anchored & (np.arange(USERS) == 0), STEP / (STEP + R), 0.0)
    stages = [(eye - np.diag(gain), gain)]
    for partner in np.array(MEETINGS):
        gain = np.where(partner != np.arange(USERS), STEP / (2 * STEP + R), 0.0)
        stages.append((eye + gain[:, None] * (eye[partner] - eye), gain))
    mean = START
    cov = 0 * eye
    means, squares = [], []
    for _ in range(ROUNDS):
        cov = cov + STEP * eye
        for matrix, gain in stages:  # an update adds the measurement's noise, and that of the draw
            mean = mean @ matrix.T
            cov = matrix @ cov @ matrix.T + np.diag(gain**2 * R + (gain > 0) * (1 - gain) * STEP)
        means.append(mean)
        squares.append((mean**2).sum(0) + 2 * np.diag(cov))
    return np.array(means), np.array(squares)


def _lengths(expected: Floats, measured: Floats, margin: Floats) -> Comparison:
    return Comparison(np.arange(1.0, ROUNDS + 1), *(np.linalg.norm(a, axis=1) for a in (expected, measured, margin)))


def checks(seed: int, trials: int, curves: dict[str, Comparison]) -> Iterator[Check]:
    """Those of many updates. What is to be drawn of them is put in `curves`."""
    errors, unaided = _simulate(np.random.default_rng([seed, 1]), trials)
    expected, squares = _closed_form(anchored=True)
    mean, margin = average(errors)
    left = curves["theorem"] = _lengths(expected, mean, margin)
    claim = "with one particle and one known anchor, every expected error follows the closed form to zero"
    yield compare("Theorem", claim, expected, mean, margin, holds=left.measured[-1] - left.margin[-1] < _GONE)
    claim = "so does that of the user who is three encounters away from the anchor, and never sees it"
    yield compare("Reach", claim, 0.0, left.measured[-1, -1], left.margin[-1, -1] + _GONE)

    mean, margin = average(unaided)
    curves["no anchor"] = _lengths(_closed_form(anchored=False)[0], mean, margin)
    claim = "without a known anchor, the users agree on their average error, and keep it"
    yield limit(compare("No known anchor", claim, START.mean(1, keepdims=True), mean[-1], margin[-1]))

    square, margin = average(np.square(errors).sum(1))
    root = np.sqrt(square)
    curves["noise floor"] = Comparison(left.x, np.sqrt(squares), root, margin / (2 * root + 1e-12))
    claim = "the mean squared error levels off above zero"
    yield limit(compare("Noise floor", claim, squares[-1], square[-1], margin[-1], holds=square[-1] > R / 2))
