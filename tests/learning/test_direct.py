import jax
import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

import dslam
from dslam.learning import anchors, motion, problem, radio
from dslam.learning.direct import fit_directly
from dslam.learning.examples import build_examples
from dslam.learning.space import in_precision, values_of
from dslam.model.anchors import KINDS
from dslam.model.radio import BLUETOOTH, RANGES, expected
from experiments.learning_recovery import MOTION, SCALES, wrong_by

SETTINGS = dslam.Settings()
DOOR = KINDS.index("door")


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_known_parameters_come_back_from_a_start_wrong_by_three(truth, crowd_examples, factor):
    start = wrong_by(factor, truth).replace(
        {"motion.stride_scale": factor, "motion.heading_offset": 1.0, "ranges.bias": 0}
    )
    fitted = start.replace(
        fit_directly(start, crowd_examples, SETTINGS, ["motion.turn_drift", "motion.time_drift"]).values
    )
    found, true = values_of(fitted), values_of(truth)
    for name in SCALES:
        assert np.ravel(found[name] / true[name])[DOOR if name == "anchors.noise" else 0] == pytest.approx(
            1, abs=0.15
        ), name
    assert fitted.motion.stride_scale == pytest.approx(1.1, abs=0.02)
    assert fitted.motion.heading_offset == pytest.approx(-0.2, abs=0.02)
    assert fitted.ranges.bias == pytest.approx(0.4, abs=0.05)
    distance = np.geomspace(1, 15, 10)
    np.testing.assert_allclose(*(expected(p.bluetooth.curve, distance) for p in (fitted, truth)), atol=1.0)
    for name in "motion.turn_drift", "wifi.level", "anchors.signature_noise", "trails.odds":
        np.testing.assert_array_equal(found[name], values_of(start)[name])


def test_waypoints_ten_seconds_apart_are_enough(truth, crowd):
    sparse = crowd.truth.sort("t").filter(pl.int_range(pl.len()).over("user") % 18 == 0)
    examples = build_examples([crowd.replace(truth=sparse)], SETTINGS)
    found = motion.fit_motion(
        wrong_by(3, truth, MOTION), [examples[0].labels], ["motion.turn_drift", "motion.time_drift"]
    ).values
    for name in "motion.length_noise", "motion.stride_bias", "motion.heading_bias", "motion.heading_drift":
        assert found[name] == pytest.approx(values_of(truth)[name], rel=0.25), name


def test_the_likelihoods_gradients_match_finite_differences(truth, crowd_examples):
    readings = radio.labelled_readings(truth, crowd_examples, [crowd_examples[0].scene.encounters], BLUETOOTH)
    problems = (
        motion.motion_problem([crowd_examples[0].labels]),
        radio.radio_problem(truth, readings, BLUETOOTH)[0],
    )
    rng = np.random.default_rng(0)
    for each in problems:
        point, direction = rng.normal(0, 0.05, (2, len(each.names) + len(each.extra)))
        with jax.enable_x64():
            inputs = in_precision(truth), jax.device_put(each.data)
            low, (_, slope), high = (
                jax.device_get(problem.loss_and_gradient(each.loss, each.names, point + h * direction, *inputs))
                for h in (-1e-4, 0, 1e-4)
            )
        assert slope @ direction == pytest.approx((high[0] - low[0]) / 2e-4, rel=1e-5)


def test_a_map_that_is_turned_half_round_and_in_feet_is_no_obstacle(truth, crowd_examples):
    start = truth.replace({"motion.heading_offset": 2.9, "motion.stride_scale": 3.6})
    found = motion.fit_motion(start, [crowd_examples[0].labels], ()).values
    assert (found["motion.heading_offset"], found["motion.stride_scale"]) == pytest.approx((-0.2, 1.1), abs=0.02)


def test_the_share_of_blocked_readings_comes_back(truth):
    true = truth.replace({"bluetooth.blocked": 0.3, "bluetooth.blocked_level": -86})
    walks = dslam.simulate(0, true, users=12, area=60, walk_length=120, anchors=0, aps=0, join_window=5)
    examples = build_examples(walks, SETTINGS)
    found = radio.fit_radio(truth, examples, SETTINGS, ()).values
    assert 0.2 < found["bluetooth.blocked"] < 0.33  # some of them are below the cut-off
    assert found["bluetooth.noise"] == pytest.approx(float(true.bluetooth.noise), rel=0.15)


def test_without_true_anchors_clusters_give_the_noise_and_no_confusion(truth, crowd, crowd_examples):
    blind = build_examples([crowd.replace(true_anchors=crowd.true_anchors.clear())], SETTINGS)
    start = truth.replace({"anchors.noise": 1.5})
    clustered, surveyed = (anchors.fit_anchors(start, examples, ()).values for examples in (blind, crowd_examples))
    assert clustered["anchors.noise"][DOOR] == pytest.approx(0.4, rel=0.15)
    assert "anchors.confusion" not in clustered
    assert 1 / 3 < clustered["anchors.p0"] / surveyed["anchors.p0"] < 5


def test_the_confusion_matrix_learns_a_detector_that_takes_doors_for_turns(truth, crowd):
    fooled = crowd.sightings.with_columns(pl.col("kind").replace("door", "turn"))
    found = anchors.fit_anchors(truth, build_examples([crowd.replace(sightings=fooled)], SETTINGS), ()).values
    assert found["anchors.confusion"][KINDS.index("turn")].argmax() == DOOR
    np.testing.assert_allclose(found["anchors.confusion"].sum(1), 1, atol=1e-6)


def test_p0_forgets_its_start_and_rises_for_sightings_that_are_no_anchors(truth, crowd, crowd_examples):
    def p0(examples, start):
        found = anchors.fit_anchors(truth.replace({"anchors.p0": start}), examples, ()).values
        return found["anchors.p0"] * found["anchors.p0_factor"][DOOR]

    assert p0(crowd_examples, 1e-5) == pytest.approx(p0(crowd_examples, 1e-1), rel=0.1)
    at_random = crowd.steps.sample(300, seed=0).select("user", "t", kind=pl.lit("door"))
    noise = build_examples([crowd.replace(sightings=at_random, true_anchors=crowd.true_anchors.clear())], SETTINGS)
    assert p0(noise, 1e-3) > 20 * p0(crowd_examples, 1e-3)


@pytest.mark.parametrize(("share", "seconds"), [(0.7, 40.0), (0.3, 10.0)])
def test_the_bias_that_pairs_keep_comes_back_from_how_residuals_repeat(share, seconds):
    rng, zeros = np.random.default_rng(0), np.zeros(30_000)
    renewal = -np.expm1(-2 / seconds)
    kept = (1 - renewal) / (1 + renewal)
    bias = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=len(zeros)))
    residual = np.sqrt(share) * bias + np.sqrt(1 - share) * rng.normal(size=len(zeros))
    readings = radio.LabelledReadings(residual, *[zeros] * 6, zeros + 2, zeros, zeros + 1)
    found = problem.find_mode(radio.pair_problem(dslam.Params(), readings, RANGES), dslam.Params()).found.values
    assert found["ranges.pair_share"] == pytest.approx(share, rel=0.15)
    assert found["ranges.pair_time"] == pytest.approx(seconds, rel=0.2)
    assert "ranges.decorrelation" not in found  # nobody moved


def test_data_without_noise_leave_a_noise_above_zero_and_do_not_stop_the_search():
    def loss(params, extra, rows):
        return rows * jax.numpy.log(params.ranges.noise) + 500 * (params.ranges.bias - 1) ** 2

    exact = problem.Problem(loss, np.asarray(1000.0), ("ranges.noise", "ranges.bias"))
    found = problem.find_mode(exact, dslam.Params()).found.values
    assert 1e-5 < found["ranges.noise"] < 1e-3
    assert found["ranges.bias"] == pytest.approx(1, abs=0.01)
