"""Gaussian stand-ins for likelihoods that are not Gaussian, by matching moments (assumed density filtering).

A linearised range fails when the uncertainty is as large as the distance. So each reading's exact likelihood is
integrated against the prior of the pair's offset, by adaptive Gauss-Hermite quadrature.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.estimators.joint import gaussian
from dslam.estimators.joint.events import Passages, Readings
from dslam.estimators.joint.gaussian import Differences, Gaussian, Index, Sites
from dslam.model import plane, radio, trails
from dslam.model.params import Params
from dslam.model.plane import Matrix, Number, Vector

_ORDER = 7
_points, _weights = np.polynomial.hermite_e.hermegauss(_ORDER)
_NODE_X, _NODE_Y = (axis.ravel()[:, None] for axis in np.meshgrid(_points, _points))
_NODE_WEIGHT = np.outer(_weights, _weights).ravel()[:, None] / (2 * np.pi) * np.exp((_NODE_X**2 + _NODE_Y**2) / 2)
_EARSHOT = 200.0  # m²: about the area within which phones hear each other
_LEAST_GAIN = 1e-4


def _to_sites(of: Differences, prior_root: Matrix, mean: Vector, cov: Matrix, weight: Number) -> Sites:
    """The site that takes a standard normal to (mean, cov), to the power `weight`, in the prior's whitened frame.

    A direction in which the posterior is the wider keeps the prior's width: parallel sites then cannot add up to a
    negative precision.
    """
    middle = plane.trace(cov) / 2
    skew = cov - plane.isotropic(middle)
    radius = jnp.sqrt(skew[:, 0, 0] ** 2 + skew[:, 0, 1] ** 2 + 1e-6 * middle**2)
    variances = jnp.stack([middle + radius, jnp.maximum(middle - radius, 1e-6 * middle)])
    gained = jnp.maximum(1 / variances - 1, _LEAST_GAIN)

    def from_eigenvalues(values: Float[Array, "2 sites"]) -> Matrix:
        return plane.isotropic(values.mean(0)) + ((values[0] - values[1]) / (2 * radius))[:, None, None] * skew

    scale = jnp.where(weight > 0, jnp.sqrt(jnp.maximum(weight, 1e-12)), 0.0)
    root = plane.times(from_eigenvalues(scale * jnp.sqrt(gained)), plane.inverse(prior_root))
    return Sites(of, root, plane.apply(from_eigenvalues(scale * (1 + gained) * jax.lax.rsqrt(gained)), mean))


def _whitened_posterior(root: Matrix, innovation: Vector, noise: Matrix) -> tuple[Vector, Matrix]:
    """The Kalman update of ξ ~ N(0, I) by a measurement of `root @ ξ`."""
    seen = plane.times(root.mT, plane.inverse(noise))
    cov = plane.inverse(jnp.eye(2) + plane.times(seen, root))
    return plane.apply(cov, plane.apply(seen, innovation)), cov


def radial_moments(
    curve: radio.Curve, reading: Number, limit: Number, mean: Vector, cov: Matrix
) -> tuple[Vector, Matrix]:
    """Posterior mean and covariance of ξ, where the offset `mean + cholesky(cov) @ ξ` has the length that was read."""
    root, distance, ring = plane.cholesky(cov), plane.norm(mean), radio.implied_distance(curve, reading)
    unit = mean / distance[:, None]

    # The nodes go where prior and likelihood overlap: a wide Gaussian stands in for the likelihood's ring.
    steepness = radio.steepness(curve, ring + jnp.clip(distance - ring, 0, ring + 1) / 2)
    width = (1.5 * curve.noise / steepness) ** 2
    sideways = plane.trace(cov) - plane.dot(unit, plane.apply(cov, unit))
    bent = sideways**2 / (2 * (distance**2 + sideways))
    bent = bent * ring**2 / (2 * bent + ring**2 + 1e-6)  # how far the ring curves away within the prior
    aimed = distance**2 / (distance**2 + sideways)
    stand_in = plane.along_across(unit, width + 2 * bent, width + 2 * bent + 4 * aimed * ring**2)
    centre, spread = _whitened_posterior(root, (aimed * ring)[:, None] * unit - mean, stand_in)
    shape = plane.cholesky(spread)
    a = centre[:, 0] + shape[:, 0, 0] * _NODE_X
    b = centre[:, 1] + shape[:, 1, 0] * _NODE_X + shape[:, 1, 1] * _NODE_Y
    x, y = mean[:, 0] + root[:, 0, 0] * a, mean[:, 1] + root[:, 1, 0] * a + root[:, 1, 1] * b

    # A ring thinner than the nodes can resolve is blurred, which errs on the side of doubt.
    blurred = curve._replace(noise=jnp.sqrt(jnp.maximum(curve.noise**2, steepness**2 * bent / 2)))
    density = radio.inlier_density(blurred, reading, jnp.sqrt(x**2 + y**2 + 1e-6), limit)
    weight = _NODE_WEIGHT * jnp.exp(-(a**2 + b**2) / 2) * density * ((1 - curve.outliers) * plane.determinant(shape))
    # Being heard at all is evidence of nearness for a user who could be anywhere, so an outlier is then less likely.
    outlier = curve.outliers / curve.outlier_span / (1 + plane.trace(cov) / _EARSHOT)
    total = weight.sum(0) + outlier
    weight, outlier = weight / total, outlier / total
    shift = jnp.stack([(weight * a).sum(0), (weight * b).sum(0)], -1)
    a, b = a - shift[:, 0], b - shift[:, 1]
    ab = (weight * a * b).sum(0)
    genuine = plane.matrix((weight * a * a).sum(0), ab, ab, (weight * b * b).sum(0))
    return shift, genuine + outlier[:, None, None] * (jnp.eye(2) + plane.outer(shift, shift)) + 1e-7 * jnp.eye(2)


def reading_sites(state: Gaussian, index: Index, params: Params, readings: Readings, offset: Vector) -> Sites:
    """`offset` takes the pair's offset at the tick's end to the one at the reading."""
    curve = radio.curves(params, readings.source)
    of = gaussian.difference(index.user(readings.user), index.user(readings.peer), offset)
    mean, cov = gaussian.mean_of(state, of), gaussian.cov_of(state, of)

    # A louder pair of phones looks like a nearer one, so their RSS offsets join the site as a shift along the radius.
    phones = jnp.stack([index.rss_offset(readings.user), index.rss_offset(readings.peer)], -1)
    heard = readings.source == radio.BLUETOOTH
    loudness, doubt = heard * state.mean[phones].sum(-1), heard * gaussian.block(state.cov, phones, phones).sum((1, 2))
    reach = jnp.sqrt(plane.dot(mean, mean) + plane.trace(cov))
    unit = mean / reach[:, None] / (1 + plane.trace(cov) / _EARSHOT)[:, None]
    per_db = (heard / radio.steepness(curve, reach))[:, None] * unit
    of = Differences(
        jnp.concatenate([of.at, jnp.broadcast_to(phones[:, None], of.at.shape)], -1),
        jnp.concatenate([of.weight, jnp.broadcast_to(per_db[..., None], of.at.shape)], -1),
        of.offset,
    )
    noise = jnp.sqrt(curve.noise**2 + doubt * (1 - plane.dot(unit, unit)))
    cov = gaussian.cov_of(state, of)
    curve = curve._replace(level=curve.level + loudness, noise=noise)
    moments = radial_moments(curve, readings.reading, readings.limit, mean, cov)
    return _to_sites(of, plane.cholesky(cov), *moments, readings.used * radio.novelty(curve, readings.moved))


def passage_sites(state: Gaussian, index: Index, params: Params, passages: Passages, offset: Vector) -> Sites:
    """A trail match is true or false, and the moments of that mixture have a closed form."""
    of = gaussian.difference(index.user(passages.user), index.crumb(passages.crumb), offset)
    mean, cov = gaussian.mean_of(state, of), gaussian.cov_of(state, of)
    noise, log_odds, weight = trails.match_likelihood(params.trails, passages.source, passages.score, passages.heading)
    true = jax.nn.sigmoid(log_odds + plane.log_normal(mean, cov + noise))[:, None]
    root = plane.cholesky(cov)
    shift, spread = _whitened_posterior(root, -mean, noise)
    spread = true[..., None] * spread + (1 - true)[..., None] * (jnp.eye(2) + plane.outer(true * shift, shift))
    return _to_sites(of, root, true * shift, spread, passages.used * weight * passages.share)
