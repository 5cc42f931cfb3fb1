"""The sighting factor. It touches a user's position and an anchor's, and weighs kind and signature too."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dslam.model import plane
from dslam.model.factor import AbstractFactor
from dslam.model.parameter import Scalar, parameter
from dslam.model.plane import Number, Vector
from dslam.model.trails import log_tie

KINDS = ("entrance", "door", "stairs", "elevator", "escalator", "turn", "magnetic", "wifi")
"""The built-in kinds of anchor. A parameter given by kind has one more entry, for all other kinds."""
_LEAST_SPREAD = 3.0  # metres that people walk about even a single anchor


class Look(NamedTuple):
    """What tells anchors apart, other than their place."""

    belief: Float[Array, "*batch kinds"]
    signature: Float[Array, "*batch size"]


class SightingFactor(AbstractFactor):
    """Building anchors. Entries by kind follow `KINDS`."""

    group = "anchors"

    noise: Float[Array, "9"] = parameter([0.5] * 9, "m, by kind")
    p0: Scalar = parameter(1e-3, "1/m²", scale=3.0)
    p0_factor: Float[Array, "9"] = parameter([1.0] * 9, "ratio, by kind")
    confusion: Float[Array, "8 8"] = parameter(
        0.92 * np.eye(8) + 0.01, "p(true kind | detected kind), a row for each detected kind", "rows sum to 1", 0.5
    )
    signature_noise: Scalar = parameter(1.0, "difference between visits to one anchor")
    signature_spread: Scalar = parameter(3.0, "further difference between anchors")
    coincidence: Scalar = parameter(2e-3, "1/m², with which a lost user's sighting falls on an anchor of its kind")

    def log_likelihood(self, rows: tuple[Int[Array, "*batch"], Look], variable: tuple[Vector, Look]) -> Number:
        """Of a sighting's kind and look, given the offsets and looks of the anchors, which lie along a first axis."""
        kind, look = rows
        offset, mapped = variable
        each = log_tie(offset, plane.isotropic(sighting_variance(self, kind)), log_odds(self, kind, look, mapped))
        return log_new_anchor(self, kind) + jnp.log1p(jnp.exp(each).sum(0))


def sighting_variance(params: SightingFactor, kind: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The paper's R, per axis: how far from an anchor a user is when they detect it."""
    return params.noise[jnp.minimum(kind, len(KINDS))] ** 2


def log_new_anchor(params: SightingFactor, kind: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The log of p0: the density against which a match with a mapped anchor competes."""
    return jnp.log(params.p0 * params.p0_factor[jnp.minimum(kind, len(KINDS))])


def kind_belief(params: SightingFactor, kind: Int[Array, "*batch"], kinds: int) -> Float[Array, "*batch kinds"]:
    """p(true kind | detected kind). Kinds past the built-in ones are never confused."""
    return jnp.eye(kinds).at[: len(KINDS), : len(KINDS)].set(params.confusion)[kind]


def fuse_beliefs(a: Float[Array, "*batch kinds"], b: Float[Array, "*batch kinds"]) -> Float[Array, "*batch kinds"]:
    """The belief in an anchor's kind from two independent ones."""
    product = a * b + 1e-6 * (a + b)  # never so sure that float32 cannot come back
    return product / jnp.maximum(product.sum(-1, keepdims=True), 1e-12)


def log_same_kind(a: Float[Array, "*batch kinds"], b: Float[Array, "*batch kinds"]) -> Float[Array, "*batch"]:
    """The log probability that two beliefs are of one kind."""
    return jnp.log((a * b).sum(-1) + 1e-12)


def log_signature_ratio(
    params: SightingFactor, a: Float[Array, "*batch size"], b: Float[Array, "*batch size"]
) -> Float[Array, "*batch"]:
    """How much likelier two signatures are from one anchor than from two. A zero stands for no number."""
    same = params.signature_noise**2
    other = same + params.signature_spread**2
    each = 0.5 * (jnp.log(other / same) - (a - b) ** 2 * (1 / same - 1 / other))
    return jnp.where((a != 0) & (b != 0), each, 0.0).sum(-1)


def log_alike(params: SightingFactor, a: Look, b: Look) -> Float[Array, "*batch"]:
    """The paper's log p(f | f̂), with the signatures' say."""
    return log_same_kind(a.belief, b.belief) + log_signature_ratio(params, a.signature, b.signature)


def log_odds(params: SightingFactor, kind: Int[Array, "*batch"], a: Look, b: Look) -> Float[Array, "*batch"]:
    """For `log_tie`: all but position that speaks for a sighting of this kind being of that anchor, and no new one."""
    return log_alike(params, a, b) - log_new_anchor(params, kind)


def log_normaliser(
    log_odds: Float[Array, "*batch anchors"], position: Float[Array, "anchors 2"], used: Array
) -> Number:
    """What a sighting's 1 + Σ odds · N(offset) comes to for a user who is anywhere among the `used` anchors.

    Divided by that, it is a density. Without it the evidence would only grow as p0 falls.
    """
    weight = used / (used.sum(-1, keepdims=True) + 1e-6)
    off = position - (weight[..., None] * position).sum(-2, keepdims=True)
    spread = (weight[..., None, None] * plane.outer(off, off)).sum(-3) + plane.isotropic(_LEAST_SPREAD**2)
    area = 12 * jnp.sqrt(plane.determinant(spread))  # of a rectangle
    return jnp.log1p(jnp.where(used, jnp.exp(log_odds), 0.0).sum(-1) / area)
