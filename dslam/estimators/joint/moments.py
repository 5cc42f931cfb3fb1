"""Gaussian stand-ins for likelihoods that are not Gaussian, by matching moments (assumed density filtering).

A linearised range fails when the uncertainty is as large as the distance. So each reading's exact likelihood is
integrated against the prior of the pair's offset, by adaptive Gauss-Hermite quadrature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dslam.estimators.joint import gaussian
from dslam.estimators.joint.gaussian import Gaussian, Index
from dslam.estimators.joint.kalman import Measurements, log_marginal, of_offsets
from dslam.estimators.standard import TickFactor, TickMatches, TickReadings
from dslam.estimators.trees import stored
from dslam.model import plane, radio, trails
from dslam.model.factor import Columns, Factor
from dslam.model.params import Params
from dslam.model.plane import Matrix, Number, Vector

_ORDER = 7
_LEAST_PRECISION = 1e-3
_SLIGHT = 0.3
_UNLIKELY = -6.9  # log odds below which a match is not worth an update
_RELINEARISATIONS = 3


def _nodes(order: int) -> Float[np.ndarray, "3 nodes 1"]:
    """x, y and weight. Made anew for each trace: JAX remembers an array in the precision in which it first saw it."""
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    x, y = np.meshgrid(points, points)
    return np.stack([x, y, np.outer(weights, weights) / (2 * np.pi) * np.exp((x**2 + y**2) / 2)]).reshape(3, -1, 1)


def _root_towards(cov: Matrix, unit: Vector) -> Matrix:
    """A square root of `cov` whose second column is at right angles to `unit`."""
    across = jnp.stack([-unit[:, 1], unit[:, 0]], -1)
    pulled = plane.apply(cov, unit)
    variance = plane.dot(unit, pulled)
    rest = jnp.maximum(plane.determinant(cov) / variance, 1e-7 * plane.trace(cov))
    return jnp.stack([pulled * jax.lax.rsqrt(variance)[:, None], across * jnp.sqrt(rest)[:, None]], -1)


class Tilted(NamedTuple):
    """A prior times one likelihood. The variable is its mean + `root @ ξ`, with ξ ~ N(0, I) under the prior."""

    root: Matrix
    shift: Vector  # the mean of ξ
    added: Vector  # precision, on each axis of ξ
    log_evidence: Number


def _to_measurements(used: Array, at: Array, jacobian: Array, tilted: Tilted, exponent: Number) -> Measurements:
    """Measurements that give ξ those moments, for a likelihood with this tempering exponent.

    A variance that grew is left as it was, so that parallel updates never add up to a negative precision.
    """
    added = jnp.maximum(tilted.added, _LEAST_PRECISION)
    strength = jnp.sqrt(added * jnp.maximum(exponent, 1e-9)[:, None])
    residual = strength * (1 + 1 / added) * tilted.shift
    excess = exponent * tilted.log_evidence - jnp.where(used, log_marginal(residual, strength**2), 0.0).sum(1)
    rows = of_offsets(used, at, strength[..., None] * plane.inverse(tilted.root), jacobian, residual)
    return rows._replace(log_excess=jnp.where(exponent > 0, excess, 0.0))


def _whitened_posterior(root: Matrix, innovation: Vector, noise: Matrix) -> tuple[Vector, Matrix]:
    """The Kalman update of ξ ~ N(0, I) by a measurement of `root @ ξ`."""
    seen = plane.times(root.mT, plane.inverse(noise))
    cov = plane.inverse(jnp.eye(2) + plane.times(seen, root))
    return plane.apply(cov, plane.apply(seen, innovation)), cov


def radial_moments(
    curve: radio.Curve, reading: Number, limit: Number, mean: Vector, cov: Matrix, earshot: Number | float = np.inf
) -> Tilted:
    """Once an offset is known to have the length that was read. The first axis of ξ is the radial one."""
    mean += jnp.array([1e-4, 0.0])  # two users on one spot still need an axis
    distance = jnp.sqrt(plane.dot(mean, mean) + 1e-20)
    ring = radio.implied_distance(curve, reading)
    unit = mean / distance[:, None]
    root = _root_towards(cov, unit)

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
    node_x, node_y, node_weight = _nodes(_ORDER)
    origin, axes, middle, factor = stored((mean.T, root.T, centre.T, shape.T))  # readings last, so that loops vectorise
    a, b = stored([middle[i] + factor[0, i] * node_x + factor[1, i] * node_y for i in range(2)])
    x, y = (origin[i] + axes[0, i] * a + axes[1, i] * b for i in range(2))

    # A ring thinner than the nodes can resolve is blurred, which errs on the side of doubt.
    blurred = stored(radio.widened(curve, jnp.maximum(steepness**2 * bent / 2 - curve.noise**2, 0.0)))
    density = radio.inlier_density(blurred, reading, stored(jnp.sqrt(x**2 + y**2 + 1e-6)), limit)
    weight = stored(node_weight * jnp.exp(-(a**2 + b**2) / 2) * density)
    # Being heard at all is evidence of nearness for a user who could be anywhere, so an outlier is then less likely.
    background = radio.background(curve, reading, limit)
    outlier = background / (1 + plane.trace(cov) / earshot)
    # Moments about the nodes' centre, which keeps a narrow posterior from cancelling.
    x, y = node_x[:, 0], node_y[:, 0]
    plain, *by_node = gaussian.product(jnp.stack([x**0, x, y, x * x, x * y, y * y]), weight)
    firsts = plane.apply(shape, jnp.stack(by_node[:2], -1))
    seconds = jnp.diagonal(plane.sandwich(shape, plane.matrix(by_node[2], by_node[3], by_node[3], by_node[4])), 0, 1, 2)
    sums = jnp.column_stack([plain, firsts, seconds]) * (radio.genuine_share(curve) * plane.determinant(shape))[:, None]
    total = sums[:, :1] + outlier[:, None]
    first = (sums[:, 1:3] - outlier[:, None] * centre) / total
    second = (sums[:, 3:] + outlier[:, None] * (1 + centre**2)) / total
    return Tilted(root, centre + first, 1 / jnp.maximum(second - first**2, 1e-7) - 1, jnp.log(sums[:, 0] + background))


def from_readings(
    state: Gaussian, index: Index, params: Params, readings: TickReadings, offset: Vector
) -> Measurements:
    """`offset` takes the pair's offset at the tick's end to the one at the reading."""
    curve = radio.after(radio.curves(params, readings.source), readings.change)
    heard = readings.source == radio.BLUETOOTH
    phones = jnp.stack([index.rss_offset(readings.user), index.rss_offset(readings.peer)], -1)
    at = jnp.concatenate(
        [index.user(readings.user), index.user(readings.peer), phones, index.site[readings.source]], -1
    )
    means, covs = state.mean[at], gaussian.block(state.cov, at, at)
    mean = means[:, :2] - means[:, 2:4] + offset
    spread = plane.trace(gaussian.offset_cov(covs[:, :4, :4], gaussian.DIFFERENCE))

    # A louder pair of phones, or a louder site, looks like a nearer pair: so those join in as a shift along the radius.
    # That is true to first order only. As far as it would reach beyond that, it counts as noise instead.
    reach = jnp.sqrt(plane.dot(mean, mean) + jnp.abs(spread))
    curve = radio.at_site(curve, heard * means[:, 4:6].sum(1) + means[:, 6], means[:, 7])
    by_bias = jnp.stack([heard, heard, jnp.ones_like(reach), radio.leverage(curve, reach)], -1)
    steepness = radio.steepness(curve, reach)
    bias_variance = plane.sandwich(by_bias[:, None], covs[:, 4:, 4:])[:, 0, 0]
    linear = jax.lax.rsqrt(1 + 4 * bias_variance / (steepness * (reach + curve.near)) ** 2) / (
        1 + spread / params.joint.earshot
    )
    unit = mean * (linear / reach)[:, None]
    jacobian = jnp.pad(gaussian.DIFFERENCE, ((0, 0), (0, 4)))
    jacobian += (unit / steepness[:, None])[..., None] * jnp.pad(by_bias, ((0, 0), (4, 0)))[:, None]
    curve = radio.widened(curve, jnp.abs(bias_variance) * (1 - plane.dot(unit, unit)))
    cov = gaussian.offset_cov(covs, jacobian)
    tilted = radial_moments(curve, readings.reading, readings.limit, mean, cov, params.joint.earshot)

    # Across the radius the variance grows as often as it shrinks a little. Keeping only that lucky half would claim
    # what a distance cannot tell, so slight additions fade out, which also halves the work.
    across = jnp.maximum(tilted.added[:, 1] - _SLIGHT, 0.0)
    kept = jnp.stack([jnp.ones_like(across), across / (across + _SLIGHT)], -1)
    used = readings.used[:, None] & (kept > 0)
    tilted = tilted._replace(shift=kept * tilted.shift, added=kept * tilted.added)
    exponent = readings.used * radio.tempering(curve, readings.moved, readings.elapsed)
    return _to_measurements(used, at, jacobian, tilted, exponent)


def _mixture(root: Matrix, log_evidence: Float[Array, "2 sites"], parts: tuple[tuple[Vector, Matrix], ...]) -> Tilted:
    """The moments of two Gaussians over ξ, each of which has its part of the evidence."""
    (shift, spread), (other_shift, other_spread) = parts
    p = jax.nn.sigmoid(log_evidence[0] - log_evidence[1])[:, None]
    apart = plane.outer(p * (shift - other_shift), shift - other_shift)
    shift = p * shift + (1 - p) * other_shift
    spread = p[..., None] * spread + (1 - p)[..., None] * (other_spread + apart)
    # Turn ξ so that the posterior's axes are its own. A circle has none, and no derivative, so it is stretched.
    spread = spread.at[:, 0, 0].multiply(1 + 5e-5)
    angle = jnp.arctan2(2 * spread[:, 0, 1], spread[:, 0, 0] - spread[:, 1, 1] + 1e-9) / 2
    axes = plane.rotation(plane.direction(angle))
    variance = jnp.maximum(jnp.diagonal(plane.sandwich(axes.mT, spread), axis1=1, axis2=2), 1e-7)
    return Tilted(plane.times(root, axes), plane.apply(axes.mT, shift), 1 / variance - 1, jnp.logaddexp(*log_evidence))


def from_passages(
    state: Gaussian, index: Index, params: Params, passages: TickMatches, offset: Vector
) -> tuple[Measurements, Vector, Number]:
    """A trail match is true or false, and the moments of that mixture have a closed form.

    Also gives its offset, and the chance that it is true.
    """
    at, mean, cov = gaussian.between(state, index.user(passages.user), index.clone(passages.clone))
    mean += offset
    score = trails.match_score(params.trails, passages.source, passages.terms)
    noise, log_odds, weight = trails.match_likelihood(params.trails, passages.source, score, passages.heading)
    # Weak matches come in runs between parallel lanes of a corridor, and a filter cannot take them back.
    log_odds += params.joint.weak_match * jnp.minimum(score - 1, 0)
    true = trails.log_tie(mean, cov + noise, log_odds)
    root = plane.cholesky(cov)
    parts = _whitened_posterior(root, -mean, noise), (jnp.zeros(2), jnp.eye(2))
    tilted = _mixture(root, jnp.stack([true, 0 * true]), parts)
    used = jnp.repeat((passages.used & (true > _UNLIKELY))[:, None], 2, 1)
    rows = _to_measurements(used, at, gaussian.DIFFERENCE, tilted, passages.used * weight * passages.share)
    return rows, mean, passages.used * jax.nn.sigmoid(true)


def factor_moments(factor: Factor, columns: Columns, mean: Vector, root: Matrix) -> Tilted:
    """Once a row is known, which may be an outlier.

    The residual is regressed on ξ over the posterior, a few times in turn, and what a line does not explain counts as
    noise (iterated posterior linearisation, by García-Fernández et al.). That is exact for a linear factor.
    """
    node_x, node_y, weight = _nodes(3)
    nodes = jnp.stack([node_x, node_y], -1)
    weight = (weight * np.exp(-(node_x**2 + node_y**2) / 2))[..., None]
    log_share, variance = factor.mixture()

    def improve(posterior: tuple[Vector, Matrix], _: None) -> tuple[tuple[Vector, Matrix], tuple]:
        centre, shape = posterior[0], plane.cholesky(posterior[1])
        residuals = factor.residual(columns, mean + plane.apply(root, centre + plane.apply(shape, nodes)))
        residuals -= (middle := (weight * residuals).sum(0))
        by_node = (weight[..., None] * residuals[..., None] * nodes[:, :, None]).sum(0)
        noise = variance[:, None, None] + (weight * (residuals - plane.apply(by_node, nodes)) ** 2).sum(0)
        jacobian = plane.times(by_node, plane.inverse(shape))
        residual = middle - plane.apply(jacobian, centre)
        seen = (jacobian / noise[..., None]).mT
        precision = jnp.eye(2) + plane.times(seen, jacobian)
        spread = plane.inverse(precision + plane.isotropic(gaussian.ROUNDING * plane.trace(precision)))
        shift = -plane.apply(spread, plane.apply(seen, residual))
        misfit = ((residual + plane.apply(jacobian, shift)) ** 2 / noise + jnp.log(noise)).sum(-1)
        log_evidence = log_share[:, None] - (misfit + plane.dot(shift, shift) - jnp.log(plane.determinant(spread))) / 2
        return (shift[0], spread[0]), (log_evidence, shift, spread)

    prior = jnp.zeros_like(mean), jnp.broadcast_to(jnp.eye(2), root.shape)
    log_evidence, shift, spread = (a[-1] for a in jax.lax.scan(improve, prior, length=_RELINEARISATIONS)[1])
    log_evidence -= len(factor.measured) * jnp.log(np.sqrt(2 * np.pi) * factor.noise(columns))
    return _mixture(root, log_evidence, ((shift[0], spread[0]), (shift[1], spread[1])))


def from_factor(state: Gaussian, index: Index, factor: Factor, rows: TickFactor, offset: Vector) -> Measurements:
    """Any registered factor. `offset` takes its variable at the tick's end to the one at the row's time."""
    at = jnp.concatenate([index.user(rows.user), index.user(rows.peer)], -1)
    sides = np.ones(4)
    sides[2:] = factor.between_users
    mean = plane.apply(gaussian.DIFFERENCE * sides, state.mean[at]) + offset
    root = plane.cholesky(gaussian.offset_cov(gaussian.block(state.cov, at, at), gaussian.DIFFERENCE * sides))
    columns = {name: jnp.where(rows.used, column, 1.0) for name, column in rows.columns.items()}
    tilted = factor_moments(factor, columns, mean, root)
    found = _to_measurements(jnp.repeat(rows.used[:, None], 2, 1), at, gaussian.DIFFERENCE, tilted, rows.used * 1.0)
    return found._replace(weight=found.weight.at[:, :4].multiply(sides))
