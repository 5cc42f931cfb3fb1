"""Errors that are correlated from one row to the next.

A run of such rows says less than as many independent ones, so each row's likelihood is raised to a power under 1: its
tempering exponent.
"""

from typing import Any, TypeVar

import jax.numpy as jnp

from dslam.model.plane import Number

T = TypeVar("T", Number, float)


def renewal(lengths: Number) -> Number:
    """The exponent of a row that comes this many correlation lengths after the last, if its whole error persists."""
    return -jnp.expm1(-lengths)


def correlation(exponent: T) -> T:
    """The correlation ρ of neighbouring errors that has this exponent. A variance counts (1 + ρ) / (1 - ρ) times."""
    return (1 - exponent) / (1 + exponent)


def exponent(rho: T) -> T:
    """The exponent of errors whose neighbours have the correlation `rho`. The map is its own inverse."""
    return correlation(rho)


def among(share: Any, others: Any) -> Any:
    """The exponent of a row that has this share of its error's variance in common with so many others."""
    return 1 / (1 + share * others)
