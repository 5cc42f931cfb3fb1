"""People as anchors: from readings to distances, the most confident peer of a group, and the proposal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dslam.estimators.paper.cloud import LOST, Cloud
from dslam.estimators.paper.layout import Groups
from dslam.estimators.trees import stored, take
from dslam.model import radio, updates
from dslam.model.params import Params
from dslam.model.updates import Belief
from dslam.settings import Settings

_LEAST_EXPONENT = 1e-3


class Ranges(NamedTuple):
    """The distance to each peer, from all sources together."""

    used: Bool[Array, "*groups"]
    peer: Int[Array, "*groups"]
    offset: Float[Array, "*groups 2"]
    peer_offset: Float[Array, "*groups 2"]
    distance: Float[Array, "*groups"]
    variance: Float[Array, "*groups"]
    outliers: Float[Array, "*groups"]


def ranges(params: Params, groups: Groups, settings: Settings) -> Ranges:
    """Sources are independent, and so are weighted by their precision. A reading counts by its tempering."""
    models = (params.bluetooth, settings.bluetooth_model), (params.wifi, settings.wifi_model)
    precision = total = outliers = jnp.zeros(())
    for source in range(len(radio.SOURCES)):
        reading = groups.reading[..., source, :, :]
        moved = groups.moved[..., source, :, :]
        curve = radio.curves(params, source)
        if source == radio.RANGES:
            distance = jnp.maximum(reading - curve.level, 0.0) / curve.gain
            variance = (curve.noise / curve.gain) ** 2
        else:
            feature = jnp.where(moved > 0, radio.paper_feature(source, reading), 0.0)
            distance, variance = radio.paper_distance(*models[source], feature)
        exponent = moved > 0 if settings.literal else radio.tempering(curve, moved)
        weight = jnp.where(exponent > _LEAST_EXPONENT, exponent / variance, 0.0)
        precision = precision + weight
        total = total + weight * distance
        outliers = outliers + weight * curve.outliers
    used = precision > 1e-6
    variance = 1 / jnp.where(used, precision, 1.0)
    outliers = jnp.clip(outliers * variance, 1e-12, 0.999)
    return Ranges(used, groups.peer, groups.offset, groups.peer_offset, total * variance, variance, outliers)


def most_confident(crowd: Cloud, group: Ranges) -> Ranges:
    """Of each user's group, the peer whose position and distance together are the surest."""
    spread = crowd.whole.spread[group.peer]
    usable = group.used & (spread < LOST)
    best = jnp.where(usable, spread + group.variance, jnp.inf).argmin(1)
    return stored(take(group._replace(used=usable), (jnp.arange(len(best)), best)))


def propose(
    overlap: Float[Array, ""], crowd: Cloud, met: Ranges, beta: Float[Array, ""], rounds: int
) -> tuple[Belief, Float[Array, "slots particles"], Belief]:
    """Each particle's proposal and log likelihood; and where a lost user is, for whom a range has no direction."""
    peer = stored(take(crowd.whole, met.peer).moved(*(met.peer_offset - met.offset).T))
    nearby, _ = updates.offset_update(crowd.whole, peer, (met.distance**2 + met.variance) / 2)
    peer = updates.discounted(peer, crowd.whole, overlap)

    def one_user(prior: Belief, peer: Belief, met: Ranges, beta: Array) -> tuple[Belief, Array]:
        posterior, log_density = stored(
            updates.iterated_range_update(prior, peer, met.distance, met.variance, beta, rounds)
        )
        genuine, log_density = updates.either(
            log_density + jnp.log1p(-met.outliers), jnp.log(met.outliers / radio.RangeFactor.outlier_span)
        )
        return updates.blend(prior, posterior, genuine), log_density

    active = met.used & ~crowd.is_lost
    proposal, log_density = jax.vmap(one_user)(*stored((crowd.beliefs, peer, met, jnp.where(active, beta, jnp.inf))))
    return proposal, jnp.where(active[:, None], log_density, 0.0), nearby
