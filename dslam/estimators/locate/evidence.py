"""The evidence of one user's tick, each kind as a likelihood of the position at its end."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dslam.estimators.locate.cloud import Summary
from dslam.estimators.locate.layout import Ground, Sides, Tables, Turns
from dslam.estimators.trees import stored, take
from dslam.events.landmarks import KnownAnchors
from dslam.events.walks import UNKNOWN_START
from dslam.model import anchors, plane, radio, site, trails
from dslam.model.anchors import KINDS, SightingFactor
from dslam.model.params import Params
from dslam.model.plane import Number, Vector
from dslam.model.site import NEVER, Places, TrafficGrid

_ANCHORS = 8  # that one sighting is weighed against
_FAR, _FLOOR_APART = 1e3, 50.0  # metres
_VAGUER = 10.0  # times a meeting's variance, from which a user draws new particles around the peer
_IMPOSSIBLE = -30.0  # a log density; lower ones would cost float32 its digits
_GAPS = 0.005  # variance of the gaps between particles, as a share of their spread


class Evidence(NamedTuple):
    """`log_ratio` compares floors and positions with somewhere far away. New particles are drawn from `places`."""

    log_ratio: Callable[[Int[Array, " points"], Float[Array, "points 2"]], Number]
    places: Places
    information: Number | float = 0.0  # 1/m², roughly
    map_error: Number | float = 0.0  # metres of its error that the evidence before and after it has too
    log_evidence: Number | float = 0.0  # beyond what `log_ratio` gives
    of_peers: bool = False  # whether `log_ratio` is discounted for what peers share, and so is no part of the evidence
    loudness: Number | float = 0.0  # what it adds to the user's


def _gaps(own: Summary) -> Number:
    """Variance that evidence is widened by: sharper than the gaps between particles, it would miss them all."""
    return jnp.minimum(_GAPS * plane.trace(own.cov), 1.0)


def _fingerprint(params: Params, tables: Tables, grid: TrafficGrid, source: int, row: Array, own: Summary) -> Evidence:
    back, found = stored(take(tables.matches[source], row))
    found = found._replace(position=found.position + plane.multiply(own.gain, back))
    places, map_error = site.matched(params.site, source, found)
    # A belief that is as good as the map's shared error gains little from it, unless it is astray.
    share = jax.nn.softmax(places.log_weight)
    off = plane.dot(places.position - own.position, places.position - own.position)
    off += (places.floor != own.floor) * _FLOOR_APART**2
    typical = jnp.exp((share * jnp.log1p(off)).sum())
    doubt = plane.trace(own.cov) + params.site.astray[source] * typical
    novel = 1 / (1 + 2 * params.site.overlap[source] * map_error**2 / doubt)
    # Signals leak between floors, so somebody known to be on one that the site lacks would be drawn to the mapped ones.
    is_heeded = (grid.floors == own.floor).any() | (plane.trace(own.cov) > UNKNOWN_START**2)
    exponent = is_heeded * novel * site.tempering(params.site, source, found.moved)
    places, exponent = stored((places, exponent))

    def log_ratio(floor: Array, position: Vector) -> Number:
        is_mapped = stored(site.traffic(grid, floor, position, site.MAPPED))
        flat = site.background(params.site, source, found, is_mapped)
        return exponent * jnp.log(flat + stored(site.kernels(places, floor, position)).sum(0))

    information = found.used.any() * params.site.reliance[source] / (share * places.variance).sum()
    return Evidence(log_ratio, places, exponent * information, map_error)


def _sighting(params: SightingFactor, tables: Tables, known: Any, row: Array, own: Summary) -> Evidence:
    seen = stored(take(tables.sightings, row))
    looks = (
        anchors.Look(anchors.kind_belief(params, jnp.minimum(each.kind, len(KINDS)), len(KINDS) + 1), each.signature)
        for each in (seen, known)
    )
    fits = (row > 0) & (known.kind >= 0) & ((seen.kind < len(KINDS)) | (seen.kind == known.kind))
    log_odds = jnp.where(fits, anchors.log_odds(params, seen.kind, *looks), NEVER)
    position = known.position + plane.multiply(own.gain, seen.back)
    noise = anchors.sighting_variance(params, seen.kind) + _gaps(own)
    places = Places._make([position, known.floor, plane.trace(known.cov) / 2 + noise, log_odds])
    off = plane.dot(position - own.position, position - own.position) / (plane.trace(own.cov) + places.variance + 9)
    rows = jax.lax.top_k(log_odds - 2 * jnp.log1p(off) - (known.floor != own.floor), _ANCHORS)[1]
    places, cov = stored(take((places, known.cov), rows))

    def log_ratio(floor: Array, position: Vector) -> Number:
        offset = position - places.position[:, None]
        each = trails.log_tie(offset, stored(cov + plane.isotropic(noise))[:, None], places.log_weight[:, None])
        return jnp.log(1 + stored(jnp.where(floor == places.floor[:, None], jnp.exp(each), 0.0)).sum(0))

    log_evidence = -anchors.log_normaliser(log_odds, known.position, fits & (known.floor == own.floor))
    map_error = jnp.sqrt(plane.trace(cov[0]) / 2)
    return Evidence(log_ratio, places, fits[rows[0]] / places.variance[0], map_error, log_evidence)


def _peers(params: Params, sides: Sides, own: Summary, everybody: Summary) -> tuple[Summary, Number]:
    """Peers as anchors, moved to where they stand to the user's tick's end; and the exponent of each.

    A peer's belief may hold the user's own, from earlier meetings. So, as in covariance intersection, little counts
    but what they know beyond the user: nobody grows sure by hearing their own belief back.
    """
    peer = stored(take(everybody, sides.peer))
    way = plane.multiply(peer.gain, sides.peer_ahead) + plane.multiply(own.gain, sides.back)
    beyond = jax.nn.relu(1 - params.locate.peer_overlap * plane.trace(peer.cov) / plane.trace(own.cov))
    return peer._replace(position=peer.position + way), params.locate.peer_share * beyond


def _loudness(params: Params, user: Summary) -> tuple[Float[Array, "*users sources"], Float[Array, "*users sources"]]:
    """Mean and variance of a user's part in a reading's bias: their phone's offset, and half the site's level."""
    assert user.loudness is not None
    prior = (radio.site_variance(params)[:, 0] / 2).at[radio.BLUETOOTH].add(params.bluetooth.offset_noise**2)
    return user.loudness[..., 0, :], prior / (1 + prior * user.loudness[..., 1, :])


def _meetings(params: Params, tables: Tables, rows: Array, own: Summary, everybody: Summary) -> Evidence:
    sides, source, met = stored(take(tables.meetings, rows))
    peer, exponent = _peers(params, sides, own, everybody)
    is_source = jax.nn.one_hot(source, len(radio.SOURCES))
    mine, theirs = _loudness(params, own), _loudness(params, peer)
    level, unknown = ((is_source * (a + b)).sum(1) for a, b in zip(mine, theirs, strict=True))
    curve = radio.at_site(radio.after(radio.curves(params, source), met.change), level, 0.0)
    fresh = (rows > 0) * radio.tempering(curve, met.moved, met.elapsed)
    tempering = (peer.floor == own.floor) * fresh
    variance = plane.trace(peer.cov) / 2

    # What the two beliefs expect of the reading gives its evidence, and tells how loud the user is.
    both = variance + plane.trace(own.cov) / 2
    distance = jnp.sqrt(plane.dot(own.position - peer.position, own.position - peer.position) + both)
    expected = radio.widened(curve, unknown + radio.steepness(curve, distance) ** 2 * both)
    log_evidence = (tempering * radio.log_likelihood(expected, met.reading, distance, met.limit)).sum() / 2
    pull, weight = (
        (tempering * each)[:, None] * is_source for each in radio.pull(expected, met.reading, distance, met.limit)
    )
    loudness = jnp.stack([pull.sum(0) * mine[1] / (1 + mine[1] * weight.sum(0)), weight.sum(0)])

    apart = radio.implied_distance(curve, met.reading)
    exponent /= 1 + unknown / curve.noise**2  # what is unknown of the bias comes again with every reading
    exponent *= fresh
    curve = radio.blurred(curve, unknown + radio.steepness(curve, jnp.sqrt(apart**2 + variance)) ** 2 * variance)
    far = radio.log_likelihood(curve, met.reading, jnp.array(_FAR), met.limit)
    each = stored((curve, met, peer, variance, exponent, far))

    def log_ratio(floor: Array, position: Vector) -> Number:
        def one(curve: radio.Curve, met: radio.Reading, peer: Summary, *given: Array) -> Number:
            variance, exponent, far = given
            x, y = (position[:, axis] - peer.position[axis] for axis in range(2))
            near = radio.log_likelihood(curve, met.reading, jnp.sqrt(x**2 + y**2 + variance), met.limit)
            return exponent * (floor == peer.floor) * (near - far)

        return stored(jax.vmap(one)(*each)).sum(0)

    spread = variance + apart**2 / 2 + 0.1
    is_place = (exponent > 0) & (plane.trace(own.cov) > _VAGUER * spread)
    log_weight = jnp.where(is_place, jnp.log(2 * jnp.pi * spread), NEVER)
    places = Places(peer.position, peer.floor, spread, log_weight)
    return Evidence(log_ratio, places, log_evidence=log_evidence, of_peers=True, loudness=loudness)


def _factor(params: Params, tables: Tables, name: str, rows: Array, own: Summary, everybody: Summary) -> Evidence:
    factor = params.factors[name]
    sides, columns = stored(take(tables.factors[name], rows))
    used = rows > 0
    columns = {column: jnp.where(used, values, 1.0) for column, values in columns.items()}
    variance = jnp.full(len(rows), _gaps(own))
    origin = plane.multiply(own.gain, sides.back)
    sign = jnp.ones(len(rows))
    exponent = used * 1.0
    if factor.between_users:
        peer, share = _peers(params, sides, own, everybody)
        origin = peer.position
        sign = jnp.where(sides.is_own, -1.0, 1.0)
        exponent = exponent * share
        variance += plane.trace(peer.cov) / 2
    far = jnp.maximum(factor.log_likelihood(columns, jnp.full(origin.shape, 100 * _FAR), variance), _IMPOSSIBLE)
    log_evidence = far
    if factor.between_users:  # each row comes from both sides
        offset = sign[:, None] * (own.position - origin)
        log_evidence = factor.log_likelihood(columns, offset, variance + plane.trace(own.cov) / 2) / 2
    each = stored((columns, origin, sign, exponent, variance, far))

    def log_ratio(floor: Array, position: Vector) -> Number:
        def one(columns: dict[str, Array], origin: Array, sign: Array, *given: Array) -> Number:
            exponent, variance, far = given
            return exponent * (factor.log_likelihood(columns, sign * (position - origin), variance) - far)

        return stored(jax.vmap(one)(*each)).sum(0)

    is_position = used & (factor.measured in factor.points and not factor.between_users)
    point = jnp.stack([columns[factor.measured[axis]] for axis in (0, -1)], 1) + origin
    variance = jnp.where(is_position, variance + factor.noise(columns) ** 2, 1.0)
    places = Places(point, jnp.full(len(rows), own.floor), variance, jnp.where(is_position, -_IMPOSSIBLE, NEVER))
    information = (is_position / variance).sum()
    return Evidence(log_ratio, places, information, 0.0, (used * log_evidence).sum(), factor.between_users)


def gather(
    params: Params, tables: Tables, ground: Ground, known: KnownAnchors, turn: Turns, own: Summary, everybody: Summary
) -> Iterator[Evidence]:
    """All that one user sensed in a tick. `own` and `everybody` are the beliefs before it, with gains for raw paths."""
    for source, row in turn.matches.items():
        assert ground.traffic
        yield _fingerprint(params, tables, ground.traffic, source, row, own)
    yield from (_sighting(params.anchors, tables, known, row, own) for row in turn.sightings)
    if len(turn.meetings):
        yield _meetings(params, tables, turn.meetings, own, everybody)
    yield from (_factor(params, tables, name, rows, own, everybody) for name, rows in turn.factors.items())
