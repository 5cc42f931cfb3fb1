"""Batches for the odometry network that stand for people, phones and paths that the labelled walks lack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation
from jaxtyping import Array, Float, Int

from dslam.learning.odometry_training import Batch, LabelledWalk
from dslam.sensing.constants import GRAVITY, RATE
from dslam.sensing.filters import low_pass
from dslam.sensing.network import OFFSETS, Tensor

BATCH = 128
_NO_GYROSCOPE = 0.08  # share of the windows
_POOL = 1_000_000
_SECONDS = (OFFSETS / RATE).astype(np.float32)


class Pool(NamedTuple):
    rows: Float[Tensor, "n 18"]  # the signals, the velocity, and the rate at which the body turns
    centres: Int[Tensor, " pool"]


def pool(groups: list[tuple[float, list[LabelledWalk]]]) -> Pool:
    """Each group of walks gets its share of the draws."""
    rng, rows, centres, size = np.random.default_rng(0), [], [], 0
    for share, walks in groups:
        known = np.concatenate([walk.known for walk in walks])
        centres.append(size + rng.choice(np.flatnonzero(known), int(share * _POOL)))
        size += len(known)
        for signals, velocity, _ in walks:
            rows.append(np.column_stack([signals.reshape(-1, 15), velocity, low_pass(signals[:, 2, 1], 0.5)]))
    return Pool(np.concatenate(rows, dtype=np.float32), np.concatenate(centres))


def draw(data: Pool, key: Array) -> Batch:
    keys = jax.random.split(key, 3)
    centres = data.centres[jax.random.randint(keys[0], (BATCH,), 0, len(data.centres))]
    even, normal = jax.random.uniform(keys[1], (BATCH, 8)), jax.random.normal(keys[2], (BATCH, 21))
    return jax.vmap(_varied, (None, 0, 0, 0))(data.rows, centres, even, normal)


def _varied(rows: Float[Tensor, "n 18"], centre: Array, even: Float[Array, "8"], normal: Float[Array, "21"]) -> Batch:
    # Another pace and another length of leg: the path x(t) becomes reach * x(pace * t).
    pace, reach = jnp.exp(0.5 * even[0] - 0.22), jnp.exp(0.6 * even[1] - 0.27)
    whole, part = jnp.divmod(pace * OFFSETS, 1)
    before, after = (rows[jnp.clip(centre + whole.astype(int) + i, 0, len(rows) - 1)] for i in (0, 1))
    taken = before + part[:, None] * (after - before)
    signals, velocity = taken[:, :15].reshape(-1, 3, 5), reach * pace * taken[:, 15:17]
    # People differ in how much they bounce, sway and swing at one speed.
    style = jnp.exp(jnp.array([0.22 * normal[0], 0.22 * normal[0], 0.17 * normal[1]]))
    acceleration = reach * pace**2 * signals[..., 0] * style
    spin = pace * signals[..., 1] * jnp.array([1, 1, 0]) * reach * jnp.exp(0.2 * normal[2])
    # The labelled walks are tight loops, so most are straightened, and their centripetal pull goes with the bend.
    bend = 0.15 * normal[3] * (even[3] < 0.3) - jnp.clip(3 * even[2] - 1, 0, 1) * pace * taken[:, 17]
    spin = spin.at[:, 2].set(pace * signals[:, 2, 1] + bend)
    pull = bend[:, None] * velocity[:, ::-1] * jnp.array([-1, 1])
    # A tilted level frame leaks gravity, and a loose phone swings at a rate of its own.
    leak = 0.5 * even[4] * (normal[4:6] + 0.4 * normal[6:8] * _SECONDS[:, None])
    swing = jnp.sin((2 + 14 * even[5]) * _SECONDS[:, None] + 3 * normal[8:14]) * normal[14:20] * even[6] ** 3
    acceleration += jnp.pad(pull + leak, ((0, 0), (0, 1))) + 0.5 * acceleration.std(0).mean() * swing[:, :3]
    acceleration = acceleration.at[:, 2].add(0.1 * normal[20])
    spin += 0.5 * spin.std(0).mean() * swing[:, 3:]
    axes = signals[..., 2:]
    x, y, z = jnp.moveaxis(jnp.concatenate([acceleration[..., None], spin[..., None], axes], -1), 1, 0)
    yaw = jnp.cumsum(bend) * 2 / RATE
    cos, sin = (f(yaw - yaw[47:49].mean())[:, None] for f in (jnp.cos, jnp.sin))
    window = jnp.stack([cos * x - sin * y, sin * x + cos * y, z], 1)
    return jnp.where(even[7] < _NO_GYROSCOPE, _without_gyroscope(window), window), velocity[47:49].mean(0)


def _without_gyroscope(window: Float[Array, "96 3 5"]) -> Float[Array, "96 3 5"]:
    """The level frame then turns with the phone, and its vertical is the mean force's."""
    gravity = jnp.array([0, 0, GRAVITY])
    axes = window[48, :, 2:]
    force = (window[..., 2:] * (window[..., 0] + gravity)[..., None]).sum(1) @ axes.T
    levelling = Rotation.from_quat(
        jnp.append(jnp.cross(up := force.mean(0), gravity) / GRAVITY, jnp.linalg.norm(up) + up[2])
    )
    acceleration = levelling.apply(force) - gravity
    axes = jnp.broadcast_to(levelling.as_matrix() @ axes, (len(window), 3, 3))
    return jnp.concatenate([acceleration[..., None], 0 * window[..., 1:2], axes], -1)
