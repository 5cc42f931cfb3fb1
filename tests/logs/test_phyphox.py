import shutil

import pytest

import dslam
from dslam.logs.log import STALE
from tests.logs.samples import contents, write

T = 1_700_000_000.5
DIALECTS = [(",", "."), ("\t", "."), (";", "."), ("\t", ","), (";", ",")]  # all that the app offers


def table(names, rows, separator=",", mark="."):
    def cell(value):
        if isinstance(value, str):
            return value
        digits, power = f"{value:.9E}".split("E")
        return f"{digits.replace('.', mark)}E{int(power)}"

    lines = [[f'"{name}"' for name in names], *([*map(cell, row)] for row in rows)]
    return "".join(separator.join(line) + "\n" for line in lines)


def vector(label, unit, values, *dialect):
    return table(["Time (s)", *(f"{label} {a} ({unit})" for a in "xyz")], [(0.25, *values), (2.25, *values)], *dialect)


def clock(separator=",", mark="."):
    events = [('"START"', 0, T), ('"PAUSE"', 2, T + 2), ('"START"', 2, T + 60)]
    rows = [
        (event, t, f"{unix:.3f}".replace(".", mark), '"2023-11-14 22:13:20.500 UTC+00:00"') for event, t, unix in events
    ]
    return table(["event", "experiment time", "system time", "system time text"], rows, separator, mark)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_zip_in_each_dialect_with_a_pause(tmp_path, dialect):
    place = ["Time (s)", "Latitude (°)", "Longitude (°)", "Velocity (m/s)", "Horizontal Accuracy (m)"]
    fixes = [(-90, 50, 6, "NaN", 5), (0.25, 50.75, 6.125, "NaN", 4), (2.25, 50.75, 6.125, 1.5, 4)]
    files = {
        "Accelerometer.csv": vector("Acceleration", "m/s^2", (0.125, -0.25, 9.75), *dialect),
        "Linear Acceleration.csv": vector("Linear Acceleration", "m/s^2", (1, 1, 1), *dialect),
        "Gyroscope.csv": vector("Gyroscope", "rad/s", (0.5, 0.25, -1.5), *dialect),
        "Magnetometer.csv": vector("Magnetic field", "µT", (10, 20, -40), *dialect),
        "Pressure.csv": table(["Time (s)", "Pressure (hPa)"], [(0.25, 1001.5), (2.25, 1001.5)], *dialect),
        "Location.csv": table(place, fixes, *dialect),
        "meta/time.csv": clock(*dialect),
        "meta/device.csv": table(["property", "value"], [('"version"', '"1.1.16"')], *dialect),
    }
    recording = dslam.load(shutil.make_archive(tmp_path / "walk", "zip", write(tmp_path / "x", files)))
    expected = {
        "accelerometer": (0.125, -0.25, 9.75),
        "gyroscope": (0.5, 0.25, -1.5),
        "magnetometer": (10, 20, -40),
        "barometer": (1001.5,),
        "gps": (50.75, 6.125, 4),
    }
    assert contents(recording) == {n: [("walk", T + 0.25, *v), ("walk", T + 60.25, *v)] for n, v in expected.items()}
    assert recording.skipped == {STALE: 1}


def test_short_column_names_and_gravity_apart(tmp_path):
    names = ["Time (s)", "X (m/s^2)", "Y (m/s^2)", "Z (m/s^2)"]
    files = {"Linear Accelerometer.csv": table(names, [(1, 1, 0, 0.5)]), "Gravity.csv": table(names, [(1, 0, 0, 9.5)])}
    recording = dslam.load(write(tmp_path / "walk", files | {"meta/time.csv": clock()}))
    assert recording.accelerometer.rows() == [("walk", T + 1, 1, 0, 10)]


def test_single_files_are_users_on_clocks_of_their_own(tmp_path, caplog):
    files = {f"{name}.csv": vector("Acceleration", "m/s^2", (0, 0, 9.75)) for name in ("left", "right")}
    assert dslam.load(write(tmp_path, files)).accelerometer["user", "t"].rows()[1:3] == [
        ("left", 2.25),
        ("right", 0.25),
    ]
    assert "clock starts at 0" in caplog.text


def test_acceleration_without_gravity_names_the_remedy(tmp_path):
    write(tmp_path, {"Raw Data.csv": vector("Linear Acceleration", "m/s^2", (0, 0, 1))})
    with pytest.raises(dslam.InputError, match="Acceleration with g"):
        dslam.load(tmp_path)
