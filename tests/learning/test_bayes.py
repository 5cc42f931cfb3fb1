import arviz
import jax
import numpy as np
import pytest

import dslam
from dslam.cli import main
from dslam.learning import anchors, bayes
from dslam.learning.problem import Problem, find_mode
from dslam.learning.space import STRIDE_MODEL, values_of
from fitting.recipe import group


def test_bayes_gives_intervals_around_the_truth_and_its_own_values_and_draws_for_arviz(truth, tmp_path):
    walks = dslam.simulate(0, truth, users=8, walk_length=40, area=400, anchors=5, aps=0, join_window=5)
    walks.save(tmp_path / "walks")
    dslam.Params().replace(group(truth, *STRIDE_MODEL)).save(tmp_path / "start.json")
    options = ["--method", "dead-reckoning", "--params", str(tmp_path / "start.json"), "--steps", "3", "--bayes"]
    options += ["--freeze", ",".join(STRIDE_MODEL)]
    assert main(["fit", str(tmp_path / "walks"), "-o", str(tmp_path / "mine.json"), *options]) == 0
    fitted = dslam.Params.load(tmp_path / "mine.json")
    story, values = fitted.provenance["posterior"], values_of(fitted)
    rows = story["parameters"]
    for name, true in ("motion.length_noise", 0.03), ("motion.heading_noise", 0.055), ("bluetooth.slope", 34):
        low, high = rows[name]["q05"], rows[name]["q95"]
        assert low - (high - low) / 2 < true < high + (high - low) / 2 < 1.5 * true, name
    assert all(row["q05"] <= values[name] <= row["q95"] for name, row in rows.items() if name in values)
    assert len(story["device_rss_offsets"]) == 6  # the others are held out
    assert rows["anchors.p0"]["q05"] < rows["anchors.p0"]["median"] < rows["anchors.p0"]["q95"]
    assert all(row["r_hat"] < 1.05 and row["ess"] > 50 for row in rows.values())
    assert not story["warnings"]
    assert (tmp_path / "mine-loss.png").stat().st_size > 10_000

    draws = arviz.from_netcdf(tmp_path / "mine-posterior.nc")
    assert draws.sample_stats["diverging"].shape == draws.posterior["anchors.p0"].shape == (2, 400)
    theirs = arviz.summary(draws, var_names=["motion.length_noise", "bluetooth.level"], round_to="none")
    for name, row in theirs.iterrows():
        assert float(draws.posterior[name].median()) == pytest.approx(values[name], rel=1e-3)
        assert row["r_hat"] == pytest.approx(rows[name]["r_hat"], abs=0.03)
        assert row["ess_bulk"] == pytest.approx(rows[name]["ess"], rel=0.4)


def test_the_intervals_of_p0_cover_the_truth_nine_times_in_ten():
    rng, hits, base = np.random.default_rng(0), [], dslam.Params()
    for repeat in range(30):
        p0, area = 10 ** rng.uniform(-3.5, -2), rng.uniform(30, 300, 1024)
        is_new = rng.random(1024) < p0 * area / (1 + p0 * area)
        data = np.ones(300, bool), is_new[:300], np.ones(300, int), area[:300]
        problem = Problem(anchors._p0_loss, data, ("anchors.p0", "anchors.p0_factor"))
        points, _ = bayes.sample(problem, base, find_mode(problem, base).peak, jax.random.key(repeat))
        row = bayes.summary(1e-3 * np.exp(3 * points[..., 0] + points[..., 2]))
        hits.append(row["q05"] < p0 < row["q95"] < 6 * p0)
    assert 23 <= sum(hits) <= 30


def test_failed_sampling_is_said():
    draws = np.random.default_rng(0).normal(size=(2, 400))
    assert bayes.troubles("x", {"a": bayes.summary(draws)}, 0, 800) == []
    assert "R-hat" in bayes.troubles("x", {"a": bayes.summary(draws + np.array([[0], [2]]))}, 0, 800)[0]
    assert "R-hat" in bayes.troubles("x", {"a": bayes.summary(0 * draws)}, 0, 800)[0]
    assert "effective" in bayes.troubles("x", {"a": bayes.summary(np.tile(draws[0].cumsum(), (2, 1)))}, 0, 800)[0]
    assert "diverged" in bayes.troubles("x", {"a": bayes.summary(draws)}, 100, 800)[0]
