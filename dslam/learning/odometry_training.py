"""Training the odometry network: velocities from labels, dense or sparse, and the descent on them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Complex, Float

from dslam.compilation import jit
from dslam.progress import progress
from dslam.sensing.constants import RATE
from dslam.sensing.filters import low_pass
from dslam.sensing.motion import LevelMotion, horizontal
from dslam.sensing.network import MIRROR, Network, signals
from dslam.sensing.steps import DetectedSteps

_DENSE_PERIOD = 0.5  # seconds between labels, up to which they show the walker's acceleration
_LONGEST_LEG = 30.0  # seconds between labels, beyond which they say too little of any moment

Data = TypeVar("Data")
Batch = tuple[Float[Array, "m 96 3 5"], Float[Array, "m 2"]]


class LabelledWalk(NamedTuple):
    signals: Float[np.ndarray, "n 3 5"]
    velocity: Float[np.ndarray, "n 2"]  # in the level frame
    known: Bool[np.ndarray, " n"]


def label_walk(motion: LevelMotion, steps: DetectedSteps, labels: Float[np.ndarray, "k 3"]) -> LabelledWalk:
    """The velocity at each tick from labels (t, x, y): the steps' own path, bent to pass through every one."""
    t = motion.t
    at = labels[:, 0]
    place = labels[:, 1:] @ [1, 1j]
    dense = np.median(np.diff(at)) <= _DENSE_PERIOD
    path = steps.path(t) * (not dense)  # between close labels, steps would add only their jitter
    walked = np.cumsum(np.abs(np.gradient(path)) + 0.05 / RATE)
    path = path + np.interp(walked, np.interp(at, t, walked), place - np.interp(at, t, path))
    velocity = np.gradient(path) * RATE
    leg = np.r_[np.inf, np.diff(at), np.inf][np.searchsorted(at, t)]
    known = (
        (leg <= (_DENSE_PERIOD if dense else _LONGEST_LEG))
        & motion.has_gyroscope
        & (t > t[0] + _DENSE_PERIOD)
        & (t < t[-1] - _DENSE_PERIOD)
    )
    known = low_pass(known * 1.0, 0.2) > 0.99  # where labels or signals end, the path stops dead
    north = _north(motion, velocity, known) if dense else np.exp(1j * motion.bearing)
    velocity = low_pass(velocity / north, 0.2)
    return LabelledWalk(signals(motion).astype(np.float32), np.column_stack([velocity.real, velocity.imag]), known)


def _north(motion: LevelMotion, velocity: Complex[np.ndarray, " n"], known: Bool[np.ndarray, " n"]) -> np.ndarray:
    """The turn from the level frame to the labels' that makes the accelerations agree. On a straight, the compass's."""
    true = np.gradient(velocity) * RATE * known
    felt = horizontal(motion.acceleration)
    agreement = (low_pass(true, 0.4) - low_pass(true, 1.2)) * (low_pass(felt, 0.5) - low_pass(felt, 1.2)).conj()
    return np.exp(1j * np.angle(low_pass(agreement * known + 0.003 * np.exp(1j * motion.bearing), 10.0)))


def loss(network: Network, batch: Batch) -> Float[Array, ""]:
    """The negative log likelihood of an error with exponential tails, and the error of the speed."""
    windows, truth = batch
    mean, sigma, speed = network(windows)
    unit = jax.lax.stop_gradient(mean / jnp.sqrt((mean**2).sum(1, keepdims=True) + 1e-6))
    error = truth - mean
    error = jnp.stack([(error * unit).sum(1), error[:, 1] * unit[:, 0] - error[:, 0] * unit[:, 1]], 1)
    surprise = jnp.sqrt(3 * ((error / sigma) ** 2).sum(1) + 1e-2) + jnp.log(sigma).sum(1)
    weight = jax.lax.stop_gradient(jnp.sqrt(sigma.mean(1)))  # or hard cases would be given up (Seitzer et al., 2022)
    return (weight * surprise + 2 * optax.huber_loss(speed, jnp.linalg.norm(truth, axis=1), delta=0.2) / 0.2).mean()


def train(
    network: Network, draw: Callable[[Data, Array], Batch], data: Data, steps: int, rate: float, seed: int = 0
) -> Network:
    """Adam on batches that `draw` makes from `data` and a key. Half of each batch is mirrored."""
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(1.0, weight_decay=0.05))

    @jit
    def step(network: Network, state: Any, data: Data, key: Array, rate: float) -> tuple[Network, Any, Array]:
        key, own = jax.random.split(key)
        windows, velocity = draw(data, own)
        mirror = jnp.where(jnp.arange(len(windows))[:, None, None] % 2, MIRROR, 1)
        gradient = jax.grad(loss)(network, (windows * mirror[:, None], velocity * mirror[:, :2, 0]))
        updates, state = optimiser.update(gradient, state, network)
        return jax.tree.map(lambda weight, update: weight + rate * update, network, updates), state, key

    network, data = jax.tree.map(jnp.asarray, (network, data))
    state = optimiser.init(network)
    key = jax.random.key(seed)
    for share in progress(np.linspace(0, 1, steps + 2)[1:-1].tolist(), "Training the odometry", steps):
        now = rate * min(20 * share, 1 - share)
        network, state, key = jax.block_until_ready(step(network, state, data, key, now))
    return jax.tree.map(np.asarray, network)
