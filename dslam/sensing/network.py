"""The odometry network: 3.8 s of inertial signals in the level frame to the velocity at their centre, and its spread.

It is a stack of strided convolutions over geometric vector perceptrons (Jing et al., 2021). Horizontal vectors are only
ever summed, turned and scaled by functions of invariants, so turning the input about the vertical turns the answer
exactly. It sees how the phone turns, and not how it lies, so its mounting changes nothing.
The same code runs on JAX arrays in training and on NumPy's in the stream, where nothing then compiles.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from dslam.sensing.motion import LevelMotion

OFFSETS = 2 * np.arange(96) - 95
"""The ticks of a window, from its centre."""
_LAYERS = ((6, 3, 16, 32), (5, 2, 24, 48), (4, 2, 32, 64), (6, 1, 32, 96), (1, 1, 16, 64))
"""Kernel, stride, and the numbers of vector and scalar channels."""
_INPUT_CHANNELS = (5, 7)
Tensor = Any  # a NumPy or a JAX array


class Velocity(NamedTuple):
    mean: Float[Tensor, "m 2"]  # m/s
    sigma: Float[Tensor, "m 2"]  # m/s, along and across the mean
    speed: Float[Tensor, " m"]  # unlike the mean's length, it does not shrink when the direction is in doubt


class Layer(eqx.Module):
    vectors: Float[Tensor, "patch v"]
    scalars: Float[Tensor, "patch_and_invariants s"]
    bias: Float[Tensor, " s"]
    gates: Float[Tensor, "s 2*v"]

    def __call__(self, vectors: Float[Tensor, "2 n _"], scalars: Float[Tensor, "n _"]) -> tuple[Tensor, Tensor]:
        xp = scalars.__array_namespace__()
        x, y = vectors[0] @ self.vectors, vectors[1] @ self.vectors
        (x1, x2), (y1, y2) = _halves(x), _halves(y)
        length = xp.sqrt(x * x + y * y + 1e-2)
        both = 2 / sum(_halves(length))
        invariants = [scalars, length - 1, (x1 * x2 + y1 * y2) * both, (x1 * y2 - y1 * x2) * both]
        scalars = xp.concatenate(invariants, 1) @ self.scalars + self.bias
        scalars = xp.maximum(scalars, 0.1 * scalars)
        cos, sin = _halves(xp.tanh(scalars @ self.gates))
        cos = 0.5 + cos
        return xp.stack([cos * x - sin * y, sin * x + cos * y]), scalars


class Network(eqx.Module):
    layers: tuple[Layer, ...]
    mean: Float[Tensor, " v"]
    head: Float[Tensor, "s 3"]
    sees_axes: bool = eqx.field(static=True, default=False)  # as weights of version 1 expect

    @classmethod
    def untrained(cls, seed: int = 0) -> "Network":
        rng = np.random.default_rng(seed)

        def weights(*shape: int, scale: float = 1.0) -> np.ndarray:
            return (rng.normal(size=shape) * scale / np.sqrt(shape[0])).astype(np.float32)

        layers = []
        v0, s0 = _INPUT_CHANNELS
        for kernel, _, v, s in _LAYERS:
            vectors = weights(kernel * v0, v, scale=1.4)
            scalars = weights(kernel * s0 + 2 * v, s)
            layers.append(Layer(vectors, scalars, weights(s, scale=0), weights(s, 2 * v, scale=0.5)))
            v0, s0 = v, s
        return cls(tuple(layers), weights(v0, scale=0.3), weights(s0, 3, scale=0.1))

    def __call__(self, windows: Float[Tensor, "m 96 3 5"]) -> Velocity:
        vectors, scalars = _normalised(windows, self.sees_axes)
        for layer, (kernel, stride, v, s) in zip(self.layers, _LAYERS, strict=True):
            vectors, scalars = (_patches(rows, kernel, stride) for rows in (vectors, scalars))
            vectors, scalars = layer(vectors.reshape(2, -1, vectors.shape[-1]), scalars.reshape(-1, scalars.shape[-1]))
            vectors = vectors.reshape(2, len(windows), -1, v)
            scalars = scalars.reshape(len(windows), -1, s)
        sizes = windows.__array_namespace__().logaddexp(scalars[:, 0] @ self.head, 0)
        return Velocity((vectors[:, :, 0] @ self.mean).T, 0.03 + 0.5 * sizes[:, :2], sizes[:, 2])


def signals(motion: LevelMotion) -> Float[np.ndarray, "n 3 5"]:
    """At each tick, five vectors: the acceleration, the rate of turn, and the phone's own axes."""
    rows = np.concatenate([motion.acceleration[..., None], motion.spin[..., None], motion.attitude], 2)
    padded = np.concatenate([rows[:1], rows, rows[-1:]])
    return (padded[:-2] + 2 * rows + padded[2:]) / 4  # a window takes every other tick


def windows(rows: Float[Tensor, "n 3 5"], centres: Int[Tensor, " m"]) -> Float[Tensor, "m 96 3 5"]:
    return rows[(centres[:, None] + OFFSETS).clip(0, len(rows) - 1)]


MIRROR = np.outer([1, -1, 1], [1, -1, -1, 1, 1]).astype(np.float32)
"""Times a window, it gives that of the walker's mirror image, whose y is negated."""


def _normalised(
    windows: Float[Tensor, "m 96 3 5"], sees_axes: bool
) -> tuple[Float[Tensor, "2 m 96 5"], Float[Tensor, "m 96 7"]]:
    """A run is a hundred times as violent as a stroll, so the network gets each window's shape and size apart."""
    xp = windows.__array_namespace__()
    moving = windows[..., :2]
    size = xp.sqrt(((moving - moving.mean(1, keepdims=True)) ** 2).mean((1, 2), keepdims=True) + 0.02)
    moving, attitude = moving / size, windows[..., 2:]
    windows = xp.concatenate([moving, attitude if sees_axes else _unmounted(moving[..., 0], attitude)], -1)
    sizes = xp.broadcast_to(xp.log(size[:, :, 0]), (*windows.shape[:2], 2))
    return xp.stack([windows[:, :, 0], windows[:, :, 1]]), xp.concatenate([windows[:, :, 2], sizes], -1)


def _unmounted(acceleration: Float[Tensor, "m 96 3"], attitude: Float[Tensor, "m 96 3 3"]) -> Float[Tensor, "m 96 3 3"]:
    """Three vectors: the phone's tilt from its mean, its sway in velocity, and its acceleration without turns."""
    xp = attitude.__array_namespace__()
    up = attitude[:, :, 2].mean(1)[:, None, None]
    tilt = 3 * ((attitude * up).sum(-1) - xp.asarray([0, 0, 1], attitude.dtype))
    sway = 0.25 * xp.cumsum(acceleration - acceleration.mean(1, keepdims=True), 1)
    on_phone = (attitude * acceleration[..., None]).sum(2)
    unturned = (attitude[:, 36:60].mean(1, keepdims=True) * on_phone[:, :, None]).sum(-1)
    return xp.stack([tilt, sway - sway.mean(1, keepdims=True), unturned], -1)


def _halves(rows: Float[Tensor, "n 2*c"]) -> tuple[Float[Tensor, "n c"], Float[Tensor, "n c"]]:
    return rows[:, : rows.shape[1] // 2], rows[:, rows.shape[1] // 2 :]


def _patches(rows: Float[Tensor, "... n c"], kernel: int, stride: int) -> Float[Tensor, "... m kernel*c"]:
    """With these as rows, a strided convolution is one matrix product."""
    last = rows.shape[-2] - kernel + 1
    return rows.__array_namespace__().concatenate([rows[..., i : last + i : stride, :] for i in range(kernel)], -1)
