"""Files as the releases wrote them. Every later one must open them: add a folder, and never edit these."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import dslam
from tests.released.make import SWEEP
from tests.server import serving

SAVED = Path(__file__).parent / "version_1"
FOLDER = SAVED / "by_hand"
SECOND = SAVED.with_name("version_2")
each_release = pytest.mark.parametrize("saved", [SAVED, SECOND], ids=lambda folder: folder.name)
T = 1_700_000_000.0


def test_recording():
    recording = dslam.load(FOLDER / "recording")
    given = {name: table.select(c for c in table if not c.has_nulls()) for name, table in recording.tables().items()}
    assert {name: table.rows() for name, table in given.items()} == {
        "starts": [("007", T, 1, 2, 0.5, 1)],
        "steps": [("007", T + 1, 0.75, 1.5), ("=a", T + 2, 0.5, -1)],
        "sightings": [("007", T + 1, "magnetic", "-1.5 2")],
        "floor_changes": [("007", T + 1, -1)],
        "magnetic_field": [("007", T + 1, 1, 20, -40)],
        "wifi": [("007", T + 1, "ap", -50, 2)],
        "beacons": [("007", T + 1, "b", -70)],
        "truth": [("007", T + 1, 1, 3, 1)],
    }
    assert (recording.origin, recording.from_phones, recording.skipped) == ((49.5, 11.25), True, {"noise": 2})
    assert recording.floor_plan[1:] == (20, 10)


def test_result_and_its_map():
    result = dslam.Result.load(FOLDER / "result")
    assert result.tracks.rows() == [("007", T, 1, 2, 0.25, 0.5, 0.125, 1), ("=a", T + 2, 3, 4, 1, 1, 0, 0)]
    assert result.anchors.rows() == [("a000", "magnetic", 5, 6, 0.5, 0.25, 0.125, 1, 3, "-1.5 2")]
    assert result.encounters.rows() == [("007", T + 2, "=a", "wifi")]
    assert (result.origin, result.run["method"]) == ((49.5, 11.25), "joint")
    known = dslam.load(FOLDER / "result/anchors.csv")
    assert known.anchors.row(0)[:3] == ("magnetic", 5, 6)
    assert known.origin == pytest.approx((49.5, 11.25), abs=1e-9)


def test_parameters():
    values = {entry.name: entry.value for entry in dslam.Params.load(FOLDER / "parameters.json").entries()}
    assert (values["motion.stride_scale"], values["motion.heading_offset"]) == (1.25, -0.5)


def assert_every_cell_is_read(folder, opened):
    for path in folder.glob("*.csv"):
        table = getattr(opened, path.stem)
        assert table.select(pl.read_csv(path).columns).equals(pl.read_csv(path, schema_overrides=table.schema)), path


@each_release
@pytest.mark.parametrize(("name", "load"), [("recording", dslam.load), ("result", dslam.Result.load)])
def test_every_cell_that_the_release_saved_is_read(saved, name, load):
    assert_every_cell_is_read(saved / name, load(saved / name))


@each_release
@pytest.mark.parametrize("path", ["phones.json", "result/run.json"])
def test_every_parameter_keeps_its_value(saved, path):
    given = json.loads((saved / path).read_text(encoding="utf-8"))["parameters"]
    params = dslam.Params.load(saved / path)
    values = {entry.name: entry.value for entry in params.entries()}
    for name, entry in params.provenance.get("superseded", {}).items():  # of nearest neighbours, but for the first
        assert name.startswith("site.")
        values[name] = [values[name][0], *entry["value"][1:]]
    for name, entry in given.get("parameters", given).items():
        np.testing.assert_allclose(values[name], entry["value"], rtol=1e-6, err_msg=name)


def test_a_parameter_file_keeps_its_provenance_and_odometry(tmp_path):
    dslam.Params.load(SECOND / "phones.json").save(tmp_path / "again.json")
    before, after = (json.loads(path.read_bytes()) for path in (SECOND / "phones.json", tmp_path / "again.json"))
    assert before["odometry"]["weights"] and before["provenance"]["held_out"]
    assert after["provenance"].pop("superseded")
    assert (after["odometry"], after["provenance"]) == (before["odometry"], before["provenance"])


def test_a_site_opens_whole_and_places_a_visitor():
    site = dslam.Site.load(SECOND / "site")
    assert_every_cell_is_read(SECOND / "site", site)
    with np.load(SECOND / "site/wifi.npz") as saved:
        assert len(saved["values"]) > 10
        above = np.maximum(site.fingerprints[1].values - 5, 0)  # -95 dBm, whose square version 1 held, times 3 / 4
        np.testing.assert_allclose(0.75 * above**2, saved["values"], rtol=1e-4)
    visitor = dslam.load(SECOND / "recording").of_users("u003")
    result = dslam.track(visitor.replace(fixes=visitor.fixes.clear()), site=site)
    assert visitor.starts.is_empty() and site.plan and dslam.score(result, visitor).median < 2


def test_a_servers_folder_opens_whole_and_goes_on(tmp_path):
    folder = shutil.copytree(SECOND / "server", tmp_path / "server")
    rows, released = dslam.load(folder), pl.read_csv(SECOND / "server.csv")
    assert (rows.steps.height, sorted(rows.starts["user"])) == (60, ["007", "anna"])
    with serving.Server(folder, *serving.QUICK) as server:
        server.push(serving.walk("anna", 30, 10))
        serving.eventually(lambda: server.track("anna").height == 41)
        assert serving.largest_gap(server.track("anna").head(31), released) < 0.001
        assert server.track("anna")["x"][-1] == pytest.approx(1 + (released["x"][-1] - 1) * 4 / 3, abs=0.01)
    assert "passed over" not in server.log.read_text()


@each_release
@pytest.mark.parametrize("finished", [True, False])
def test_a_sweep_gives_the_rows_of_its_release_and_gets_no_others(saved, finished, tmp_path, caplog):
    folder = shutil.copytree(saved / "sweep", tmp_path / "sweep")
    released = pl.read_csv(folder / "runs.csv")["median"].to_list()
    with pytest.raises(dslam.InputError, match="differs in seeds"):
        dslam.sweep(saved / "recording", output=folder, **SWEEP | {"seeds": 3})
    with pytest.raises(dslam.InputError, match="differs in settings"):
        dslam.sweep(saved / "recording", output=folder, bluetooth_cutoff=-70, **SWEEP)
    if not finished:
        first, _ = (folder / "journal.jsonl").read_text().splitlines()
        (folder / "journal.jsonl").write_text(first + "\n")
        released = [error if i % 2 == json.loads(first)["run"] else None for i, error in enumerate(released)]
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert dslam.sweep(saved / "recording", output=folder, **SWEEP).runs["median"].to_list() == released
    assert "another release" in caplog.text and before == {path: path.read_bytes() for path in folder.iterdir()}


def test_a_sweep_in_a_site_gives_the_rows_of_its_release(tmp_path):
    folder = shutil.copytree(SECOND / "sweep_in_site", tmp_path / "sweep")
    found = dslam.sweep(SECOND / "recording", seeds=1, method="locate", site=SECOND / "site", output=folder)
    assert found.runs["median"].to_list() == [0.33247830243885135]
    with pytest.raises(dslam.InputError, match="differs in scenes"):
        dslam.sweep(SECOND / "recording", seeds=1, method="locate", output=folder)
