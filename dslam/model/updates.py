"""The paper's observation updates: Kalman updates in the plane, association, and the map update.

Every argument broadcasts, so one call serves a particle, a cloud or a crowd.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dslam.model import plane
from dslam.model.plane import Matrix, Number, Vector

Offset = tuple[Number | float, Number | float]


class Belief(NamedTuple):
    """A Gaussian over a position: the mean, and the three entries of the covariance."""

    x: Number
    y: Number
    xx: Number
    xy: Number
    yy: Number

    @staticmethod
    def of(mean: Vector, cov: Matrix) -> "Belief":
        return Belief(mean[..., 0], mean[..., 1], cov[..., 0, 0], cov[..., 0, 1], cov[..., 1, 1])

    @property
    def mean(self) -> Vector:
        return jnp.stack(jnp.broadcast_arrays(self.x, self.y), -1)

    @property
    def cov(self) -> Matrix:
        return plane.matrix(self.xx, self.xy, self.xy, self.yy)

    @property
    def spread(self) -> Number:
        """The expected squared error: the trace of the covariance."""
        return self.xx + self.yy

    def moved(self, x: Number, y: Number) -> "Belief":
        return self._replace(x=self.x + x, y=self.y + y)

    def widened(self, variance: Number) -> "Belief":
        """With this much more variance on each axis."""
        return self._replace(xx=self.xx + variance, yy=self.yy + variance)

    def scaled(self, factor: Number | float) -> "Belief":
        """The same mean with a multiple of the covariance."""
        return self._replace(xx=factor * self.xx, xy=factor * self.xy, yy=factor * self.yy)


def sample(belief: Belief, first: Number, second: Number) -> tuple[Number, Number]:
    """The position that two standard normal numbers stand for."""
    a = jnp.sqrt(jnp.maximum(belief.xx, 1e-12))
    b = belief.xy / a
    return belief.x + a * first, belief.y + b * first + jnp.sqrt(jnp.maximum(belief.yy - b**2, 1e-12)) * second


def offset_update(user: Belief, anchor: Belief, variance: Number, offset: Offset = (0.0, 0.0)) -> tuple[Belief, Number]:
    """Algorithm 1 for a building anchor: the user's posterior, and the log density of the measurement.

    The measurement is the `offset` from user to anchor, with this variance per axis. A sighting measures zero.
    """
    q = anchor.widened(variance)
    x, y = anchor.x - user.x - offset[0], anchor.y - user.y - offset[1]
    xx, xy, yy = user.xx + q.xx, user.xy + q.xy, user.yy + q.yy
    inverse = 1 / jnp.maximum(xx * yy - xy**2, 1e-7 * xx * yy)
    a = (user.xx * yy - user.xy * xy) * inverse
    b = (user.xy * xx - user.xx * xy) * inverse
    c = (user.xy * yy - user.yy * xy) * inverse
    d = (user.yy * xx - user.xy * xy) * inverse
    # The gain is K = [[a, b], [c, d]]. K Q equals (I - K) P, and does not cancel when P is far larger than Q.
    cov = a * q.xx + b * q.xy, a * q.xy + b * q.yy, c * q.xy + d * q.yy
    return Belief(user.x + a * x + b * y, user.y + c * x + d * y, *cov), plane.log_normal_xy(x, y, xx, xy, yy)


def range_update(
    user: Belief, peer: Belief, distance: Number, variance: Number, about: Offset = (0.0, 0.0)
) -> tuple[Belief, Number]:
    """Algorithm 1 for a person: the user's posterior, and the log density of the measured distance.

    The range is linearised at the user's mean plus `about`. On the peer's very spot it has no direction, and the
    update does nothing.
    """
    x, y = user.x + about[0] - peer.x, user.y + about[1] - peer.y
    inverse = jax.lax.rsqrt(x**2 + y**2 + 1e-6)
    x, y = x * inverse, y * inverse
    innovation = distance - x * (user.x - peer.x) - y * (user.y - peer.y)
    along_x, along_y = user.xx * x + user.xy * y, user.xy * x + user.yy * y
    total = x * along_x + y * along_y + peer.xx * x**2 + 2 * peer.xy * x * y + peer.yy * y**2 + variance
    gain_x, gain_y = along_x / total, along_y / total
    cov = user.xx - gain_x * along_x, user.xy - gain_x * along_y, user.yy - gain_y * along_y
    posterior = Belief(user.x + gain_x * innovation, user.y + gain_y * innovation, *cov)
    return posterior, plane.log_normal_1d(innovation, total)


def iterated_range_update(
    user: Belief, peer: Belief, distance: Number, variance: Number, beta: Number, rounds: int
) -> tuple[Belief, Number]:
    """`range_update`, linearised anew at its own result until that moves less than `beta`, in `rounds` at most.

    Each round starts from the prior, so the measurement counts once. The loop ends early and so has no reverse-mode
    derivative: the last point of linearisation takes that of the first round, which is exact up to two rounds.
    """
    if rounds == 1:
        return range_update(user, peer, distance, variance)

    def shift(inputs: tuple[Belief, Belief, Number, Number], about: Offset) -> tuple[Number, Number]:
        posterior, _ = range_update(*inputs, about)
        return posterior.x - inputs[0].x, posterior.y - inputs[0].y

    def again(state: tuple) -> tuple:
        count, x, y, _ = state
        new_x, new_y = shift(fixed, (x, y))
        moving = (new_x - x) ** 2 + (new_y - y) ** 2 >= limit
        return count + 1, jnp.where(moving, new_x, x), jnp.where(moving, new_y, y), moving

    inputs = user, peer, distance, variance
    first = shift(inputs, (0.0, 0.0))
    moving = first[0] ** 2 + first[1] ** 2 >= beta**2
    first = jnp.where(moving, first[0], 0.0), jnp.where(moving, first[1], 0.0)
    fixed, start, limit = jax.lax.stop_gradient((inputs, first, beta**2))
    _, x, y, _ = jax.lax.while_loop(lambda s: (s[0] < rounds) & s[3].any(), again, (2, *start, moving))
    return range_update(*inputs, (first[0] + (x - start[0]), first[1] + (y - start[1])))


def log_correspondence(user: Belief, anchor: Belief, variance: Number, log_kind: Number) -> Number:
    """The log of pₙ, the likelihood that a sighting is of this anchor. `log_kind` is log p(f | f̂)."""
    return offset_update(user, anchor, variance)[1] + log_kind


def associate(
    log_mapped: Float[Array, "anchors *batch"], log_new: Number
) -> tuple[Float[Array, "anchors *batch"], Number, Number]:
    """Weigh the mapped anchors against a new one, whose density p0 has the log `log_new`.

    Returns each anchor's probability given that the sighting is of a mapped one, the probability that it is, and the
    log likelihood of the sighting over all these cases.
    """
    top = jax.lax.stop_gradient(log_mapped.max(0))
    each = jnp.exp(log_mapped - top)
    total = each.sum(0)
    return each / total, *either(jnp.log(total) + top, log_new)


def either(log_first: Number, log_second: Number) -> tuple[Number, Number]:
    """The probability of the first of two explanations, and the log of their summed likelihood."""
    total = jnp.logaddexp(log_first, log_second)
    return jnp.exp(log_first - total), total


def blend(prior: Belief, posterior: Belief, p: Number) -> Belief:
    """The mean and covariance after an update that applies only with the probability `p`."""
    x = posterior.x - prior.x
    y = posterior.y - prior.y
    q = 1 - p
    return Belief(
        prior.x + p * x,
        prior.y + p * y,
        q * prior.xx + p * (posterior.xx + q * x * x),
        q * prior.xy + p * (posterior.xy + q * x * y),
        q * prior.yy + p * (posterior.yy + q * y * y),
    )


def map_update(anchor: Belief, user: Belief, variance: Number, is_new: Array | bool) -> Belief:
    """Algorithm 3: an anchor after a sighting. With a sampled user, whose covariance is zero, it is as printed."""
    seen_again, _ = offset_update(anchor, user, variance)
    return jax.tree.map(lambda new, old: jnp.where(is_new, new, old), user.widened(variance), seen_again)


def discounted(source: Belief, receiver: Belief, overlap: Number | float) -> Belief:
    """`source` with the covariance at which `receiver` may take it for independent evidence.

    Users and anchors learn from each other, so their errors overlap by an unknown amount. As in covariance
    intersection, a far surer source counts in full, and one that is no surer than the receiver counts little.
    """
    return source.scaled(1 + overlap * source.spread / (receiver.spread + 1e-3 * source.spread + 1e-6))
