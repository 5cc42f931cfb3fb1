import json
import runpy

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.cli import main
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
    ours = dslam.score(dslam.Result.load(tmp_path / "result"), dslam.Recording(truth=truth, origin=origin)).as_dict()
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=0.015 if georeferenced else 0.001)


def walk_of(t, x, y, user="a", **more):
    return pl.DataFrame({"user": user, "t": t, "x": x, "y": y, **more}).cast({"t": float, "x": float, "y": float})


def test_the_fields_measures_by_hand():
    """Errors of 1, 2, 4 and 7 m along y, at 30 s from each other; the last two are one and two floors off."""
    t = [0, 30, 60, 90, 120]
    truth = walk_of(t, t, [0] * 5, floor=[0, 0, 0, 1, 2])
    tracks = walk_of(t, t, [0, 1, 2, 4, 7], floor=0, var_x=1.0, var_y=4.0)
    score = dslam.score(tracks, dslam.Recording(truth=truth))
    assert score.ate == pytest.approx((70 / 4) ** 0.5) and score.rte == pytest.approx(((3**2 + 5**2) / 2) ** 0.5)
    assert score.ipin == pytest.approx(19 + (37 - 19) / 4) and score.nees == pytest.approx(70 / 16)
    assert (score.coverage50, score.coverage95, score.tracked) == (0.5, 0.75, 1)
    assert dslam.score(tracks, dslam.Recording(truth=truth), window=45).rte == pytest.approx(((4 + 3.5**2) / 2) ** 0.5)
    assert dslam.score(tracks, dslam.Recording(truth=truth), window=91).rte is None
    bare = dslam.score(tracks["user", "t", "x", "y"], dslam.Recording(truth=truth))
    assert (bare.ate, bare.ipin, bare.nees, bare.coverage50, bare.floor_accuracy) == (score.ate, *[None] * 4)


def test_a_track_that_stops_early_says_so(caplog):
    t = np.arange(0, 201, 20)
    truth = pl.concat(walk_of(t, t, 0 * t, user) for user in "ab")
    assert dslam.score(truth.head(5), dslam.Recording(truth=truth)).tracked == 4 / 20
    assert "60% of the labels lie outside" in caplog.text


def test_a_table_and_tum_files_score_as_their_result_does(tmp_path, capsys):
    walks = dslam.simulate(0, users=2, area=300, walk_length=30, anchors=3, aps=0)
    walks = walks.replace(
        **{
            n: t.with_columns(pl.col("user") + " ü")
            for n, t in walks.tables().items()
            if n in ("starts", "steps", "truth")
        }
    )
    walks.save(tmp_path / "walks")
    (result := dslam.track(walks, method="dead-reckoning")).save(tmp_path / "result", exports=["tum"])
    expected = dslam.score(result, walks)
    result.tracks["y", "x", "t", "user"].reverse().write_csv(tmp_path / "mine.csv", separator=";")
    for tracks in "result/tracks.csv", "mine.csv", "result/tum":
        assert main(["score", str(tmp_path / tracks), str(tmp_path / "walks"), "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        assert (found["ate"], found["points"], found["map"]) == (
            pytest.approx(expected.ate, 1e-4),
            expected.points,
            None,
        )
    alone = walks.of_users(walks.starts["user"][0])
    text = min((tmp_path / "result/tum").iterdir()).read_text()
    (tmp_path / "estimate.txt").write_text("# timestamp tx ty tz qx qy qz qw\r\n" + text.replace("\n", "\r\n"))
    assert dslam.score(tmp_path / "estimate.txt", alone).ate == pytest.approx(dslam.score(result, alone).ate, 1e-4)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.tum", "0 1 2 3 0 0 0 1\n1 1 2 3 0 0\n", "no TUM"),
        ("a.tum", "0 1,5 2,5 3 0 0 0 1\n", "no TUM"),
        ("a.tum", "0 1 2 3 0 0 0 1\n1 nan 2 3 0 0 0 1\n", "not finite"),
        ("a.csv", "user,t,x\na,0,0\n", "lacks y"),
        ("a.csv", "user,t,x,y,var_x\na,0,0,0,1\n", "a gap"),
        ("a.csv", "user,t,x,y,var_x,var_y,cov_xy\na,0,0,0,1,1,2\n", "too large"),
    ],
)
def test_broken_tracks_are_refused_by_name(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(dslam.InputError, match=f"{name}.*{cause}"):
        dslam.score(tmp_path / name, dslam.Recording(truth=LABELS))


def test_ate_and_rte_are_evos():
    metrics, trajectory = (pytest.importorskip(f"evo.core.{name}") for name in ("metrics", "trajectory"))
    t, (true, error) = np.arange(300.0), np.random.default_rng(0).normal(size=(2, 300, 2)).cumsum(1)
    score = dslam.score(walk_of(t, *(true + error).T), dslam.Recording(truth=walk_of(t, *true.T)))
    level = np.tile([1.0, 0, 0, 0], (299, 1))
    poses = [trajectory.PoseTrajectory3D(np.pad(p[1:], ((0, 0), (0, 1))), level, t[1:]) for p in (true, true + error)]
    for ours, theirs in (score.ate, metrics.APE()), (score.rte, metrics.RPE(delta=60, all_pairs=True)):
        theirs.process_data(poses)
        assert ours == pytest.approx(theirs.get_statistic(metrics.StatisticsType.rmse))


def test_a_spreadsheets_headers_keep_the_covariances_and_its_totals_are_refused(tmp_path):
    truth = dslam.Recording(truth={"user": ["a"] * 2, "t": [1, 2], "x": [0, 0], "y": [0, 0]})
    (path := tmp_path / "mine.csv").write_text("User,T,X,Y,Var X,varY\na,1,2,0,4,4\na,2,2,0,4,4\n")
    assert dslam.score(path, truth).nees == pytest.approx(1, abs=1e-3)
    path.write_text(path.read_text() + "Total,3,4,0,8,8\n")
    with pytest.raises(dslam.InputError, match="row of totals"):
        dslam.score(path, truth)
