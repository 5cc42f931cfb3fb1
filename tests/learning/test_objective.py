from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import dslam
from dslam import estimators
from dslam.estimators import dead_reckoning
from dslam.learning import pieces
from dslam.learning.examples import build_examples, hold_out
from dslam.learning.objective import loss_and_gradient
from dslam.learning.scores import label_score, log_densities
from dslam.learning.space import in_precision, values_of
from dslam.learning.validation import Validation
from dslam.tracking.job import Job

SETTINGS, KEY = dslam.Settings(), jax.random.key(0)
RECKON = dead_reckoning.METHOD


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


def test_the_loss_has_the_right_gradient_and_padding_does_not_change_it(truth, few):
    short = few.of_users(few.starts["user"].head(2).to_list())
    examples = build_examples([short, few], SETTINGS)
    padded = pieces.build_pieces(pieces.cut(examples, RECKON, SETTINGS), RECKON, SETTINGS)[0]
    everything = [replace(examples[0], held=~examples[0].held)]
    alone = Validation(everything, Job(RECKON, truth, 0, SETTINGS))(truth).scores.sum()
    rng = np.random.default_rng(0)
    direction = {name: rng.normal(0, 0.1, value.shape) for name, value in values_of(truth).items()}
    with jax.enable_x64():
        low, ((loss, _), slope), high = (
            jax.device_get(
                loss_and_gradient(
                    {n: h * d for n, d in direction.items()},
                    in_precision(truth),
                    padded,
                    KEY,
                    RECKON.run,
                    SETTINGS,
                )
            )
            for h in (-1e-5, 0.0, 1e-5)
        )
    assert loss == pytest.approx(alone, rel=1e-3)
    assert sum((slope[name] * direction[name]).sum() for name in slope) == pytest.approx(
        (high[0][0] - low[0][0]) / 2e-5, rel=1e-5
    )
    assert slope["bluetooth.noise"] == 0


@pytest.mark.parametrize("method", ["joint", "dynamicslam"])
def test_a_large_recording_is_cut_into_like_pieces_that_keep_each_training_label(crowd_examples, method, monkeypatch):
    monkeypatch.setattr("dslam.estimators.filter._MOST_TRAINED_ROWS", 3000)
    examples, method = hold_out(crowd_examples)[0], estimators.get(method)
    cut = pieces.build_pieces(pieces.cut(examples, method, SETTINGS), method, SETTINGS)
    assert len(cut) >= 4
    assert len({tuple(np.shape(leaf) for leaf in jax.tree.leaves(piece)) for piece in cut}) == 1
    assert sum(piece.targets.trains.sum() for piece in cut) == (~examples[0].held).sum()


def test_the_judge_agrees_with_score(truth, few):
    examples = hold_out(build_examples([few], SETTINGS))[0]
    held = [examples[0].labels.walks.names[user] for user in np.unique(examples[0].labels.user[examples[0].held])]
    scored = dslam.score(dslam.track(few, truth, "dead-reckoning"), few.of_users(held))
    verdict = Validation(examples, Job(RECKON, truth, 0, SETTINGS))(truth)
    assert (len(verdict.errors), verdict.median) == (scored.points, pytest.approx(scored.median, abs=1e-3))
