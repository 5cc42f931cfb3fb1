"""Every built-in factor has one likelihood, and each method's own way of applying it is held to that."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import dslam
from dslam.estimators.joint import association, corridors, gaussian, kalman, moments
from dslam.estimators.joint.anchor_table import AnchorTable, Links
from dslam.estimators.locate import evidence, filtering
from dslam.estimators.locate.cloud import Particles, Summary
from dslam.estimators.locate.layout import Ground, Meetings, Sides, Tables, TurnSightings
from dslam.estimators.smooth import kernels
from dslam.estimators.smooth.chains import Chains
from dslam.estimators.standard import TickLegs, TickMatches, TickReadings
from dslam.events.compass import undo_compass
from dslam.events.landmarks import KnownAnchors
from dslam.events.scene import EVERYTHING, build_scene
from dslam.model import anchors, motion, radio, site, trails
from dslam.model.factor import AbstractFactor
from dslam.model.params import FACTORS
from dslam.sites.site import TRAFFIC
from dslam.tracking import consistency
from tests.live.feeding import stroll

EXACT = {f"{source}.{name}": 1e-4 for source in radio.SOURCES for name in ("site_level", "site_slope")}
PARAMS = dslam.Params().replace(
    EXACT | {"bluetooth.offset_noise": 1e-4, "locate.peer_share": 0.999999, "bluetooth.blocked": 0.3}
)
GRID = np.stack(np.meshgrid(*[np.linspace(-6, 6, 240)] * 2), -1).reshape(-1, 2)
POINTS = np.random.default_rng(0).normal([4, 0], 2.5, (40, 2))
READINGS = {"bluetooth": (-72.0, -90.5), "wifi": (12.0, 10.0), "ranges": (4.2, radio.NO_LIMIT)}
each_source = pytest.mark.parametrize("source", radio.SOURCES)


def arrays(*values):
    return [jnp.asarray([value]) for value in values]


def compiled(function, *static):
    """One program compiles far sooner than its operations do one by one."""
    return jax.jit(function, static_argnums=static)


def reading(source, moved=1e3):
    return radio.Reading(*arrays(*READINGS[source], moved, 2.0, 0.5))


def test_every_kind_of_evidence_is_in_the_registry_with_a_likelihood_of_its_own():
    names = "odometry sightings bluetooth wifi ranges trails corridors plan site fixes"
    assert list(FACTORS) == names.split()
    for name, kind in FACTORS.items():
        assert type(PARAMS.factor(name)) is kind and kind.log_likelihood is not AbstractFactor.log_likelihood


# joint: the moments of its posterior are those of the prior times the likelihood, on a grid

INDEX = gaussian.Index(2, 0, 1)
update = jax.jit(kalman.update, static_argnames="crowded")


def prior(mean, sigma):
    """User 0 is this far from user 1 and from the clone, who are both known to be at zero."""
    state = gaussian.empty(PARAMS, INDEX)
    at = INDEX.user(jnp.array(0))
    variance = jnp.full(INDEX.size, 1e-8).at[at].set(sigma**2)
    return gaussian.Gaussian(state.mean.at[at].set(jnp.array(mean)), jnp.diag(variance))


def assert_moments(state, measured, log_likelihood, tolerance):
    at = np.asarray(INDEX.user(jnp.array(0)))
    mean, sigma = np.asarray(state.mean)[at], float(state.cov[0, 0]) ** 0.5
    points = mean + sigma * GRID
    weight = multivariate_normal([0, 0]).pdf(GRID) * np.exp(np.asarray(compiled(log_likelihood)(points), float))
    exact = np.average(points, 0, weight)
    after, log_evidence = update(state, [measured], crowded=False)
    assert log_evidence == pytest.approx(np.log(weight.sum() * (12 / 239) ** 2), abs=tolerance)
    assert np.linalg.norm(exact - mean) > 3 * tolerance  # or there would be nothing to get wrong
    np.testing.assert_allclose(after.mean[at], exact, atol=tolerance)
    assert after.cov[0, 0] == pytest.approx(np.cov(points.T, aweights=weight)[0, 0], rel=0.1)


@each_source
def test_joint_takes_a_reading_as_the_factor_says(source):
    state, rows = (
        prior([6.5, 0.0], 1.7 if source == "wifi" else 1.2),
        reading(source)._replace(reading=jnp.array([{"wifi": 18.0}.get(source, READINGS[source][0])])),
    )
    tick = TickReadings(*arrays(True, 0, 1, [0.0, 0.0], [0.0, 0.0], radio.SOURCES.index(source)), *rows)
    measured = compiled(moments.from_readings, 1)(state, INDEX, PARAMS, tick, jnp.zeros((1, 2)))
    factor = PARAMS.factor(source)
    assert_moments(state, measured, lambda at: factor.log_likelihood(rows, radio.Link(jnp.hypot(*at.T))), 0.06)


def test_joint_takes_a_trail_match_as_the_factor_says():
    params = PARAMS.replace({"trails.weight": 0.99999})
    state, rows = prior([2.0, 1.0], 1.5), trails.Match(*arrays(0, [0.2] * 8, 0.4, 1.0))
    tick = TickMatches(*arrays(True, 0, 0, [0.0, 0.0], [0.0, 0.0]), rows.heading, rows.source, rows.terms, rows.share)
    measured = compiled(moments.from_passages, 1)(state, INDEX, params, tick, jnp.zeros((1, 2)))[0]
    assert_moments(state, measured, lambda at: params.trails.log_likelihood(rows, at), 0.01)


def test_joint_turns_a_leg_along_the_gradient_of_the_factor():
    """Once the axes are well known, and for a leg as long as the one that it is taken to be part of."""
    state = prior([0.0, 0.0], 1.0)
    state = state._replace(mean=state.mean.at[INDEX.user(jnp.array(0), motion.GAIN)[0]].set(1.0))
    measured, _ = compiled(corridors.from_legs, 1)(
        state, INDEX, PARAMS, TickLegs(*arrays(True, 0, 0.09, 10.0)), jnp.array([1e7, 0, 1e7])
    )
    gradient = jax.grad(lambda angle: PARAMS.factor("corridors").log_likelihood(10.0, angle))(0.09)
    assert float(measured.residual[0] * measured.weight[0, 1]) == pytest.approx(float(gradient), rel=0.01)


def look(kind):
    kind = jnp.array(kind)
    return anchors.Look(anchors.kind_belief(PARAMS.anchors, kind, 9), jnp.zeros((*kind.shape, 8)))


@jax.jit
def sighting_ratio(kind, offset, kinds):
    """Against a new anchor."""
    factor = PARAMS.anchors
    each = jax.vmap(lambda offset: factor.log_likelihood((kind, look(kind)), (offset, look(kinds))))(offset)
    return each - anchors.log_new_anchor(factor, kind)


def test_joint_gives_a_link_the_probability_that_the_factor_does():
    index, whole = gaussian.Index(1, 2, 0), jnp.zeros(2, int)
    at = index.anchor(jnp.array(1))
    variance = jnp.full(index.size, 1e-8).at[at].set(anchors.sighting_variance(PARAMS.anchors, 1))
    state = gaussian.Gaussian(jnp.zeros(index.size).at[at].set(jnp.array([1.7, 0.5])), jnp.diag(variance))
    table = AnchorTable(
        whole == 0, jnp.arange(2), whole, whole, whole + 1, whole, whole + 1, *look([1, 1]), jnp.zeros(2)
    )
    link = Links(*arrays(True, 1, 0))
    probability = compiled(association.weigh, 1)(
        state, index, table, PARAMS.anchors, association.Proposal(link, link, jnp.zeros(1), None, None)
    )[0]
    assert 0.1 < probability[0] < 0.9
    assert probability[0] == pytest.approx(-np.expm1(-sighting_ratio(1, jnp.array([[[1.7, 0.5]]]), [1])[0]), abs=0.02)


# Odometry: the filters' moments, and the smoother's residuals

STEP = motion.Steps(*map(jnp.asarray, (0.7, 0.5, 0.55, 0.2)))


def test_the_filters_move_by_the_mode_and_curvature_of_the_odometry():
    before = motion.Pose(jnp.array([1.0, 2.0]), 0.0, 0.0, 0.002)
    mean = jnp.array([1.0, 2.0, 1.0, 0.0, 0.002])
    moved = compiled(motion.transition)(PARAMS.motion, mean, jnp.zeros((5, 5)), motion.move(PARAMS.motion, STEP))

    def cost(state):
        gain = jnp.log(state[2] + 1j * state[3])
        return -PARAMS.motion.log_likelihood(STEP, (before, motion.Pose(state[:2], gain.real, gain.imag, 0.002)))

    cov = np.linalg.inv(compiled(jax.hessian(cost))(moved.mean[:4]))
    sigma = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(cov @ compiled(jax.grad(cost))(moved.mean[:4]) / sigma, 0, atol=0.03)
    np.testing.assert_allclose(moved.noise[:4, :4] / np.outer(sigma, sigma), cov / np.outer(sigma, sigma), atol=0.01)


def test_the_smoothers_chain_costs_what_the_odometry_does():
    """With a keyframe at each step. Its gain is that of the step which follows it."""
    scene = build_scene(stroll("a", 0.0, 6), dslam.Settings(), EVERYTHING)
    chains = Chains(scene, undo_compass(dslam.Recording(), scene.walks), PARAMS, np.arange(7))
    steps = jax.tree.map(lambda column: column[3:5], scene.walks.steps())

    def costs(change):
        state = chains.dead_reckoning()
        keys = chains.keyframes(state)
        keys[3, :2] += change[:2]
        keys[2, 2:] += change[2:]
        poses = [motion.Pose(keys[i + 1 : i + 3, :2], *keys[i : i + 2, 2:].T, 0.0) for i in (1, 2)]
        residuals = np.concatenate([part.residual for part in chains.linearise(state)])
        return residuals @ residuals / 2, -PARAMS.motion.log_likelihood(steps, tuple(poses)).sum()

    change = np.subtract(costs(np.array([0.1, -0.15, 0.001, 0.008])), costs(np.zeros(4)))
    assert change[0] > 5 and change[0] == pytest.approx(change[1], rel=0.01)


# smooth: its reweighted residuals have the gradient of the likelihood


@each_source
def test_smooth_pulls_on_a_reading_as_the_factor_does(source):
    rows = jax.tree.map(lambda column: np.repeat(column, 4), reading(source, moved=0.2))
    distance, bias = np.array([1.0, 4.0, 9.0, 25.0]), np.tile([0.3, 0.05], (4, 1))
    index = np.full(4, radio.SOURCES.index(source))
    pull, _, steepness, leverage = kernels.readings(PARAMS, index, bias, distance, np.zeros(4), *rows)
    exact = compiled(jax.grad(lambda link: PARAMS.factor(source).log_likelihood(rows, link).sum()))(
        radio.Link(distance, *bias.T)
    )
    np.testing.assert_allclose([pull * steepness, pull, pull * leverage], exact, rtol=1e-3, atol=1e-6)


def tie_gradient(offset, cov, log_odds):
    true, root = kernels.ties(None, offset, cov, log_odds)
    return -true[:, None] * (root @ root.mT @ offset[..., None])[..., 0]


def test_smooth_pulls_on_a_trail_match_as_the_factor_does():
    rows = trails.Match(np.arange(40) % 3, np.full((40, 8), 0.1), np.linspace(0, 3, 40), np.ones(40))
    cov, log_odds, weight = kernels.matches(PARAMS.trails, rows.source, rows.terms, rows.heading)
    exact = compiled(jax.grad(lambda offset: PARAMS.trails.log_likelihood(rows, offset).sum()))(POINTS)
    np.testing.assert_allclose(weight[:, None] * tie_gradient(POINTS, cov, log_odds), exact, atol=1e-4)


def test_smooth_pulls_on_a_sighting_as_the_factor_does():
    variance, log_new, _, alike = kernels.kinds(PARAMS.anchors, np.arange(9))
    offset = POINTS / 3
    found = tie_gradient(offset, np.tile(variance[1] * np.eye(2), (40, 1, 1)), np.full(40, alike[1, 2] - log_new[1]))
    np.testing.assert_allclose(
        found, compiled(jax.grad(lambda at: sighting_ratio(1, at[:, None], [2]).sum()))(offset), atol=1e-4
    )


def test_smooth_turns_a_leg_as_the_factor_does():
    factor, angle, length = PARAMS.factor("corridors"), np.linspace(-2, 2, 41), np.full(41, 6.0)
    off, variance, log_odds = kernels.legs(factor, angle, length, np.zeros(41))
    exact = compiled(jax.grad(lambda angle: factor.log_likelihood(length, angle).sum()))(angle)
    np.testing.assert_allclose(-jax.nn.sigmoid(log_odds) * off / variance, exact, atol=1e-3)


# locate: its particles' weights are the likelihood, but for a constant

SURE = Summary(jnp.zeros(2), 1e-6 * jnp.eye(2), jnp.array([1.0, 0.0]), jnp.array(0), jnp.zeros((2, 3)))
GROUND_FLOOR = jnp.zeros(40, int)


@partial(jax.jit, static_argnums=0)
def log_ratio(sensed, *arguments):
    return sensed(*arguments).log_ratio(GROUND_FLOOR, jnp.asarray(POINTS))


def second_row(tree):
    """Row 0 of a table is no event."""
    return jax.tree.map(lambda value: jnp.stack([jnp.zeros_like(value), value]), tree)


@each_source
def test_locate_weighs_by_a_reading_as_the_factor_does(source):
    rows = reading(source, moved=0.2)
    sides = Sides(jnp.zeros(2), jnp.array(0), jnp.zeros(2), jnp.array(True))
    met = Meetings(sides, jnp.array(radio.SOURCES.index(source)), jax.tree.map(jnp.squeeze, rows))
    tables, peers = Tables(None, {}, None, second_row(met), {}), jax.tree.map(lambda a: a[None], SURE)
    found = log_ratio(evidence._meetings, PARAMS, tables, jnp.array([1]), SURE._replace(cov=jnp.eye(2)), peers)
    apart = found - PARAMS.factor(source).log_likelihood(rows, radio.Link(np.hypot(*POINTS.T)))
    assert np.ptp(apart) < 0.01 < 0.1 < np.ptp(found)


def test_locate_weighs_by_a_sighting_as_the_factor_does():
    position = np.array([[4.0, 0.0], [5.0, 1.0], [2.0, -1.0]])
    whole = np.zeros(3, int)
    known = KnownAnchors(position, np.zeros((3, 2, 2)), np.array([1, 1, 2]), whole, np.zeros((3, 8)), whole).padded(8)
    tables = Tables(None, {}, second_row(TurnSightings(jnp.zeros(2), jnp.array(1), jnp.zeros(8))), None, {})
    found = log_ratio(evidence._sighting, PARAMS.anchors, tables, jax.tree.map(jnp.asarray, known), jnp.array(1), SURE)
    exact = sighting_ratio(1, POINTS[:, None] - position, [1, 1, 2])
    assert exact.max() > 3
    np.testing.assert_allclose(found, exact, atol=1e-3)


def test_locate_weighs_by_a_fingerprint_as_the_factor_does():
    places = (
        [True, True, False],
        [[4.0, 0], [9, 2], [0, 0]],
        [0, 0, 0],
        [1.0, 4, 0],
        [2.0, 1, 0],
        [1.0, 3, 0],
        [[0.5], [0.2], [0]],
    )
    alike = site.Lookalikes(*map(jnp.asarray, (3.0, *places)))
    grid = dslam.Site(
        traffic=TRAFFIC.conform({"floor": [0], "x": [9.0], "y": [0.0], "heading": 0.0, "metres": 1.0})
    ).traffic_grid
    tables, lost = (
        Tables(None, {1: second_row((jnp.zeros(2), alike))}, None, None, {}),
        SURE._replace(cov=1e9 * jnp.eye(2)),
    )
    found = log_ratio(partial(evidence._fingerprint, source=1, row=1, own=lost), PARAMS, tables, grid)
    exact = compiled(lambda grid: PARAMS.site.log_likelihood((1, alike, grid), (GROUND_FLOOR, POINTS)))(grid)
    assert np.ptp(exact) > 0.3
    np.testing.assert_allclose(found, exact, rtol=1e-5)


def test_locate_weighs_by_the_plan_as_the_factor_does():
    grid = dslam.simulate_plan(area=300).grid((0, 0))
    start = np.random.default_rng(0).uniform(0, 15, (40, 2))
    half = motion.move(PARAMS.motion, jax.tree.map(lambda value: jnp.full(2, value), STEP))
    middle, end = start + half.shift[0], start + 2 * half.shift[0]
    after = Particles(end.T, jnp.zeros((3, 40)).at[0].set(1), GROUND_FLOOR, jnp.zeros(40))
    log_likelihood = compiled(lambda *arguments: PARAMS.plan.log_likelihood(*arguments))
    exact = sum(log_likelihood((grid, GROUND_FLOOR), way) for way in ((start, middle), (middle, end)))
    assert exact.min() < -5
    np.testing.assert_allclose(
        compiled(filtering._on_the_ground)(PARAMS, Ground(grid, None), start.T, after, half), exact, atol=1e-3
    )


@each_source
def test_the_consistency_check_costs_a_genuine_reading_and_its_being_heard_as_the_factor_does(source):
    rows, distance = reading(source, moved=0.2), np.array([[1.0], [4.0], [12.0]])
    met = TickReadings(*[None] * 5, jnp.array([radio.SOURCES.index(source)]), *rows)
    genuine = PARAMS.replace({f"{source}.outliers": 1e-12, "ranges.stuck": 1e-12}).factor(source)
    exact = genuine.log_likelihood(rows._replace(limit=radio.NO_LIMIT), radio.Link(distance))
    assert (
        np.ptp(consistency._costs(PARAMS, met, np.ones(1), np.zeros(1), distance) + exact) < 0.02 < 0.2 < np.ptp(exact)
    )
