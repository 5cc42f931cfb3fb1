import numpy as np
import pytest

import dslam
from dslam.files.bounds import bound
from dslam.recording import FloorPlan
from dslam.schema import TABLES
from tests.logs.samples import competition_walk, contents, write

IDS = ["007", "NA", "=cmd", "-1"]


def described(recording):
    return contents(recording), recording.origin, recording.floor_plan, recording.from_phones, recording.skipped


def test_every_table_reads_back_to_the_last_bit(tmp_path):
    generator = np.random.default_rng(0)

    def column(table, name, dtype):
        if name == "signature":
            return ["-1.5 2e-05", None, "3", "-4"]
        if name == "cov_xy" or dtype.is_integer():
            return [0, 1, 1, 0]
        if dtype.is_float():
            low, high, _ = bound(table, name)
            return 1.7e9 + np.arange(4) / 3 if name == "t" else generator.uniform(max(low, 0), min(high, low + 1e9), 4)
        return IDS

    tables = {n: {c: column(n, c, dtype) for c, dtype in table.dtypes.items()} for n, table in TABLES.items()}
    tables["steps"]["heading"] %= 6
    tables["wifi"].pop("age")
    extras = {"origin": (49.1 / 3, -11.7), "floor_plan": FloorPlan(b"\x89PNG", 1 / 3, 2), "skipped": {"noise": 3}}
    recording = dslam.Recording(**tables, **extras, from_phones=True)
    recording.save(tmp_path / "saved")
    assert described(dslam.load(tmp_path / "saved")) == described(recording)


def test_tracking_a_converted_recording_gives_the_result_of_the_original(tmp_path):
    original = dslam.load(write(tmp_path / "logs", {f"{user}.txt": competition_walk(8) for user in IDS}))
    converted = dslam.convert(original)
    converted.save(tmp_path / "converted")
    again = dslam.load(tmp_path / "converted")
    assert described(again) == described(converted)
    assert again.from_phones and again.truth.equals(original.truth)
    first, second = (dslam.track(recording, method="dead-reckoning") for recording in (original, again))
    assert first.tracks.height > 10 * len(IDS)
    assert (first.tracks.rows(), first.run) == (second.tracks.rows(), second.run | {"input": first.run["input"]})
    assert first.run["input"] != second.run["input"]


def test_an_earlier_conversion_inside_the_input_is_not_read_twice(tmp_path):
    original = dslam.load(write(tmp_path, {"a.txt": competition_walk()}))
    original.replace(anchors={"kind": ["door"], "x": [1], "y": [2]}).save(tmp_path / "converted")
    assert contents(dslam.load(tmp_path)) == contents(original)


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ('{"format_version": 2}', "upgrade dslam"),
        ('{"format_version": 1, "origin": [1, 2]}', "origin must be"),
        ('{"format_version": 1, "skipped": 3}', "not as dslam writes it"),
        ('{"format_version": 1,', "not valid JSON"),
    ],
)
def test_a_bad_description_is_refused(tmp_path, description, cause):
    with pytest.raises(dslam.InputError, match=cause):
        dslam.load(write(tmp_path, {"recording.json": description, "anchors.csv": "kind,x,y\ndoor,1,2\n"}))
