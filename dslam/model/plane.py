"""Vectors, matrices and Gaussians in the plane, in closed form and broadcast over leading axes.

Products are written as sums, which keep full precision on every device.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, "*batch 2"]
Matrix = Float[Array, "*batch 2 2"]
Number = Float[Array, "*batch"]


def matrix(a: Number, b: Number, c: Number, d: Number) -> Matrix:
    """[[a, b], [c, d]]"""
    a, b, c, d = jnp.broadcast_arrays(a, b, c, d)
    return jnp.stack([a, b, c, d], -1).reshape(*a.shape, 2, 2)


def times(a: Float[Array, "*batch i j"], b: Float[Array, "*batch j k"]) -> Float[Array, "*batch i k"]:
    """The product of small matrices."""
    return sum((a[..., :, j, None] * b[..., None, j, :] for j in range(1, a.shape[-1])), a[..., :1] * b[..., :1, :])


def apply(a: Float[Array, "*batch i j"], x: Float[Array, "*batch j"]) -> Float[Array, "*batch i"]:
    return times(a, x[..., None])[..., 0]


def sandwich(a: Float[Array, "*batch i j"], cov: Float[Array, "*batch j j"]) -> Float[Array, "*batch i i"]:
    """A P Aᵀ"""
    return times(times(a, cov), a.mT)


def dot(a: Vector, b: Vector) -> Number:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def outer(a: Vector, b: Vector) -> Matrix:
    return a[..., :, None] * b[..., None, :]


def isotropic(variance: Number | float) -> Matrix:
    """The covariance with this variance on each axis."""
    return jnp.asarray(variance)[..., None, None] * jnp.eye(2)


def trace(a: Matrix) -> Number:
    return a[..., 0, 0] + a[..., 1, 1]


def determinant(a: Matrix) -> Number:
    return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]


def inverse(a: Matrix) -> Matrix:
    return matrix(a[..., 1, 1], -a[..., 0, 1], -a[..., 1, 0], a[..., 0, 0]) / determinant(a)[..., None, None]


def cholesky(cov: Matrix) -> Matrix:
    """The lower factor. A covariance that rounding has made singular still gives a finite one."""
    a = jnp.sqrt(cov[..., 0, 0])
    b = cov[..., 1, 0] / a
    return matrix(a, 0 * a, b, jnp.sqrt(jnp.maximum(cov[..., 1, 1] - b**2, 1e-7 * cov[..., 1, 1])))


def rotation(gain: Vector) -> Matrix:
    """Multiplication by `gain` as a complex number: it turns and stretches."""
    return matrix(gain[..., 0], -gain[..., 1], gain[..., 1], gain[..., 0])


def multiply(a: Vector, b: Vector) -> Vector:
    """The product of two complex numbers."""
    return a[..., :1] * b + a[..., 1:] * b[..., ::-1] * jnp.array([-1.0, 1.0])


def direction(heading: Number) -> Vector:
    return jnp.stack([jnp.cos(heading), jnp.sin(heading)], -1)


def along_across(unit: Vector, along: Number, across: Number) -> Matrix:
    """The covariance with these variances along and across a unit vector."""
    return isotropic(across) + (along - across)[..., None, None] * outer(unit, unit)


def norm(x: Vector) -> Number:
    """The length, softened by a millimetre so that its gradient is finite at zero."""
    return jnp.sqrt(dot(x, x) + 1e-6)


def mahalanobis(x: Vector, cov: Matrix) -> Number:
    """The squared distance from zero, in standard deviations."""
    return dot(x, apply(inverse(cov), x))


def log_normal_xy(x: Number, y: Number, xx: Number, xy: Number, yy: Number) -> Number:
    """`log_normal` for components that are held apart."""
    det = jnp.maximum(xx * yy - xy**2, 1e-7 * xx * yy)  # rounding can take a thin ellipse's below zero
    return -0.5 * ((yy * x**2 - 2 * xy * x * y + xx * y**2) / det + jnp.log(det)) - jnp.log(2 * jnp.pi)


def log_normal(x: Vector, cov: Matrix) -> Number:
    """The log density at `x` of a Gaussian centred on zero."""
    return log_normal_xy(x[..., 0], x[..., 1], cov[..., 0, 0], cov[..., 0, 1], cov[..., 1, 1])


def log_normal_1d(x: Number, variance: Number) -> Number:
    return -(x**2 / variance + jnp.log(2 * jnp.pi * variance)) / 2
