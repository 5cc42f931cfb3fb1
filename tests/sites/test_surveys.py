"""Surveys of standing scans, in the layouts of the public sets, and single scans in their sites."""

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.cli import main
from dslam.geo import to_geographic
from dslam.sites.digests import digests
from tests.sites.building import site, visitors

APS = np.random.default_rng(0).uniform(0, [50, 30], (24, 2))
NAMES = [f"WAP{i:03}" for i in range(1, len(APS) + 1)]


def table(seed, count):
    """Two floors, with half of the access points on each."""
    rng = np.random.default_rng(seed)
    place, floor = rng.uniform(0, [50, 30], (count, 2)), rng.integers(0, 2, count)
    level = -35 - 30 * np.log10(np.linalg.norm(place[:, None] - APS, axis=2) + 2) + rng.normal(0, 3, (count, len(APS)))
    level -= 15 * (floor[:, None] != np.arange(len(APS)) % 2)
    levels = pl.DataFrame(np.where(level > -90, level.round(), 100).astype(int), NAMES, orient="row")
    return levels.with_columns(LONGITUDE=place[:, 0] - 7600, LATITUDE=place[:, 1] + 4_864_900, FLOOR=floor, PHONEID=3)


SURVEY, SCANS = table(1, 500), table(2, 80)


def loaded(frame, folder, name="scans.csv"):
    frame.write_csv(folder / name)
    return dslam.load(folder / name)


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    return dslam.build_site(loaded(SURVEY, tmp_path_factory.mktemp("survey")))


def test_the_commands_map_a_survey_and_place_each_scan_without_its_label(tmp_path):
    SURVEY.write_csv(tmp_path / "training.csv")
    SCANS.select(NAMES).write_csv(tmp_path / "blind.csv")
    assert main(["map", str(tmp_path / "training.csv"), "-o", str(tmp_path / "site")]) == 0
    assert (
        main(["track", str(tmp_path / "blind.csv"), "--site", str(tmp_path / "site"), "-o", str(tmp_path / "r")]) == 0
    )
    labelled = loaded(SCANS, tmp_path, "blind.csv")
    result = dslam.Result.load(tmp_path / "r")
    assert result.tracks["t"].to_list() == [*range(1, 81)]
    score = dslam.score(result, labelled)
    known, asked = (each.select(pl.col(NAMES).replace(100, -100)).to_numpy() for each in (SURVEY, SCANS))
    nearest = SURVEY["LONGITUDE", "LATITUDE"].to_numpy()[np.abs(asked[:, None] - known).sum(2).argmin(1)]
    by_neighbour = np.linalg.norm(nearest - SCANS["LONGITUDE", "LATITUDE"].to_numpy(), axis=1).mean()
    assert score.mean < by_neighbour and score.floor_accuracy == 1 and score.coverage95 > 0.88
    np.testing.assert_allclose(
        dslam.track(labelled, site=tmp_path / "site").tracks["x", "y"], result.tracks["x", "y"], atol=0.01
    )


def test_other_layouts_give_the_same_site(surveyed, tmp_path):
    plain = SURVEY.rename({"LONGITUDE": "x", "LATITUDE": "y"}).drop("PHONEID")
    long = plain.with_row_index("scan").unpivot(
        NAMES, index=["scan", "x", "y", "FLOOR"], variable_name="ap", value_name="rssi"
    )
    read = loaded(SURVEY, tmp_path)
    for recording in (
        loaded(plain.with_columns(pl.col(NAMES).replace(100, -110)), tmp_path),
        loaded(plain.with_columns(z=pl.col("FLOOR") * 3.7).drop("FLOOR"), tmp_path),
        loaded(long, tmp_path),
        dslam.Recording(
            wifi=read.wifi.with_columns(pl.col("ap").str.to_uppercase()), fixes=read.truth.with_columns(sigma=0.3)
        ),
    ):
        for ours, theirs in zip(dslam.build_site(recording).fingerprints[1], surveyed.fingerprints[1], strict=True):
            np.testing.assert_array_equal(ours, theirs)


def test_a_survey_in_degrees_is_georeferenced(tmp_path):
    lat, lon = to_geographic(SURVEY["LONGITUDE"] + 7600, SURVEY["LATITUDE"] - 4_864_900, (50.0, 8.0))
    read = loaded(SURVEY.with_columns(LONGITUDE=np.asarray(lon), LATITUDE=np.asarray(lat)), tmp_path)
    assert read.origin == pytest.approx((50, 8), abs=1e-4)
    assert np.ptp(read.truth["x"].to_numpy()) == pytest.approx(np.ptp(SURVEY["LONGITUDE"].to_numpy()), abs=0.01)


def test_a_level_that_is_none_is_refused_by_its_line(tmp_path):
    with pytest.raises(dslam.InputError, match=r"scans\.csv.*wap002 is '55'"):
        loaded(SURVEY.with_columns(WAP002=55), tmp_path)


def test_a_scan_from_elsewhere_or_of_nothing_is_unplaced_and_spoils_no_other(surveyed, tmp_path):
    silent = SCANS.with_columns(pl.when(pl.int_range(pl.len()) == 3).then(100).otherwise(pl.col(NAMES)).name.keep())
    found, clean = (dslam.track(loaded(each, tmp_path), site=surveyed).tracks for each in (silent, SCANS))
    assert found["placed"].to_list() == [int(row != 3) for row in range(80)] and found["var_x"][3] >= 100**2
    assert found["x"].gather([2, 4, 79]).equals(clean["x"].gather([2, 4, 79]))


def test_standing_scans_and_walks_are_tracked_together_also_in_a_batch():
    walks = visitors()
    mixed = walks.replace(steps=walks.steps.filter(pl.col("user") != "u009"))
    options = {"site": site(), "user_particles": 256}
    result = dslam.track(mixed, **options)
    assert (
        result.tracks.filter(user="u009")["t"].to_list()
        == walks.wifi.filter(user="u009")["t"].unique().sort().to_list()
    )
    assert dslam.score(result, walks).median < 3
    alone = dslam.track_batch(mixed.of_users("u009"), **options)[0].tracks
    assert alone["x"].equals(result.tracks.filter(user="u009")["x"])


EAST = pl.col("LONGITUDE") + 7600


@pytest.mark.parametrize(("mapped", "visited"), [(EAST < 10, EAST > 30), (pl.col("FLOOR") == 0, pl.col("FLOOR") == 1)])
def test_scans_from_where_nobody_has_surveyed_have_wide_ellipses(mapped, visited, tmp_path):
    site, scans = dslam.build_site(loaded(SURVEY.filter(mapped), tmp_path)), loaded(SCANS.filter(visited), tmp_path)
    result = dslam.track(scans, site=site)
    assert result.tracks["var_x"].median() > 10**2 and dslam.score(result, scans).coverage95 > 0.5


def test_a_file_for_each_floor_gives_the_site_of_one_table(surveyed, tmp_path):
    """They share a name, have heights for floors, and small metres under the names of degrees."""
    local = SURVEY.with_columns(EAST, pl.col("LATITUDE") - 4_864_900, z=1.2 + 3.4 * pl.col("FLOOR"))
    for floor in 0, 1:
        (tmp_path / str(floor)).mkdir()
        local.filter(FLOOR=floor).drop("FLOOR").write_csv(tmp_path / f"{floor}/scans.csv")
    found = dslam.build_site(dslam.load(tmp_path / "0/scans.csv", tmp_path / "1/scans.csv")).mapped
    expected = surveyed.mapped.to_numpy() + np.array([0, 7600, -4_864_900])
    np.testing.assert_allclose(found.to_numpy(), expected, atol=1e-5)


def test_a_source_that_the_site_lacks_changes_nothing(surveyed, tmp_path):
    scans = loaded(SCANS, tmp_path)
    more = scans.replace(beacons=scans.wifi.rename({"ap": "beacon"}).head(5))
    assert dslam.track(more, site=surveyed).tracks.equals(dslam.track(scans, site=surveyed).tracks)


def test_scans_are_not_mapped_at_the_positions_of_others(tmp_path, caplog):
    survey = loaded(SURVEY.head(100), tmp_path)
    assert dslam.build_site(survey.replace(truth=survey.truth.gather_every(50))).mapped.height == 3 + 5
    assert "are steps missing?" in caplog.text
    unknown = pl.when(pl.col("t") % 4 == 0).then(0).otherwise("y").alias("y")
    assert dslam.build_site(survey.replace(truth=survey.truth.with_columns(unknown))).mapped.height == 75


def test_what_a_site_holds_already_counts_no_second_time(tmp_path, caplog):
    scans = loaded(table(0, 50), tmp_path)
    walks = dslam.simulate(0, users=3, area=300, walk_length=40, anchors=0, join_window=5)
    for name, recording in ("survey", scans), ("walks", walks):
        dslam.build_site(recording).save(tmp_path / name)
        once = dslam.Site.load(tmp_path / name)
        twice = dslam.build_site(recording, site=once)
        assert twice.traffic.equals(once.traffic) and twice.walks == once.walks
        np.testing.assert_array_equal(twice.fingerprints[1].values, once.fingerprints[1].values)
    assert caplog.text.count("already") == 2
    bent = walks.replace(steps=walks.steps.with_columns(pl.col("heading") * 2))
    assert not {*digests(bent).values()} & once.walks
    assert len(dslam.build_site(loaded(table(1, 50), tmp_path), site=tmp_path / "survey").walks) == 2
    with pytest.raises(dslam.InputError, match="made of these walks"):
        dslam.fit(walks, site=once)
