import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import dslam
from dslam.learning import anchors, bayes, gains
from dslam.learning.problem import Problem, find_mode
from dslam.plots.learning import draw_fit


def test_bayes_gives_intervals_around_the_truth_with_diagnostics_and_devices(truth, few, tmp_path):
    story = dslam.fit(few, "dead-reckoning", params=dslam.Params(), steps=0, bayes=True).provenance
    rows = story["posterior"]["parameters"]
    for name, true in ("motion.length_noise", 0.03), ("motion.heading_noise", 0.055), ("bluetooth.slope", 34):
        low, high = rows[name]["q05"], rows[name]["q95"]
        assert low - (high - low) / 2 < true < high + (high - low) / 2 < 1.5 * true, name
    assert rows["anchors.p0"]["q05"] < rows["anchors.p0"]["median"] < rows["anchors.p0"]["q95"]
    assert all(row["r_hat"] < 1.05 and row["ess"] > 50 for row in rows.values())
    assert len(story["posterior"]["device_rss_offsets"]) == 8
    assert not story["posterior"]["warnings"]
    draw_fit(story, tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_the_intervals_of_p0_cover_the_truth_nine_times_in_ten():
    rng, hits, base = np.random.default_rng(0), [], dslam.Params()
    for repeat in range(30):
        p0, area = 10 ** rng.uniform(-3.5, -2), rng.uniform(30, 300, 1024)
        is_new = rng.random(1024) < p0 * area / (1 + p0 * area)
        data = np.arange(1024) < 300, is_new, np.ones(1024, int), area
        problem = Problem(anchors._p0_loss, data, {"anchors.p0": 5.0, "anchors.p0_factor": 1.0})
        points, _ = bayes.sample(problem, base, find_mode(problem, base).peak, jax.random.key(repeat))
        row = bayes.summary(1e-3 * np.exp(points[..., 0] + points[..., 2]))
        hits.append(row["q05"] < p0 < row["q95"] < 6 * p0)
    assert 23 <= sum(hits) <= 30


def test_the_mixed_model_is_the_gaussian_that_it_stands_for():
    rng, params = np.random.default_rng(0), dslam.Params()
    value, mean, bias, drift = rng.uniform(0, 1, (4, 6, 2)) * [[[0.1]], [[1]], [[1]], [[50]]]
    modes, p = gains.Modes(value, mean, bias, drift, np.ones((6, 2)), np.zeros(6, int)), params.motion
    exact = -6 * np.log(2 * np.pi)
    for i, scales in enumerate(
        [(p.length_noise, p.stride_bias, p.stride_drift), (p.heading_noise, p.heading_bias, p.heading_drift)]
    ):
        noise, spread, wander = np.array(scales, float) ** 2
        cov = np.diag(noise + wander * drift[:, i]) + spread * np.outer(bias[:, i], bias[:, i])
        exact -= multivariate_normal(cov=cov).logpdf(value[:, i])
    assert gains._loss(params, np.zeros(0), (modes, np.zeros(1))) == pytest.approx(exact, rel=1e-4)


def test_failed_sampling_is_said():
    draws = np.random.default_rng(0).normal(size=(2, 400))
    assert bayes.troubles("x", {"a": bayes.summary(draws)}, 0, 800) == []
    assert "R-hat" in bayes.troubles("x", {"a": bayes.summary(draws + np.array([[0], [2]]))}, 0, 800)[0]
    assert "R-hat" in bayes.troubles("x", {"a": bayes.summary(0 * draws)}, 0, 800)[0]
    assert "effective" in bayes.troubles("x", {"a": bayes.summary(np.tile(draws[0].cumsum(), (2, 1)))}, 0, 800)[0]
    assert "diverged" in bayes.troubles("x", {"a": bayes.summary(draws)}, 100, 800)[0]
