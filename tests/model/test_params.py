import json

import jax
import numpy as np
import pytest

from dslam import InputError, Params, Settings


def test_a_file_gives_back_the_same_numbers(tmp_path):
    params = Params(provenance={"data": "a walk"}).replace({"anchors.p0": 1 / 3e4, "anchors.noise": 0.3})
    params.save(tmp_path / "p.json")
    loaded = Params.load(tmp_path / "p.json")
    jax.tree.map(np.testing.assert_array_equal, loaded, params)
    assert loaded.provenance["data"] == "a walk"
    with pytest.raises(InputError, match="exists"):
        params.save(tmp_path / "p.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format version 99"),
        ({"format": "other"}, "not a parameter file"),
        ({"parameters": 3}, "must be objects"),
        ({"parameters": {"anchors.p": 1}}, "no parameter 'anchors.p'"),
        ({"parameters": {"anchors.p0": -1}}, "above 0"),
        ({"parameters": {"anchors.p0": float("nan")}}, "finite"),
        ({"parameters": {"anchors.p0": "high"}}, "a number"),
        ({"parameters": {"anchors.noise": [1, 2]}}, "shape"),
        ({"parameters": {"bluetooth.outliers": 1}}, "between 0 and 1"),
        ({"parameters": {"motion.heading_offset": {"value": 5, "unit": "deg"}}}, "unit 'rad'"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, change, message):
    path = tmp_path / "p.json"
    path.write_text(json.dumps({"format": "dslam-parameters", "format_version": 1, "parameters": {}} | change))
    with pytest.raises(InputError, match=f"p.json: .*{message}"):
        Params.load(path)


def test_broken_json_is_named_with_its_line(tmp_path):
    (tmp_path / "p.json").write_text('{\n"format": ,\n}')
    with pytest.raises(InputError, match="line 2"):
        Params.load(tmp_path / "p.json")


def test_an_unknown_name_lists_the_shipped_sets():
    with pytest.raises(InputError, match=r"phones.*testbed"):
        Params.load("phone")


@pytest.mark.parametrize("options", [{"particles": 0}, {"particles": 7.5}, {"beta": np.nan}, {"encounters": "radio"}])
def test_bad_settings_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Settings(**options)


def test_compiled_code_never_hands_out_another_sets_provenance():
    same = jax.jit(lambda params: params)
    same(Params(provenance={"data": "first"}))
    second = Params(provenance={"data": "second"})
    assert same(second).provenance == {"data": "second"}
    assert second.replace({"anchors.p0": 0.1}).provenance == {"data": "second"}


def test_a_file_of_version_1_keeps_what_was_built_into_the_estimators(tmp_path):
    old = {"format": "dslam-parameters", "format_version": 1, "parameters": {"motion.start_noise": 1.5}}
    (tmp_path / "p.json").write_text(json.dumps(old))
    params = Params.load(tmp_path / "p.json")
    found = params.joint.inflation, params.smooth.match_odds[0], params.labels.noise, params.bluetooth.site_level
    assert found == pytest.approx((1.15, 2.5, np.sqrt(1.5**2 - 0.4**2), 0), abs=0.002)
