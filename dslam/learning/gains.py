"""The motion model in a form that is cheap enough to sample: a linear mixed model of each stretch's log gain.

The log of (true shift / measured shift) has the stride error as its real part and the heading error as its imaginary
part. Each is a user's own bias, plus drift, plus fresh noise. Drift and noise are diagonalised together once, which
makes the likelihood a sum over stretches for any three scales. Their shapes come from the direct fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import eigh

from dslam.events.arrays import Floats, Ints, bucket
from dslam.learning.labels import Labels
from dslam.learning.problem import Problem, padded
from dslam.model.params import Params

_SCALES = ("length_noise", "heading_noise", "stride_bias", "heading_bias", "stride_drift", "heading_drift")


class Modes(NamedTuple):
    """Each field but `user` is [modes, 2], for stride and heading. In these coordinates the fresh noise is white."""

    value: Floats
    mean: Floats  # how everybody's mean shows in it
    bias: Floats  # and the user's first error
    drift: Floats  # variance, for a drift of 1
    used: Floats
    user: Ints


def _loss(params: Params, extra: Array, data: tuple[Modes, Array]) -> Float[Array, ""]:
    """The user's bias is integrated out by the Sherman-Morrison formula."""
    modes, users = data
    p = params.motion
    noise, bias, drift = jnp.stack([getattr(p, name) for name in _SCALES]).reshape(3, 2) ** 2
    residual = modes.value - modes.mean * jnp.stack([jnp.log(p.stride_scale), p.heading_offset])
    variance = noise + drift * modes.drift
    pull, weight = (
        jax.ops.segment_sum(modes.bias * a / variance, modes.user, len(users)) for a in (residual, modes.bias)
    )
    each = modes.used * (residual**2 / variance + jnp.log(variance))
    return (each.sum() + (jnp.log1p(bias * weight) - bias * pull**2 / (1 + bias * weight)).sum()) / 2


def _modes(value: Floats, noise: Floats, drift: Floats, reversion: Floats, kept: np.ndarray) -> list[Floats]:
    """One part of a user's log gains. `drift` and `reversion` also cover the stretches that are not `kept`."""
    gained, faded = ((np.cumsum(each) - each / 2)[kept] for each in (drift, reversion))  # by a stretch's middle
    rate = np.maximum(2 * faded, 1e-9)
    held = gained * -np.expm1(-rate) / rate
    index = np.arange(len(value))
    cov = held[np.minimum.outer(index, index)] * np.exp(-np.abs(faded[:, None] - faded)) - np.diag(drift[kept] / 6)
    variance, axes = eigh(cov, np.diag(noise))
    return [value @ axes, axes.sum(0), np.exp(-faded) @ axes, np.maximum(variance, 0), np.ones(len(value))]


def _users(fitted: Params, labels: Labels) -> Iterator[Floats]:
    """For each user, the fields of their `Modes`: [5, modes, 2]."""
    p = fitted.motion
    users = list(labels.stretches(p))
    # All causes of the heading's drift count as metres walked.
    metres = sum(m.distance.sum() for _, m in users) / (sum(m.heading_variance.sum() for _, m in users) + 1e-30)
    for true, moved in users:
        kept = np.abs(moved.shift) > np.maximum(moved.distance, 1) / 2
        kept &= (np.abs(moved.shift) < np.e * np.abs(true)) & (np.abs(true) < np.e * np.abs(moved.shift))  # no blunder
        if kept.sum() < 2:
            continue
        shift = moved.shift[kept]
        gain = np.log(true[kept] / shift)
        uneven = (moved.skew[kept] * np.exp(-2j * np.angle(shift))).real
        along, across = ((moved.noise[kept] + side * uneven) / 2 / np.abs(shift) ** 2 for side in (1, -1))
        stride = gain.real + np.log(float(p.stride_scale)), along / float(p.length_noise) ** 2
        heading = np.unwrap(gain.imag) + float(p.heading_offset), across / float(p.heading_noise) ** 2
        stride_modes = _modes(*stride, moved.stride_variance / float(p.stride_drift) ** 2, 0 * moved.reversion, kept)
        heading_modes = _modes(*heading, metres * moved.heading_variance, moved.reversion, kept)
        yield np.stack([stride_modes, heading_modes], -1)


def gains_problem(fitted: Params, labelled: list[Labels]) -> Problem | None:
    """Here `heading_drift` stands for all causes of drift together, and the labels' noise counts as motion's."""
    users = [user for labels in labelled for user in _users(fitted, labels)]
    if not users:
        return None
    user = np.repeat(np.arange(len(users)), [each.shape[1] for each in users])
    modes = Modes(*padded(*np.concatenate(users, 1), user))
    widths = {"motion.stride_scale": 1.0, "motion.heading_offset": 1.0} | {f"motion.{name}": 2.0 for name in _SCALES}
    return Problem(_loss, (modes, np.zeros(bucket(len(users), 32))), widths)
