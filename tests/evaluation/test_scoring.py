import json
import runpy

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.geo import to_geographic, to_local
from dslam.schema import MAP, TRACKS

UNIT = {"var_x": 1.0, "var_y": 1.0, "cov_xy": 0.0, "floor": 0}


def result_of(tracks, anchors=None, **others):
    def table(schema, columns, defaults):
        return schema.conform(
            pl.DataFrame(columns).with_columns(**{k: pl.lit(v) for k, v in defaults.items() if k not in columns})
        )

    anchors = table(MAP, anchors, UNIT | {"id": "a", "sightings": 1}) if anchors else MAP.empty()
    return dslam.Result(tracks=table(TRACKS, tracks, UNIT), anchors=anchors, **others)


EAST = {"user": ["a", "a"], "t": [0, 10], "x": [0, 10], "y": [0, 0]}
LABELS = {"user": ["a"] * 5, "t": [5, 0, 2, 10, 99], "x": [5, 50, 2, 10, 10], "y": [2, 50, 1, 3, 4]}


def test_errors_are_interpolated_and_leave_out_the_first_label():
    score = dslam.score(result_of(EAST), dslam.Recording(truth=LABELS))
    assert score.errors["error"].to_list() == [1, 2, 3, 4]
    assert (score.points, score.p25, score.median, score.max, score.mean) == (4, 1.75, 2.5, 4, 2.5)
    assert (score.rmse, score.coverage95) == (pytest.approx(7.5**0.5), 0.5)
    assert (score.map, score.floor_accuracy) == (None, None)
    assert json.loads(json.dumps(score.as_dict()))["median"] == 2.5


@pytest.mark.parametrize(("cov_xy", "variance", "coverage"), [(0.9, 1, 1), (-0.9, 1, 0), (0, 0, 0)])
def test_coverage_follows_the_ellipses_tilt_and_size(cov_xy, variance, coverage):
    result = result_of(EAST | {"cov_xy": [cov_xy] * 2, "var_x": [variance] * 2, "var_y": [variance] * 2})
    truth = {"user": ["a", "a"], "t": [0, 10], "x": [0, 12], "y": [0, 2]}
    assert dslam.score(result, dslam.Recording(truth=truth)).coverage95 == coverage


def test_floors_are_scored_where_the_labels_have_them():
    truth = LABELS | {"floor": [0, 0, None, 1, 0]}
    assert dslam.score(result_of(EAST | {"floor": [0, 1]}), dslam.Recording(truth=truth)).floor_accuracy == 2 / 3


def test_anchors_pair_one_to_one_on_their_floor():
    mapped = {"kind": ["door", "door", "turn", "door", "door"], "x": [0.5, 1, 21, 40, 80], "y": [0] * 5}
    true = {"kind": ["door"] * 4, "x": [0, 20, 40, 60], "y": [0] * 4, "floor": [0, None, 1, 0]}
    found = dslam.score(result_of(EAST, mapped), dslam.Recording(truth=LABELS, true_anchors=true)).map
    assert (found.matched, found.missed, found.false, found.wrong_kind) == (2, 2, 3, 1)
    assert (found.median, found.max) == (0.75, 1)
    empty = dslam.score(result_of(EAST), dslam.Recording(truth=LABELS, true_anchors=true)).map
    assert (empty.missed, empty.median) == (4, None)


def test_labels_about_another_origin_give_the_same_score():
    ours, theirs = (49.45, 11.07), (49.451, 11.072)
    x, y = to_local(*to_geographic(LABELS["x"], LABELS["y"], ours), theirs)
    score = dslam.score(result_of(EAST, origin=ours), dslam.Recording(truth=LABELS | {"x": x, "y": y}, origin=theirs))
    np.testing.assert_allclose(score.errors["error"], [1, 2, 3, 4], atol=1e-3)


def test_users_without_a_track_are_named(caplog):
    both = pl.concat([pl.DataFrame(LABELS), pl.DataFrame(LABELS | {"user": ["b"] * 5})])
    score = dslam.score(result_of(EAST), dslam.Recording(truth=both))
    assert (score.users, score.untracked_users, score.points) == (1, 1, 4)
    assert "'b'" in caplog.text


@pytest.mark.parametrize(
    ("recording", "cause"),
    [
        (dslam.Recording(), "no labels"),
        (dslam.Recording(truth=pl.DataFrame(LABELS).head(1)), "no labels"),
        (dslam.Recording(truth=LABELS | {"user": ["b"] * 5}), "none of its users"),
        (dslam.Recording(truth=LABELS | {"t": [1e9 + t for t in LABELS["t"]]}), "clock"),
        ("folder", "takes a Result and a Recording"),
    ],
)
def test_what_cannot_be_scored_is_refused(recording, cause):
    with pytest.raises(dslam.InputError, match=cause):
        dslam.score(result_of(EAST), recording)


@pytest.mark.parametrize("georeferenced", [False, True])
def test_it_agrees_with_the_independent_judge(georeferenced, shared, tmp_path):
    recording, rng = dslam.simulate(users=4, aps=0), np.random.default_rng(0)
    labelled, origin = tmp_path / "labelled", (49.45, 11.07) if georeferenced else None
    truth = recording.truth.gather_every(7).with_columns(pl.col("t") + 1_672_531_200)
    if georeferenced:
        labelled.mkdir()
        for (user,), rows in truth.group_by("user"):
            marks = zip(rows["t"] - 1_672_531_200, *to_geographic(rows["x"], rows["y"], origin), strict=True)
            lines = "".join(f"POSI;{t};1;{lat};{lon};0;0\n" for t, lat, lon in marks)
            (labelled / f"{user}.txt").write_text(f"% Date of creation: Sun Jan 01 00:00:00 GMT+00:00 2023\n{lines}")
    else:
        dslam.Recording(truth=truth).save(labelled)
    tracks = recording.truth.gather_every(3).with_columns(pl.col("t") + 1_672_531_200)
    noisy = {axis: tracks[axis] + rng.normal(0, 2, tracks.height) for axis in "xy"}
    result = result_of(tracks.drop("floor").with_columns(**noisy, cov_xy=0.3).to_dict(), origin=origin)
    result.save(tmp_path / "result")

    theirs = runpy.run_path(shared / "judge.py")["score"](tmp_path / "result/tracks.csv", labelled)
    theirs.pop("coverage50", None)  # a `Score` has no such figure
    ours = dslam.score(dslam.Result.load(tmp_path / "result"), dslam.Recording(truth=truth, origin=origin)).as_dict()
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=0.015 if georeferenced else 0.001)
