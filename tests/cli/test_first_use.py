"""What a newcomer meets with small, odd inputs."""

import pytest

import dslam
from dslam.cli import main
from dslam.plots.tracks import tracks_figure

STEPS = {"user": ["a", "a", "b", "b"], "t": [1, 2, 1, 2], "length": [0.7] * 4, "heading": [0.0, 0.0, 1.5, 1.5]}
STARTS = {"user": ["a", "b"], "t": [0, 0], "x": [0, 5], "y": [0, 5]}


def tracked(**tables):
    return dslam.track(dslam.Recording(steps=STEPS, **tables), method="dead-reckoning")


def test_convert_writes_steps_and_sightings_even_where_there_are_none(tmp_path):
    (tmp_path / "gps.csv").write_text("user,t,lat,lon,accuracy\na,0,47,8,5\n")
    assert main(["convert", str(tmp_path / "gps.csv"), "-o", str(tmp_path / "out")]) == 0
    assert (tmp_path / "out/steps.csv").read_text() == "user,t,length,heading\n"
    assert (tmp_path / "out/sightings.csv").read_text() == "user,t,kind\n"
    assert dslam.load(tmp_path / "out").steps.is_empty()


def test_track_names_users_who_have_no_steps_to_track(tmp_path, capsys):
    sightings = {"user": ["c"], "t": [1], "kind": ["door"]}
    dslam.Recording(steps=STEPS, starts=STARTS | {"t": [0, 9]}, sightings=sightings).save(tmp_path / "in")
    assert main(["track", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--method", "dead-reckoning"]) == 0
    output = capsys.readouterr()
    assert "2 user(s) have no steps to track: b, c" in output.err
    assert "run.json" in output.out


def test_wrong_arguments_are_named():
    with pytest.raises(dslam.InputError, match="not list"):
        dslam.load(["a", "b"])
    with pytest.raises(dslam.InputError, match="takes a Recording"):
        dslam.convert("walk")
    with pytest.raises(dslam.InputError, match="floor_height"):
        dslam.convert(dslam.Recording(steps=STEPS), floor_height=0)


def test_score_warns_of_labels_from_another_time(caplog):
    truth = {"user": ["a", "a"], "t": [1000, 1002], "x": [0, 1], "y": [0, 0]}
    dslam.score(tracked(starts=STARTS), dslam.Recording(truth=truth))
    assert "100% of the labels lie outside their tracks' time" in caplog.text


def test_an_unknown_start_does_not_flood_the_picture():
    (ellipses,) = (drawn for drawn in tracks_figure(tracked()).axes[0].collections if hasattr(drawn, "get_widths"))
    assert ((ellipses.get_facecolor()[:, 3] == 0) == (ellipses.get_widths() > 100)).all()
    assert ellipses.get_widths().min() < 100 < ellipses.get_widths().max()


def test_each_floor_shows_the_rest_of_a_walk():
    result = tracked(starts=STARTS, floor_changes={"user": ["a"], "t": [1.5], "change": [1]})
    for axes in tracks_figure(result).axes:
        assert [len(line.get_xdata()) for line in axes.lines if line.get_linestyle() == ":"] == [3]
