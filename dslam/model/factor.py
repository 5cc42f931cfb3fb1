"""A kind of evidence in one class: its parameters, and its one likelihood."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dslam.model.parameter import Scalar, parameter
from dslam.model.plane import Number, Vector

Columns = dict[str, Number]
Measurement = Float[Array, "*batch measured"]


class AbstractFactor(eqx.Module):
    """What every kind of evidence is. A method may approximate its likelihood, and may not choose another."""

    group: ClassVar[str]
    """The field of `Params` that holds its parameters."""

    @classmethod
    def of(cls, params: Any) -> Self:
        """The factor with the values that these `Params` give it."""
        return getattr(params, cls.group)

    def log_likelihood(self, rows: Any, variable: Any) -> Number:
        """Of each row of measurements, given the variables that it touches. Each kind says what both are."""
        raise NotImplementedError


class Factor(AbstractFactor):
    """A measurement is `expected` plus Gaussian `noise`, which for a share of outliers is many times wider.

    A subclass names its table and columns, declares its parameters as fields, and gives those two methods. Each row
    belongs to a `user` at a time `t`. The variable that it touches is that user's position or, `between_users`, the
    offset to them from the row's `peer`.
    """

    table: ClassVar[str]
    measured: ClassVar[tuple[str, ...]]
    given: ClassVar[dict[str, float]] = {}
    """The other columns, each with the value that the simulator gives it."""
    points: ClassVar[tuple[tuple[str, str], ...]] = ()
    """The pairs of columns that are x and y on the map. They reach the methods in the frame of the variable."""
    between_users: ClassVar[bool] = False

    outliers: Scalar = parameter(0.01, "share of rows", "probability")
    outlier_scale: Scalar = parameter(30.0, "times the noise")

    @classmethod
    def of(cls, params: Any) -> Self:
        """The factor with the values that these `Params` give it."""
        return params.factors[cls.table]

    def expected(self, rows: Columns, variable: Vector) -> Measurement:
        """What would be measured without noise. It must broadcast over leading axes of `variable`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method `expected`")

    def noise(self, rows: Columns) -> Number:
        """The standard deviation of each measured column: one for each row, or one for all."""
        raise NotImplementedError(f"{type(self).__name__} needs a method `noise`")

    def residual(self, rows: Columns, variable: Vector) -> Measurement:
        """Measured less expected, in standard deviations. A factor that measures an angle wraps it here."""
        measured = jnp.stack([rows[name] for name in self.measured], -1)
        return (measured - self.expected(rows, variable)) / self.noise(rows)[..., None]

    def mixture(self) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
        """The log shares of ordinary rows and of outliers, and the variances of their residuals."""
        return jnp.log(jnp.stack([1 - self.outliers, self.outliers])), jnp.stack([1.0, self.outlier_scale**2])

    def log_components(self, residual: Measurement, spread: Number | float = 0.0) -> Float[Array, "*batch 2"]:
        """The log density of a residual as an ordinary one and as an outlier. `spread` adds to both variances."""
        log_share, variance = self.mixture()
        variance = variance + jnp.asarray(spread)[..., None]
        square = (residual**2).sum(-1, keepdims=True)
        return log_share - (square / variance + len(self.measured) * jnp.log(2 * jnp.pi * variance)) / 2

    def log_likelihood(self, rows: Columns, variable: Vector, variance: Number | float = 0.0) -> Number:
        """The log density of each row's measurement. `variance` is that of the variable per axis, to first order."""
        residual, jacobian = self.linearise(rows, variable)
        spread = variance * (jacobian**2).sum((-2, -1)) / len(self.measured)
        log_density = jax.nn.logsumexp(self.log_components(residual, spread), -1)
        return log_density - len(self.measured) * jnp.log(self.noise(rows))

    def linearise(self, rows: Columns, variable: Vector) -> tuple[Measurement, Float[Array, "*batch measured 2"]]:
        """The residual and its Jacobian."""
        residual, change = jax.linearize(lambda variable: self.residual(rows, variable), variable)
        return residual, jnp.stack([change(jnp.broadcast_to(axis, variable.shape)) for axis in jnp.eye(2)], -1)

    def sample(self, rows: Columns, variable: Vector, key: PRNGKeyArray) -> Measurement:
        """Draw the measured columns."""
        expected = self.expected(rows, variable)
        for_noise, for_outliers = jax.random.split(key)
        scale = jnp.where(jax.random.bernoulli(for_outliers, self.outliers, expected.shape[:-1]), self.outlier_scale, 1)
        return expected + (scale * self.noise(rows))[..., None] * jax.random.normal(for_noise, expected.shape)
