import numpy as np
import pytest
import scipy.io

import dslam
from dslam.logs.log import DAMAGED, STALE, UNKNOWN
from tests.logs.samples import GETSENSORDATA_HEADER, OPENED, contents, write

RECORDS = [
    "ACCE;0.25;6013.25;-1.5;7.5;6.25;3",
    "GYRO;0.25;6013.25;-0.125;0.5;0.25;3",
    "MAGN;0.25;6013.25;-16.5;-15.25;-25.75;3",
    "AHRS;0.25;6013.25;41.7;8.6;-79.5;0.0;0.6;0.0;3",
    "PRES;0.5;6013.5;976.25;3",
    "LIGH;0.5;6013.5;8.0;3",
    f"GNSS;1.0;{OPENED + 1};49.5;11.25;376.0;149.4;8.0;0.1;24;15",
    "WIFI;1.5;6014.0;a;b;20:23:00:00:00:15;2452;-47",
    "WIFI;1.503;6012.0;;20:23:00:00:00:88;-51",
    "BLE4;1.75;iBeacon;BE:AC:20:23:00:03;-77;0;1;3;11111111-1111",
    "POSI;2.0;1;49.5;11.25;0;100",
    "POSI;9.0;2;49.5001;11.25;-1;100",
]


@pytest.fixture
def load(tmp_path):
    def load(records, header=GETSENSORDATA_HEADER):
        return dslam.load(write(tmp_path, {"a.txt": header + "\n" + "\n".join(records)}))  # the app ends no last line

    return load


def test_each_field_lands_in_its_column(load):
    recording = load(RECORDS)
    tables = contents(recording)
    north = pytest.approx(11.122, abs=1e-3)  # 1e-4 degrees of the meridian at 49.5 degrees
    assert tables == {
        "starts": [("a", OPENED + 2, 0, 0, None, 0)],
        "truth": [("a", OPENED + 2, 0, 0, 0, None), ("a", OPENED + 9, pytest.approx(0, abs=1e-6), north, -1, None)],
        "accelerometer": [("a", OPENED + 0.25, -1.5, 7.5, 6.25)],
        "gyroscope": [("a", OPENED + 0.25, -0.125, 0.5, 0.25)],
        "magnetometer": [("a", OPENED + 0.25, -16.5, -15.25, -25.75)],
        "orientation": [("a", OPENED + 0.25, 0, 0.6, 0, 0.8)],
        "barometer": [("a", OPENED + 0.5, 976.25)],
        "gps": [("a", OPENED + 1, 49.5, 11.25, 8)],
        "wifi": [("a", OPENED + 1.5, "20:23:00:00:00:15", -47, 0), ("a", OPENED + 1.5, "20:23:00:00:00:88", -51, 2)],
        "beacons": [("a", OPENED + 1.75, "BE:AC:20:23:00:03", -77)],
    }
    assert (recording.origin, recording.skipped) == ((49.5, 11.25), {})


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        ("HEAR;3.0;70;3", UNKNOWN),
        ("ACCE;3.0;6016.0;0.1;0.2;9", DAMAGED),
        ("WIFI;3.0;6016.0;a;20:23:00:00:00:15;2452;-4", DAMAGED),
        ("POSI;3.0;3;0.0;0.0;0;0", "marks without a position"),
        (f"GNSS;0.1;{OPENED - 3600};48.0;11.0;376.0;0.0;8.0;0.1;24;15", STALE),
        (RECORDS[6].replace(";1.0;", ";1.004;"), "repeated GPS fixes"),
    ],
)
def test_bad_lines_are_counted_and_change_nothing(load, extra, reason):
    recording = load([*RECORDS, extra])
    assert recording.skipped == {reason: 1}
    assert contents(recording) == contents(load(RECORDS))


def test_joined_and_reversed_records(load):
    assert contents(load(["".join(RECORDS)])) == contents(load(RECORDS[::-1])) == contents(load(RECORDS))


def test_a_burst_of_samples_gets_the_sensors_even_times(load):
    recording = load([f"ACCE;{app};{100 + i / 4};0;0;9.8;3" for i, app in enumerate([1.0, 1.7, 1.71, 1.75])])
    assert (recording.accelerometer["t"] - OPENED).to_list() == [1, 1.25, 1.5, 1.75]


@pytest.mark.parametrize("date", ["11:55:27 CEST", "05:55:27 EDT", "06:25:27 GMT-03:30", "17:55:27 CST", "soon"])
def test_time_zones_and_the_gps_clock_in_their_place(load, date):
    recording = load(RECORDS, GETSENSORDATA_HEADER.replace("11:55:27 GMT+02:00", date))
    assert recording.starts["t"][0] == OPENED + 2


def test_logs_share_the_frame_of_the_earliest_start(tmp_path):
    later = [*RECORDS[:-2], "POSI;5.0;1;49.5001;11.25;0;100"]
    write(tmp_path, {name: GETSENSORDATA_HEADER + "\n".join(r) for name, r in {"a": later, "b": RECORDS}.items()})
    recording = dslam.load(tmp_path)
    assert recording.origin == (49.5, 11.25)
    np.testing.assert_allclose(recording.starts.sort("user")["x", "y"], [[0, 11.122], [0, 0]], atol=1e-3)


def test_matlab_arrays_give_the_same_records(load, tmp_path):
    numeric = ("ACCE", "GYRO", "MAGN", "AHRS", "PRES", "GNSS", "POSI")
    arrays = {k.title(): np.array([r.split(";")[1:] for r in RECORDS if r.startswith(k)], float) for k in numeric}
    arrays["Posi"] = arrays["Posi"][:, [0, 2, 3, 4]]
    arrays["Wifi"] = np.array([[1.5, "20:23:00:00:00:15", 2452, -47]], object)
    arrays["Ble4"] = np.array([[1.75, "BE:AC:20:23:00:03", -77]], object)
    expected = contents(load(RECORDS)) | {"wifi": [("a", OPENED + 1.5, "20:23:00:00:00:15", -47, None)]}
    scipy.io.savemat(path := tmp_path / "a.mat", arrays)
    assert contents(dslam.load(path)) == expected
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(dslam.InputError, match="MATLAB"):
        dslam.load(path)


def test_the_museums_logs_in_text_and_matlab(unpacked):
    recording = dslam.load(unpacked("museum/floors"))
    assert recording.truth["user"].value_counts()["count"].to_list() == [16, 16, 16]
    assert DAMAGED not in recording.skipped
    assert np.ptp(recording.starts["t"].to_numpy()) < 4 * 3600  # one day's survey, so GPS dated the MATLAB files
