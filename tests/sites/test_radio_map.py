"""The radio map against its definition, and its fit."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import dslam
from dslam.events.arrays import take
from dslam.learning.radio_map import fit_map
from dslam.model import radio_map
from dslam.model.radio_map import Field, Mapped, RadioMap
from dslam.sites.radio import RadioIndex
from dslam.sites.reference import References
from tests.sites.building import site

MODEL = jax.device_get(RadioMap())


def pools(variance=0.0):
    position = np.stack([np.arange(0, 20.0, 2), np.zeros(10)], 1)
    level = np.stack([40 - position[:, 0], 0 * position[:, 0]])
    return Mapped(position, np.full(10, 3.0), np.full(10, variance), 1.0 * (level > 0), level)


def test_doubt_grows_away_from_the_scans_and_with_the_mappers_own():
    away = np.stack([np.full(5, 10.0), [0, 5, 10, 30, 200]], 1)
    sure, vague = (radio_map.interpolate(MODEL, pools(variance), away) for variance in (0, 36))
    assert (np.diff(sure.variance) > 0).all() and sure.variance[-1] == pytest.approx(1)
    assert vague.variance[0] > 2 * sure.variance[0]
    assert sure.level[0, [0, -1]] == pytest.approx([30, 0], abs=1)


def test_the_likelihood_is_bernoulli_for_hearing_and_gaussian_with_a_common_offset():
    model = jax.device_get(RadioMap(hearing_weight=1.0, overlap=1e-9))
    rng = np.random.default_rng(0)
    heard = np.append(rng.uniform(0, 1, (4, 3)), np.zeros((1, 3)), 0)
    field = Field(heard, heard * rng.uniform(10, 50, (5, 3)), np.array([0.05, 0.3, 0.9]))
    level = np.array([[30.0, 0, 22, 41, 0]])
    at = radio_map.terms(model, field)
    found = radio_map.log_likelihood(model, at, 1.0 * (level > 0), level, level**2)[0]

    mean, own, exact = at.weighted / at.precision, level[0] > 0, []
    log_odds = at.heard - np.log(at.precision) / 2 + at.precision * mean**2 / 2
    for place in range(3):
        chance = 1 / (1 + np.exp(-log_odds[:, place]))
        cov = np.diag(1 / at.precision[own, place]) + model.offset_noise**2
        hearing = np.log(np.where(own, chance, 1 - chance)).sum() - 5 * np.log(1 - chance[-1])
        exact.append(hearing + multivariate_normal(mean[own, place], cov).logpdf(level[0, own]))
    assert np.ptp(found - exact) < 1e-4 < 1 < np.ptp(exact)


def halves():
    known = site().fingerprints[1]
    held = np.random.default_rng(0).random(len(known.floor)) < 0.3
    return take(known, ~held), take(known, held)


def error(model, known, scans):
    found = RadioIndex(known, jax.device_get(model)).search(scans.values, scans.names)
    weight = jax.nn.softmax(np.where(found.used, found.terms[..., 0], -1e4))
    return np.abs((weight * found.position).sum(1) - scans.position).mean()


def test_a_louder_phone_is_placed_as_well_once_offsets_are_allowed_for():
    known, scans = halves()
    louder = scans._replace(values=scans.values + 8 * (scans.values > 0))
    allowing, blind = RadioMap(offset_noise=8.0), RadioMap(offset_noise=0.01)
    assert error(allowing, known, louder) < min(1.15 * error(allowing, known, scans), 0.9 * error(blind, known, louder))


def test_a_fit_mends_the_kernel():
    known, scans = halves()
    start = dslam.Params().replace({"wifi_map.length": 1.0, "wifi_map.weight": 5.0})
    seen, new = (References._make(column[first::2] for column in scans) for first in (0, 1))
    fitted = start.replace(fit_map(start, 1, [(known, seen)]).values)
    assert fitted.wifi_map.length > 3
    assert error(fitted.wifi_map, known, new) < 0.8 * error(start.wifi_map, known, new)
