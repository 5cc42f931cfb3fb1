"""The simulator draws from the model: residuals under the model's own functions have the stated distributions."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import dslam
from dslam.evaluation.scoring import tracks_at
from dslam.model.anchors import KINDS

QUIET = {"bluetooth_period": 0, "aps": 0}
SLOW_ERRORS = ("heading_bias", "stride_bias", "gyro_bias", "shared_heading_bias", "shared_stride_bias")
SLOW_ERRORS += ("heading_drift", "time_drift", "turn_drift", "stride_drift")
NO_SLOW_ERRORS = {f"motion.{name}": 1e-9 for name in (*SLOW_ERRORS, "heading_reversion")}
NO_ERRORS = NO_SLOW_ERRORS | {"motion.length_noise": 1e-9, "motion.heading_noise": 1e-9}


def points(table):
    return table["x"].to_numpy() + 1j * table["y"].to_numpy()


def true_at(recording, rows, user="user"):
    tracks = recording.truth.with_columns(var_x=0.0, var_y=0.0, cov_xy=0.0)
    return points(tracks_at(tracks, rows.select("t", user=user)))


def true_distance(recording, rows):
    return np.abs(true_at(recording, rows) - true_at(recording, rows, "peer"))


def steps(recording):
    """[users, steps] of the true step in the frame of the measured heading, the measured length, and the period."""
    users = recording.truth["user"].n_unique()
    heading, length = (recording.steps[name].to_numpy().reshape(users, -1) for name in ("heading", "length"))
    period = np.diff(recording.truth["t"].to_numpy().reshape(users, -1))
    return np.diff(points(recording.truth).reshape(users, -1)) * np.exp(-1j * heading), length, period


def test_the_default_is_the_papers_testbed():
    recording = dslam.simulate()
    assert (recording.starts.height, recording.true_anchors.height, recording.anchors.height) == (23, 30, 0)
    assert np.abs(steps(recording)[0]).sum(1).mean() == pytest.approx(250, rel=0.05)
    assert np.ptp(recording.truth["x"].to_numpy()) * np.ptp(recording.truth["y"].to_numpy()) == pytest.approx(
        3000, 0.15
    )
    assert recording.sightings.height / 23 == pytest.approx(10, abs=1.5)
    assert recording.wifi["ap"].n_unique() == 16 and recording.bluetooth.height and not recording.ranges.height


def test_a_seed_fixes_the_scene_and_the_radios_leave_the_walks_alone():
    first, again, other = (dslam.simulate(seed, users=4) for seed in (1, 1, 2))
    assert all(table.equals(again.tables()[name]) for name, table in first.tables().items())
    assert not first.steps.equals(other.steps)
    changed = dslam.simulate(1, {"bluetooth.noise": 8}, users=4, aps=3, range_period=1)
    assert changed.steps.equals(first.steps) and changed.sightings.equals(first.sightings)
    assert not changed.bluetooth.equals(first.bluetooth)


def test_without_noise_the_stride_model_and_offset_give_the_true_steps():
    model = {"stride_scale": 1.2, "stride_exponent": 0.6, "cadence_exponent": -0.4, "heading_offset": 0.3}
    true, length, period = steps(dslam.simulate(0, NO_ERRORS | {f"motion.{k}": v for k, v in model.items()}, **QUIET))
    expected = 1.2 * 0.7 * (length / 0.7) ** 0.6 * (period / 0.55) ** -0.4 * np.exp(0.3j)
    np.testing.assert_allclose(true, expected, atol=1e-4)


@pytest.mark.parametrize("step_length", [0.7, 0.1])
def test_step_noise_is_per_metre(step_length):
    noise = {"motion.length_noise": 0.05, "motion.heading_noise": 0.11}
    true, length, _ = steps(dslam.simulate(0, NO_SLOW_ERRORS | noise, step_length=step_length, **QUIET))
    residual = (true - length) / np.sqrt(length)
    assert (residual.real.std(), residual.imag.std()) == pytest.approx((0.05, 0.11), rel=0.03)
    assert abs(stats.pearsonr(residual.real.ravel(), length.ravel()).statistic) < 0.03


def test_each_user_has_their_own_biases():
    biases = {"motion.heading_bias": 0.2, "motion.stride_bias": 0.1, "motion.start_noise": 0.4}
    recording = dslam.simulate(0, NO_ERRORS | biases, users=1000, walk_length=5, **QUIET)
    true, length, _ = steps(recording)
    gain = true / length
    np.testing.assert_allclose(gain, gain[:, :1] + 0 * gain, atol=1e-3)
    assert (np.angle(gain).std(), np.abs(gain).std()) == pytest.approx((0.2, 0.1), rel=0.07)
    assert (points(recording.starts) - true_at(recording, recording.starts)).real.std() == pytest.approx(0.4, rel=0.07)


def test_the_heading_drifts_with_distance_and_with_time_also_while_standing():
    drifts = {"motion.heading_drift": 0.02, "motion.time_drift": 0.01}
    true, length, period = steps(dslam.simulate(0, NO_ERRORS | drifts, still=0.6, **QUIET))
    change = np.angle(true[:, 1:] / true[:, :-1]) / np.sqrt(0.02**2 * length + 0.01**2 * period)[:, 1:]
    assert 1 - 0.55 / period.mean() == pytest.approx(0.6, abs=0.05)
    assert (change.std(), change[period[:, 1:] > 5].std()) == pytest.approx((1, 1), rel=0.12)


def test_dead_reckonings_ellipses_cover_the_simulated_truth():
    params = dslam.Params().replace({"motion.shared_heading_bias": 1e-9, "motion.shared_stride_bias": 1e-9})
    recording = dslam.simulate(0, params, users=400, walk_length=60, **QUIET)
    result = dslam.track(recording, params, "dead-reckoning")
    assert dslam.score(result, recording).coverage95 == pytest.approx(0.95, abs=0.02)


def test_sightings_have_the_models_noise_and_confusion():
    confusion = 0.7 * np.eye(8) + 0.3 / 8
    params = {"anchors.noise": 0.3, "anchors.confusion": confusion}
    recording = dslam.simulate(0, params, users=150, area=60_000, anchors=500, **QUIET)
    offsets = true_at(recording, recording.sightings)[:, None] - points(recording.true_anchors)
    nearest = np.abs(offsets).argmin(1)
    offset = offsets[np.arange(len(nearest)), nearest]
    assert (offset.real.std(), offset.imag.std()) == pytest.approx((0.3, 0.3), rel=0.07)
    right = recording.true_anchors["kind"].gather(nearest) == recording.sightings["kind"]
    assert right.mean() == pytest.approx(confusion[0, 0], abs=0.04)
    assert set(recording.sightings["kind"]) == set(KINDS)


def test_bluetooth_is_student_t_around_the_curve_plus_both_phones_offsets():
    curve = {"level": -40, "slope": 20, "near": 1.0, "noise": 2.5, "outliers": 1e-9, "offset_noise": 3.0}
    recording = dslam.simulate(
        0, {f"bluetooth.{k}": v for k, v in curve.items()}, users=30, area=200, walk_length=40, aps=0, join_window=0
    )
    rows = recording.bluetooth
    residual = rows["rssi"].to_numpy() - (-40 - 20 * np.log10(true_distance(recording, rows) + 1))
    phones = sum(rows[column].to_dummies().to_numpy().astype(float) for column in ("user", "peer"))
    offsets = np.linalg.lstsq(phones, residual)[0]
    freedom, _, scale = stats.t.fit(residual - phones @ offsets, floc=0)
    assert offsets.std() == pytest.approx(3, rel=0.3)
    assert (scale, freedom) == (pytest.approx(2.5, rel=0.04), pytest.approx(6, abs=1.2))


def test_ranges_have_their_scale_bias_and_outliers():
    params = {"ranges.scale": 1.1, "ranges.bias": 0.5, "ranges.noise": 0.1, "ranges.outliers": 0.2}
    recording = dslam.simulate(0, params, range_period=1, range_reach=8, join_window=0, **QUIET)
    distance = true_distance(recording, recording.ranges)
    residual = recording.ranges["distance"].to_numpy() - 1.1 * distance - 0.5
    assert distance.max() == pytest.approx(8, abs=0.01)
    assert (np.abs(residual) > 1).mean() == pytest.approx(0.2 * 28 / 30, abs=0.02)
    assert np.median(residual[np.abs(residual) < 1]) == pytest.approx(0, abs=0.01)


def test_wifi_scans_are_more_alike_the_closer_they_are():
    recording = dslam.simulate(users=5)
    scans = recording.wifi.pivot("ap", index=["user", "t"], values="rssi").fill_null(-95)
    place, rssi = true_at(recording, scans), scans.drop("user", "t").to_numpy()
    apart, unlike = np.abs(place[:, None] - place), np.linalg.norm(rssi[:, None] - rssi, axis=-1)
    assert stats.spearmanr(apart.ravel(), unlike.ravel()).statistic > 0.7


def test_false_rows_replace_that_share_of_the_true_ones():
    clean, spoilt = (dslam.simulate(users=60, false_sightings=s, false_encounters=s, aps=0) for s in (0, 0.2))
    kept = clean.sightings.join(spoilt.sightings, on=["user", "t", "kind"]).height
    assert spoilt.sightings.height == clean.sightings.height
    assert kept / clean.sightings.height == pytest.approx(0.8, abs=0.05)
    assert (clean.bluetooth["peer"] == spoilt.bluetooth["peer"]).mean() == pytest.approx(0.8, abs=0.02)
    assert spoilt.bluetooth.filter(pl.col("user") == pl.col("peer")).is_empty()


def test_known_anchors_and_unknown_starts():
    recording = dslam.simulate(users=5, known_anchors=4, unknown_starts=2, **QUIET)
    assert recording.anchors.join(recording.true_anchors, on=["kind", "x", "y"]).height == 4
    assert (recording.starts.height, recording.steps["user"].n_unique()) == (3, 5)


@pytest.mark.parametrize(
    "options",
    [
        {"users": 1, "anchors": 0, "walk_length": 1, "range_period": 1, "false_encounters": 1, "false_sightings": 1},
        {"users": 2, "area": 4, "anchors": 50, "walk_length": 20, "join_window": 0, "unknown_starts": 2},
        {"users": 3, "step_length": 0.01, "step_period": 0.02, "walk_length": 5, "still": 0.9, "range_period": 1},
    ],
)
def test_extreme_scenes_save_and_load(options, tmp_path):
    recording = dslam.simulate(**options)
    recording.save(tmp_path / "scene")
    loaded = dslam.load(tmp_path / "scene")
    assert {name: t.height for name, t in loaded.tables().items()} == {
        n: t.height for n, t in recording.tables().items()
    }
    assert loaded.steps.equals(recording.steps)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"users": 0}, "users must be a whole number"),
        ({"users": 2.5}, "users must be a whole number"),
        ({"area": float("nan")}, "area must be a number"),
        ({"known_anchors": 31}, "only 30 anchors"),
        ({"people": 3}, "no setting 'people'"),
        ({"seed": -1}, "seed"),
        ({"users": 10_000, "walk_length": 1e5}, "steps, and the limit"),
        ({"users": 5000}, "readings, and the limit"),
        ({"params": {"bluetooth.noise": -1}}, "above 0"),
        ({"params": {"noise": 1}}, "no parameter 'noise'"),
    ],
)
def test_bad_settings_are_refused(arguments, cause):
    with pytest.raises(dslam.InputError, match=cause):
        dslam.simulate(**arguments)
