"""The model's formulas for `numpy_filter.py`, written anew with matrices so that they can check the product's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dslam.model import motion
from dslam.settings import Settings

Array = NDArray[Any]
Gaussian = tuple[Array, Array]  # mean [..., 2] and covariance [..., 2, 2]
EYE = np.eye(2)
_COFACTOR_SIGNS = np.array([[1, -1], [-1, 1]])
_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def apply(a: Array, x: Array) -> Array:
    return a[..., 0] * x[..., :1] + a[..., 1] * x[..., 1:]


def dot(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def outer(x: Array) -> Array:
    return x[..., None] * x[..., None, :]


def trace(a: Array) -> Array:
    return a[..., 0, 0] + a[..., 1, 1]


def determinant(a: Array) -> Array:
    return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] ** 2


def inverse(a: Array) -> Array:
    return a[..., ::-1, ::-1] * _COFACTOR_SIGNS / determinant(a)[..., None, None]


def rotation(gain: Array) -> Array:
    return gain[..., :1, None] * EYE + gain[..., 1:, None] * _QUARTER_TURN


def unit(angle: Array) -> Array:
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def log_normal(x: Array, cov: Array) -> Array:
    return -0.5 * (dot(x, apply(inverse(cov), x)) + np.log(determinant(cov))) - np.log(2 * np.pi)


def sample(belief: Gaussian, normal: Array) -> Array:
    mean, cov = belief
    first = cov[..., 0] / np.sqrt(cov[..., :1, 0])  # the first column of the Cholesky factor
    position = mean + first * normal[..., :1]
    position[..., 1] += np.sqrt(np.maximum(cov[..., 1, 1] - first[..., 1] ** 2, 1e-12)) * normal[..., 1]
    return position


def offset_update(prior: Gaussian, measured: Array, noise: Array) -> Gaussian:
    mean, cov = prior
    gain = cov @ inverse(cov + noise)
    return mean + apply(gain, measured - mean), gain @ noise


def range_update(prior: Gaussian, peer: Gaussian, z: Array, variance: Array, point: Array) -> tuple[Gaussian, Array]:
    mean, cov = prior
    away = point - peer[0]
    jacobian = away / np.sqrt(dot(away, away) + 1e-6)[..., None]
    innovation, cross = z - dot(jacobian, mean - peer[0]), apply(cov, jacobian)
    total = dot(jacobian, apply(cov + peer[1], jacobian)) + variance
    posterior = mean + cross * (innovation / total)[..., None], cov - outer(cross) / total[..., None, None]
    return posterior, np.exp(-0.5 * innovation**2 / total) / np.sqrt(2 * np.pi * total)


def blend(prior: Gaussian, posterior: Gaussian, probability: Array) -> Gaussian:
    shift, p = posterior[0] - prior[0], probability[..., None, None]
    return prior[0] + p[..., 0] * shift, (1 - p) * prior[1] + p * (posterior[1] + (1 - p) * outer(shift))


def discounted(source: Array, receiver: Array, overlap: float) -> Array:
    return source * (1 + overlap * trace(source) / (trace(receiver) + 1e-3 * trace(source) + 1e-6))[..., None, None]


def by_kind(p: Any, kind: Array, kinds: int) -> tuple[Array, Array, Array]:
    """R, p0 and p(f | f̂) of each sighting."""
    confusion, known = np.eye(kinds), len(p.confusion)
    confusion[:known, :known], index = p.confusion, np.minimum(kind, known)
    return p.noise[index, None, None] ** 2 * EYE, p.p0 * p.p0_factor[index], confusion[kind]


def log_alike(p: Any, anchors: Any, kinds: Array, signature: Array) -> Array:
    alike = np.log(kinds @ anchors.kind.T + 1e-12)
    if not signature.any():
        return alike
    same, other = p.signature_noise**2, p.signature_noise**2 + p.signature_spread**2
    ratio = np.log(other / same) - (anchors.signature - signature[:, None]) ** 2 * (1 / same - 1 / other)
    return alike + 0.5 * (ratio * (anchors.signature != 0) * (signature[:, None] != 0)).sum(-1)


def moves(p: Any, rows: Any, shape: tuple[int, int]) -> tuple[Array, Array]:
    """By round and slot: (shift [2], noise [4], distance, duration, drift, measured length), and the correction."""
    measured, heading, period, turn = rows.steps[:4]
    relative = np.maximum(np.abs(measured), 1e-6) / motion.TYPICAL_LENGTH
    cadence = np.clip(period, *motion.PERIOD_RANGE) / motion.TYPICAL_PERIOD
    length = p.stride_scale * measured * relative ** (p.stride_exponent - 1) * cadence**p.cadence_exponent
    along, distance = unit(heading + p.heading_offset), np.abs(length)
    noise = distance[:, None, None] * (p.length_noise**2 * outer(along) + p.heading_noise**2 * (EYE - outer(along)))
    drift = p.heading_drift**2 * distance + p.time_drift**2 * period + p.turn_drift**2 * turn
    columns = *(length * along.T), *noise.reshape(-1, 4).T, distance, period, drift, np.abs(measured)
    cell = rows.tick * shape[1] + rows.slot
    sums = np.stack([np.bincount(cell, c, shape[0] * shape[1]).reshape(shape) for c in columns], -1)
    ratio = (sums[..., 6] + 1e-6 * p.stride_scale) / (sums[..., 9] + 1e-6)
    return sums, rotation(ratio[..., None] * unit(p.heading_offset))


def start(p: Any, position: Array, sigma: Array) -> tuple[Array, Array]:
    length, power, bend = np.exp(-(p.heading_bias**2) / 2), 1 + p.stride_bias**2, np.exp(-2 * p.heading_bias**2)
    along = power * (1 + bend) / 2 - length**2 + p.shared_stride_bias**2
    across = power * (1 - bend) / 2 + p.shared_heading_bias**2
    mean, cov = np.zeros((len(sigma), 5)), np.tile(np.diag([0, 0, along, across, p.gyro_bias**2]), (len(sigma), 1, 1))
    mean[:, :2], mean[:, 2], cov[:, :2, :2] = position, length, (sigma**2 + p.start_noise**2)[:, None, None] * EYE
    return mean, cov


def transition(p: Any, mean: Array, cov: Array, move: Array) -> tuple[Array, Array, Array]:
    """The next mean, and the Jacobian and noise of the error."""
    gain, noise, (distance, duration, drift) = mean[:, 2:4], move[:, 2:6].reshape(-1, 2, 2), move[:, 6:9].T
    second, kept = cov[:, 2:4, 2:4] + outer(gain), np.exp(-p.heading_reversion * distance)
    across, along = -np.expm1(-2 * drift) / 2, np.expm1(-drift) ** 2 / 2 + p.stride_drift**2 * distance
    wander = across[:, None, None] * (_QUARTER_TURN @ second @ _QUARTER_TURN.T) + along[:, None, None] * second
    spin = rotation(np.exp(-drift / 2)[:, None] * unit(mean[:, 4] * duration))
    spin[:, 1] *= kept[:, None]
    new_gain = apply(spin, gain)
    by_rate = duration[:, None] * (new_gain @ _QUARTER_TURN.T)
    new_gain[:, 0] += (1 - kept**2) * second[:, 1, 1] / 2
    slow = np.dstack([spin, by_rate])
    stretched = (slow @ cov[:, 2:, 2:] * slow).sum((1, 2)) + np.square(new_gain).sum(1)
    shrink = np.sqrt(np.exp(-drift) * trace(second) / stretched)[:, None]
    new_gain, slow = shrink * new_gain, shrink[:, None] * slow

    carry, unchanged = np.zeros((len(mean), 5, 2)), np.array([1.0, 1, 0, 0, 1])
    carry[:, :2], carry[:, 2:4] = rotation(move[:, :2]), EYE
    jacobian = np.diag(unchanged) + carry @ np.dstack([np.zeros_like(spin), slow])
    fresh, turned = carry @ wander @ carry.mT, rotation(gain)
    fresh[:, :2, :2] += turned @ noise @ turned.mT + (trace(cov[:, 2:, 2:]) * trace(noise) / 2)[:, None, None] * EYE
    return unchanged * mean + apply(carry, new_gain), jacobian, fresh


def ranges(p: Any, groups: Any, settings: Settings) -> Array:
    """[distance, variance, share of outliers] of each peer. The variance is infinite where there is none."""
    sums = np.zeros((3, *groups.peer.shape))
    curves = settings.bluetooth_model, settings.wifi_model
    for source, q in enumerate((p.bluetooth, p.wifi, p.ranges)):
        news = -np.expm1(-groups.moved[:, source] / q.decorrelation)
        news /= q.pair_share + (1 - q.pair_share) * news
        heard = news > 1e-3
        reading = groups.reading[:, source][heard]
        if source == 2:
            distance, variance = np.maximum(reading - q.bias, 0) / q.scale, (q.noise / q.scale) ** 2
        else:
            x = (reading - 3) / 2 if source else (reading + 80) / 10
            distance = np.polynomial.polynomial.polyval(x, getattr(q, curves[source]))
            distance = np.maximum(np.exp(np.minimum(distance, 6)) if curves[source] == "logarithmic" else distance, 0.1)
            variance = (q.distance_noise * (distance + 1)) ** 2
        weight = news[heard] / variance
        sums[:, heard] += weight * distance, weight, weight * q.outliers
    used = sums[1] > 1e-6
    variance = 1 / np.where(used, sums[1], 1)
    return np.stack([sums[0] * variance, np.where(used, variance, np.inf), np.clip(sums[2] * variance, 1e-12, 0.999)])
