"""Bodies become the tables that files give, or are refused with their cause."""

import json
import re

import pytest

import dslam
from dslam.server.bodies import read_push, read_rows

T = 1_700_000_000
STEP = {"user": "a", "t": 1.5, "length": 0.7, "heading": 0}


def record(name, *numbers, keys="xyz", time=T * 10**9):
    return {"name": name, "time": time, "values": dict(zip(keys, numbers, strict=True))}


def push(*records, platform="", user=None, known=""):
    body = {"messageId": 0, "sessionId": "s", "deviceId": "phone", "payload": records}
    return read_push(json.dumps(body).encode(), 100, user, platform, lambda *_: known)


def split(sign):
    return record("accelerometer", sign, 0, 0), record("gravity", 0, 2 * sign, 9.5 * sign)


@pytest.mark.parametrize(
    ("records", "platform", "guessed"),
    [
        ([record("totalacceleration", 1, 2, 9.5), *split(1)], "", False),
        ([r | {"accuracy": 3} for r in split(1)], "", False),
        (split(1), "android", False),
        (split(-1), "ios", False),
        (split(1), "ios-standardised", False),
        (split(-1), "", True),
        (split(1), "", True),
        ([record("accelerometeruncalibrated", *(-a / 9.80665 for a in (1, 2, 9.5)))], "", True),
    ],
)
def test_every_platform_gives_androids_acceleration(records, platform, guessed):
    delivery = push(*records, platform=platform)
    found = delivery.tables["phone"]["accelerometer"]
    assert [found[column][0] for column in "txyz"] == pytest.approx([T, 1, 2, 9.5], abs=1e-9)
    assert delivery.guessed == guessed


def test_a_phone_that_is_turned_over_keeps_its_platform():
    assert push(*split(1), known="ios").tables["phone"]["accelerometer"]["z"] == [-9.5]


def test_a_push_gives_the_tables_of_its_export(tmp_path):
    records = [
        record("totalacceleration", 1, 2, 9.5),
        record("gyroscope", 0.1, 0.2, 0.3),
        record("orientation", 0, 0, 0.6, 0.8, keys=["qx", "qy", "qz", "qw"]),
        record("barometer", 950, keys=["pressure"]),
        record("location", 47, 8, 5, keys=["latitude", "longitude", "horizontalAccuracy"]),
        record("bluetooth-AB", "AB", -60, keys=["id", "rssi"]),
    ]
    export = [{"sensor": r["name"], "time": r["time"], "seconds_elapsed": 1} | r["values"] for r in records]
    (tmp_path / "ann.json").write_text(json.dumps(export))
    tables = dslam.load(tmp_path / "ann.json").tables()
    wanted = {name: table.drop("user").to_dict(as_series=False) for name, table in tables.items()}
    assert len(wanted) == 6 and push(*records, user="ann").tables == {"ann": wanted}


def test_odd_records_are_counted_and_the_others_kept():
    delivery = push(
        record("gyroscope", 0, 0, 1),
        record("magnetometer", 120, keys=["magneticBearing"]),
        record("bluetooth", "AB", None, keys=["id", "rssi"]),
        record("location", 47, 8, -1, keys=["latitude", "longitude", "horizontalAccuracy"]),
        record("location", 47, 8, 5, keys=["latitude", "longitude", "horizontalAccuracy"], time=(T - 7200) * 10**9),
        record("microphone", -40, keys=["dBFS"]),
    )
    assert list(delivery.tables["phone"]) == ["gyroscope"] and delivery.skipped.total() == 5


def test_the_apps_test_push_stores_nothing():
    assert push({"name": "test"}).tables == push({"name": "test"}, record("gyroscope", 0, 0, 1)).tables == {}


def test_a_beacon_that_ios_cannot_measure_is_left_out():
    heard = [record("bluetooth", name, level, keys=["id", "rssi"]) for name, level in [("A", 0), ("B", -70)]]
    assert push(*heard, platform="ios").tables["phone"]["beacons"]["beacon"] == ["B"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ([], "must be a JSON object"),
        ({"step": []}, "no table 'step'"),
        ({"steps": STEP}, "steps must be a list"),
        ({"steps": [STEP, STEP | {"length": None}]}, "steps[1].length is missing"),
        ({"steps": [STEP | {"t": "1"}]}, "steps[0].t must be a number"),
        ({"steps": [STEP | {"t": True}]}, "steps[0].t must be a number"),
        ({"steps": [STEP | {"t": 1.7e12}]}, "looks like milliseconds"),
        ({"steps": [STEP | {"heading": float("nan")}]}, "is not JSON"),
        ({"steps": [STEP | {"user": "a\nb"}]}, "steps[0].user must be text"),
        ({"floor_changes": [STEP | {"change": 0.5}]}, "whole number"),
        ({"sightings": [STEP | {"kind": "door", "signature": "1 nan"}]}, "sightings[0].signature"),
    ],
)
def test_a_bad_row_is_named(body, cause):
    with pytest.raises(dslam.InputError, match=re.escape(cause)):
        read_rows(json.dumps(body).encode(), 100)
