import jax
import numpy as np
import pytest

import dslam
from dslam.files.params import check_params
from dslam.learning.space import matching, shifted, values_of


def test_a_shift_of_zero_changes_no_digit():
    params = dslam.Params.load("phones")
    same = values_of(shifted(params, {name: np.zeros_like(value) for name, value in values_of(params).items()}))
    for name, value in values_of(params).items():
        np.testing.assert_array_equal(same[name], value)


@pytest.mark.parametrize("seed", range(3))
def test_any_shift_stays_in_each_domain(seed):
    rng, params = np.random.default_rng(seed), dslam.Params()
    moved = shifted(params, {name: rng.normal(0, 12, value.shape) for name, value in values_of(params).items()})
    check_params(moved)
    assert moved.anchors.p0 != params.anchors.p0


def test_a_probability_shifts_in_log_odds():
    params = dslam.Params().replace({"ranges.outliers": 0.2})
    assert shifted(params, {"ranges.outliers": np.log(4.0)}).ranges.outliers == pytest.approx(0.5)


def test_names_groups_and_patterns():
    assert matching("anchors.p0") == {"anchors.p0"}
    assert matching(["ranges"]) == {name for name in values_of(dslam.Params()) if name.startswith("ranges.")}
    assert matching(["*.level"]) == {"bluetooth.level", "wifi.level"}
    with pytest.raises(dslam.InputError, match="'p00' names no parameter"):
        matching(["p00"])


def test_rows_with_zeros_keep_their_digits_and_a_shift_of_zero_has_a_gradient():
    params = dslam.Params().replace({"anchors.confusion": np.eye(8)})
    zeros = {"anchors.confusion": np.zeros((8, 8)), "anchors.p0": np.zeros(())}
    np.testing.assert_array_equal(shifted(params, zeros).anchors.confusion, np.eye(8))
    slopes = jax.grad(lambda by: (moved := shifted(params, by).anchors).p0 + moved.confusion.trace())(zeros)
    assert slopes["anchors.p0"] == pytest.approx(3 * params.anchors.p0)  # a unit of its shift is a factor e³
    assert np.isfinite(slopes["anchors.confusion"]).all()
