"""The fit of a radio map: to tell each labelled scan's place from the others', and from all that are unmapped."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Bool, Float
from scipy.spatial import KDTree

from dslam.compilation import jit
from dslam.events.arrays import pad, take, xy
from dslam.events.screening import screened
from dslam.events.trails.matcher import fingerprints_of
from dslam.learning.descent import descend
from dslam.learning.examples import Example
from dslam.learning.problem import Found
from dslam.learning.space import Shifts, matching, shifted, values_of
from dslam.model import plane, radio_map
from dslam.model.parameter import Scalar
from dslam.model.params import Params
from dslam.model.radio_map import Mapped
from dslam.sites.radio import REACH, pooled, readings, tamed
from dslam.sites.reference import References

GROUPS = {1: "wifi_map", 2: "beacon_map"}
"""By index into `TRAIL_SOURCES`."""
_POOLS, _SCANS, _NAMES = 384, 192, 768  # of a patch
_MOST_UNMAPPED = 40
_SCAN_WEIGHT = 0.2  # as neighbouring scans err alike
_STEPS_PER_PATCH = 4


class Patch(NamedTuple):
    """A part of one floor's map, and scans that are not in it."""

    mapped: Mapped
    position: Float[Array, "scans 2"]  # for an unmapped scan, any place near the map
    used: Bool[Array, " scans"]
    is_unmapped: Bool[Array, " scans"]
    readings: list[Float[Array, "scans transmitters"]]


def patches(known: References, scans: References) -> Iterator[Patch]:
    """Of a site's scans, and labelled ones."""
    random = np.random.default_rng(0)
    scans = scans._replace(values=tamed(scans.values, np.isin(scans.names, known.names)))
    for floor in np.intersect1d(known.floor, scans.floor):
        here = take(known, known.floor == floor)
        apart = KDTree(xy(here.position)).query(xy(scans.position))[0]
        is_mapped = (scans.floor == floor) & (apart < REACH)
        for centre in random.permutation(scans.position[is_mapped])[: -(-is_mapped.sum() // _SCANS)]:
            squares = np.abs(np.unique(np.round(here.position / 1.5)) * 1.5 - centre)
            radius = np.sort(squares)[:_POOLS][-1] + 1
            near = take(here, np.abs(here.position - centre) <= radius)
            within = np.abs(scans.position - centre) < radius + REACH * (1 + ~is_mapped)
            others = random.permutation(np.flatnonzero(within & ~is_mapped))[:_MOST_UNMAPPED]
            rows = np.append(others, random.permutation(np.flatnonzero(within & is_mapped)))[:_SCANS]
            own = take(scans, rows)
            stray = random.choice(near.position, len(rows))
            stray += REACH / 2 * random.uniform(-1, 1, (len(rows), 2)) @ [1, 1j]
            names, counts = np.unique(near.names[near.values > 0], return_counts=True)
            names = np.sort(names[np.argsort(-counts, kind="stable")[: _NAMES - 1]])
            *pools, heard, level = pooled(near, names, centre, _POOLS)
            fields = (pad(pad(each, _NAMES).T, _POOLS).T for each in (heard, level))
            columns = xy(np.where(is_mapped[rows], own.position, stray) - centre), rows >= 0, ~is_mapped[rows]
            heard = [pad(pad(each.toarray().T, _NAMES).T, _SCANS) for each in readings(own.values, own.names, names)]
            mapped = Mapped._make([*(pad(each, _POOLS) for each in pools), *fields])
            yield Patch._make([mapped, *(pad(each, _SCANS) for each in columns), heard])


def _loss(free: Shifts, base: Params, group: str, patch: Patch) -> Scalar:
    model = getattr(shifted(base, free), group)
    field = radio_map.interpolate(model, patch.mapped, patch.position)
    real, unmapped = (
        jnp.where(patch.used, radio_map.log_likelihood(model, radio_map.terms(model, each), *patch.readings), -1e4)
        for each in (field, radio_map.unmapped(model, field))
    )
    log_odds = jax.nn.logsumexp(real, 1) - jax.nn.logsumexp(unmapped, 1)
    log_chance = jax.nn.log_softmax(real, 1)
    error = plane.norm(jnp.exp(log_chance) @ patch.position - patch.position)
    placing = 2 * jnp.log1p(error) - jnp.logaddexp(jnp.diagonal(log_chance), -12.0)
    each = jnp.where(patch.is_unmapped, 2 * jax.nn.softplus(log_odds), 2 * jax.nn.softplus(-log_odds) + placing)
    return _SCAN_WEIGHT * (patch.used * each).sum()


_with_gradient = jit(jax.value_and_grad(_loss), static_argnums=2)


def fit_map(
    start: Params, source: int, pairs: Iterable[tuple[References, References]], frozen: Collection[str] = ()
) -> Found:
    """From pairs of a site's scans and labelled ones."""
    start, group = start.bare(), GROUPS[source]
    given = [patch for pair in pairs for patch in patches(*pair)]
    names = matching(group) - {*frozen}
    if not (names and given):
        return Found({}, {})
    zeros = {name: np.zeros_like(value) for name, value in values_of(start).items() if name in names}
    count = 30 + _STEPS_PER_PATCH * min(len(given), 50)
    *_, (_, free) = descend(
        lambda i, at, _: _with_gradient(at, start, group, given[i]), len(given), zeros, count, {}, 0
    )
    return Found({name: value for name, value in values_of(shifted(start, free)).items() if name in names}, {})


def labelled_scans(params: Params, example: Example, source: int) -> References:
    """At the places where the training labels put them."""
    walks = example.scene.walks
    scans = fingerprints_of(source, screened(example.recording, walks, {}, Counter()), walks, single=True)
    position, variance = example.training.locate(params.motion, scans.user, scans.t)
    floor = example.labelled_floor(pl.Series(walks.names).gather(scans.user), scans.t, scans.floor)
    return take(References(floor, position + walks.centre, variance, scans.values, scans.names), np.isfinite(variance))


def fit_radio_maps(params: Params, examples: list[Example], frozen: Collection[str]) -> Found:
    found = Found({}, {})
    for source in GROUPS:
        sited = (e for e in examples if e.recording.site and len(e.recording.site.fingerprints[source].floor))
        pairs = ((e.recording.site.fingerprints[source], labelled_scans(params, e, source)) for e in sited)
        found |= fit_map(params, source, pairs, frozen)
    return found
