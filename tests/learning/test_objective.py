import jax
import numpy as np
import polars as pl
import pytest
from scipy.integrate import quad

import dslam
from dslam import estimators
from dslam.evaluation.scoring import tracks_at
from dslam.learning import pieces
from dslam.learning.examples import build_examples, hold_out
from dslam.learning.scores import label_score, log_densities
from dslam.learning.space import in_precision
from dslam.learning.validation import held_out
from dslam.tracking.job import Job
from experiments.learning_recovery import STEP_NOISES, adam, wrong_by

SETTINGS, KEY = dslam.Settings(), jax.random.key(0)
DR = "dead-reckoning"


def test_the_density_in_the_score_integrates_to_one():
    def ring(log_radius):
        with jax.enable_x64():
            parts = log_densities(np.array([np.exp(log_radius), 0.0]), 4 * np.eye(2), 0.3)
            return 2 * np.pi * np.exp(2 * log_radius + np.logaddexp(*parts))

    assert quad(ring, -8, 10)[0] == pytest.approx(1, abs=1e-4)


def test_the_score_is_best_for_the_true_centre_and_spread():
    errors = np.random.default_rng(0).normal(0, [1.0, 2.0], (20_000, 2))

    def score(shift, scale):
        return label_score(errors + shift, scale**2 * np.diag([1.0, 4.0])).mean()

    assert score(0, 1) < min(score(0.15, 1), score(-0.15, 1), score(0, 0.85), score(0, 1.15))


def test_the_loss_is_the_sum_over_recordings_and_has_the_right_gradient(truth, few):
    short, rng = few.of_users(few.starts["user"].head(2).to_list()), np.random.default_rng(0)
    with jax.enable_x64():
        problem, *parts = (dslam.objective(each, DR, in_precision(truth)) for each in ([short, few], short, few))
        direction = {name: rng.normal(0, 0.1, zero.shape) for name, zero in problem.initial.items()}
        both = jax.jit(jax.value_and_grad(problem))
        (low, _), (loss, slope), (high, _) = (
            jax.device_get(both({n: h * d for n, d in direction.items()}, KEY)) for h in (-1e-5, 0.0, 1e-5)
        )
        assert loss == pytest.approx(sum(float(part({}, KEY)) for part in parts), rel=1e-6)
        assert loss == pytest.approx(sum(float(problem.of_piece(i, problem.initial, KEY)[0]) for i in range(2)))
    assert sum((slope[name] * direction[name]).sum() for name in slope) == pytest.approx((high - low) / 2e-5, rel=1e-5)
    assert slope["bluetooth.noise"] == 0


def test_an_optimiser_of_ones_own_mends_the_strides_and_leaves_what_is_frozen(truth, many):
    start = truth.replace({"motion.stride_scale": 1.0, "motion.heading_offset": -0.1})
    problem = dslam.objective(many, DR, start, freeze="motion.heading_noise")
    found = adam(problem)
    assert found.motion.stride_scale == pytest.approx(1.1, abs=0.04)
    assert found.motion.heading_offset == pytest.approx(-0.2, abs=0.04)
    assert found.motion.heading_noise == start.motion.heading_noise
    assert problem.penalty(problem.initial) == 0 < problem.penalty(idle := {"wifi.noise": 1.0})
    assert problem(idle, KEY) - problem({}, KEY) == pytest.approx(float(problem.penalty(idle)), abs=0.01)


@pytest.mark.parametrize("method", [DR, "smooth"])
def test_tracks_come_in_the_order_and_the_frame_of_the_users_table(truth, few, method):
    far = few.replace(**{n: getattr(few, n).with_columns(pl.col("x") + 5e6) for n in ("starts", "truth")})
    rows = far.truth.sample(40, shuffle=True, seed=0)
    problem = dslam.objective([few, far], method, truth)
    found = jax.jit(lambda free: problem.tracks(free, KEY, rows, 1))(problem.initial)
    expected = tracks_at(dslam.track(far, truth, method).tracks, rows)
    np.testing.assert_allclose(found.position, expected["x", "y"], atol=0.3)
    np.testing.assert_allclose(found.error, expected["x", "y"] - rows["x", "y"], atol=1e-3)
    np.testing.assert_allclose(found.cov[:, 0, 0], expected["var_x"], rtol=1e-3)
    with pytest.raises(dslam.InputError, match="'nobody' has no track"):
        problem.tracks({}, KEY, rows.with_columns(user=pl.lit("nobody")))


def test_the_smoothers_implicit_gradient_matches_solving_again(truth):
    options = {"users": 3, "walk_length": 80, "area": 400, "anchors": 0, "aps": 0, "bluetooth_period": 0}
    walks = dslam.simulate(0, truth, factor_period=8, **options)
    problem = dslam.objective(walks, "smooth", wrong_by(4, truth, (*STEP_NOISES, "fixes.scale")))
    gradient = jax.jit(jax.grad(problem))(problem.initial, KEY)
    for name in "fixes.scale", "motion.heading_noise", "motion.heading_offset":
        low, high = (problem({name: shift}, KEY) for shift in (-0.05, 0.05))
        assert float(gradient[name]) == pytest.approx(float(high - low) / 0.1, rel=0.2), name


def test_a_compiled_loss_that_draws_numbers_has_a_gradient_and_tracks_go_by_the_callers_numbers(truth, few):
    short = few.between(0, 25)
    problem = dslam.objective([short.without_labels(), short], "locate", truth, user_particles=16, encounters="none")
    assert jax.grad(jax.jit(problem))({"motion.stride_scale": 0.0}, KEY)["motion.stride_scale"] != 0
    assert len(problem.tracks({}, KEY, short.truth, 1).position) == short.truth.height
    with pytest.raises(dslam.InputError, match="no recording 0"):
        problem.tracks({}, KEY, short.truth, 0)


def test_methods_without_a_gradient_of_their_own_name_the_filter_that_stands_in(few):
    assert dslam.objective(few.between(0, 20), "peer-to-peer").method == "joint"
    assert dslam.objective(few.between(0, 20), "smooth", labels=False).method == "joint"


@pytest.mark.parametrize("method", ["joint", "dynamicslam"])
def test_a_large_recording_is_cut_into_like_pieces_that_keep_each_training_label(
    truth, crowd_examples, method, monkeypatch
):
    monkeypatch.setattr("dslam.estimators.filter._MOST_TRAINED_ROWS", 3000)
    monkeypatch.setattr(pieces, "roomy_events", lambda scene, job: job.method.prepare(scene, SETTINGS))
    examples = hold_out(crowd_examples)[0]
    cut = pieces.build_pieces(examples, Job(estimators.get(method), truth, 0, SETTINGS), labels=True)
    assert len(cut) >= 4
    assert len({tuple(np.shape(leaf) for leaf in jax.tree.leaves(piece)) for piece in cut}) == 1
    assert sum((piece.targets.exponent > 0).sum() for piece in cut) == (~examples[0].held).sum()


def test_the_held_out_figures_agree_with_score_also_where_labels_state_a_sigma(truth, few):
    few = few.replace(truth=few.truth.with_columns(sigma=0.5))
    sure = wrong_by(0.1, truth, ["motion.heading_bias", "motion.stride_bias", "motion.heading_drift"])
    (example,) = hold_out(build_examples([few], SETTINGS))[0]
    held = [example.labels.walks.names[user] for user in np.unique(example.labels.user[example.held])]
    scored = dslam.score(result := dslam.track(few, sure, DR), few.of_users(held))
    found = held_out(Job(estimators.get(DR), sure, 0, SETTINGS), [example])
    assert (found["median"], found["coverage95"]) == pytest.approx((scored.median, scored.coverage95), abs=0.01)
    assert found["median"] == pytest.approx(scored.median, abs=1e-3)
    exact = few.replace(truth=few.truth.drop("sigma"))
    assert dslam.score(result, exact.of_users(held)).coverage95 < scored.coverage95 - 0.1
