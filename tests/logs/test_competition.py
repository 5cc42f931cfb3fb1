import json
import random

import pytest

import dslam
from dslam.logs.competition import floor_number
from dslam.logs.log import CACHED, DAMAGED, REPEATED, UNKNOWN
from tests.logs.samples import COMPETITION_HEADER, START_MS, competition_walk, contents, record, write

T = START_MS / 1000
RECORDS = [
    record(0, "WAYPOINT", 1.5, 2.5),
    record(250, "ACCELEROMETER", -1.5, 0.25, 9.75, 2),
    record(250, "ACCELEROMETER_UNCALIBRATED", 7, 7, 7, 0, 0, 0, 3),
    record(250, "GYROSCOPE", "-7.5E-4", 0.5, 0.125, 3),
    record(250, "MAGNETIC_FIELD", 20, 16, -32, 3),
    record(250, "ROTATION_VECTOR", 0, 0, 0.6, 3),
    record(500, "WIFI", "", "0e:00:00:00:00:01", -43, 5805, START_MS),
    record(500, "WIFI", '咖啡 "#1', "0e:00:00:00:00:02", -60, 2412, START_MS - 12000),
    record(750, "BEACON", "FDA5", 1, 2, -65, -82, 5.5, "6B:11:4C:D1:29:F2", START_MS + 750),
    record(1000, "WAYPOINT", 3.5, 4.5),
]


@pytest.fixture
def load(tmp_path):
    def load(text):
        data = text if isinstance(text, bytes) else text.encode()
        return dslam.load(write(tmp_path, {"007.dat": COMPETITION_HEADER.encode() + data}))

    return load


def test_each_field_lands_in_its_column(load):
    recording = load("".join(RECORDS))
    assert contents(recording) == {
        "starts": [("007", T, 1.5, 2.5, 0.7, 1)],
        "truth": [("007", T, 1.5, 2.5, 1, 0.7), ("007", T + 1, 3.5, 4.5, 1, 0.7)],
        "accelerometer": [("007", T + 0.25, -1.5, 0.25, 9.75)],
        "gyroscope": [("007", T + 0.25, -7.5e-4, 0.5, 0.125)],
        "magnetometer": [("007", T + 0.25, 20, 16, -32)],
        "orientation": [("007", T + 0.25, 0, 0, 0.6, 0.8)],
        "wifi": [("007", T + 0.5, "0e:00:00:00:00:01", -43, 0.5), ("007", T + 0.5, "0e:00:00:00:00:02", -60, 12.5)],
        "beacons": [("007", T + 0.75, "6B:11:4C:D1:29:F2", -82)],
    }
    assert recording.skipped == {}


@pytest.mark.parametrize(
    ("extra", "skipped"),
    [
        ("\n\n  \n#\tendTime:1\n", {}),
        (record(300, "HEART_RATE", 70), {UNKNOWN: 1}),
        (record(300, "ACCELEROMETER", "NaN", 0, 9, 3), {DAMAGED: 1}),
        (record(300, "ACCELEROMETER", 1e30, 0, 9, 3), {DAMAGED: 1}),
        (record(300, "ROTATION_VECTOR", 1, 1, 1, 3), {DAMAGED: 1}),
        (record(300, "ACCELEROMETER", 0, 0, 9, 3)[4:], {DAMAGED: 1}),
        (record(2000, "WAYPOINT", 1.5, 123.5)[:-4], {DAMAGED: 1}),
        ("15745", {DAMAGED: 1}),
        (RECORDS[1], {REPEATED: 1}),
        (record(2500, "WIFI", "", "0e:00:00:00:00:01", -43, 5805, START_MS + 1), {CACHED: 1}),
    ],
)
def test_bad_lines_are_counted_and_change_nothing(load, extra, skipped):
    recording = load("".join(RECORDS) + extra)
    assert recording.skipped == skipped
    assert contents(recording) == contents(load("".join(RECORDS)))


def test_order_joins_and_encodings_change_nothing(load, tmp_path):
    text = "".join(RECORDS)
    clean = contents(load(text))
    assert contents(load("".join(RECORDS[:5:-1][::-1] + RECORDS[5::-1]))) == clean
    assert contents(load(text.replace("\n", "") + "\n")) == clean
    assert contents(load(text.replace("\n", "\r\n"))) == clean
    assert contents(load(text.encode("gbk"))) == clean
    assert contents(dslam.load(write(tmp_path, {"007.dat": (COMPETITION_HEADER + text).encode("utf-16")}))) == clean


def test_random_damage_never_crashes_or_gives_nan(load):
    generator, whole = random.Random(0), "".join(RECORDS * 2).encode()
    for _ in range(40):
        data = bytearray(whole[: generator.randrange(len(whole) // 2, len(whole))])
        for _ in range(6):
            at = generator.randrange(len(data))
            data[at : at + generator.randrange(4)] = bytes(generator.choices(b"\t\n\0\xff-.e9Y", k=2))
        for table in load(bytes(data)).tables().values():
            assert all(column.is_finite().all() for column in table if column.dtype.is_float())


@pytest.mark.parametrize(("name", "floor"), [("F1", 0), ("3F", 2), ("B1", -1), ("b2", -2), ("LG", None)])
def test_floor_names(name, floor):
    assert floor_number(name) == floor


def test_the_plan_comes_with_its_floor_and_a_bad_one_costs_a_warning(tmp_path, caplog):
    size = json.dumps({"map_info": {"height": 17.5, "width": 24}})
    write(tmp_path, {"paths/a.txt": competition_walk(), "floor_info.json": size, "floor_image.png": b"\x89PNG."})
    assert dslam.load(tmp_path).floor_plan == (b"\x89PNG.", 24, 17.5)
    assert dslam.load(write(tmp_path, {"floor_info.json": "[]"})).floor_plan is None
    assert "floor plan" in caplog.text


def test_two_buildings_are_refused(tmp_path):
    write(tmp_path, {"a.txt": competition_walk(), "b.txt": competition_walk().replace("SiteID:s1", "SiteID:s2")})
    with pytest.raises(dslam.InputError, match="2 buildings"):
        dslam.load(tmp_path)
