"""The records of the Sensor Logger app, which its exports and its pushes share: their names, columns and units."""

from functools import lru_cache
from pathlib import Path

import polars as pl

from dslam.errors import InputError
from dslam.logs.log import in_scans, with_gravity

STANDARD_GRAVITY = 9.80665

_AXES = {"x": "x", "y": "y", "z": "z"}
COLUMNS = {  # for each sensor, our names and the app's
    "totalacceleration": _AXES,
    "accelerometer": _AXES,  # without gravity
    "gravity": _AXES,
    "accelerometeruncalibrated": _AXES,
    "gyroscope": _AXES,
    "gyroscopeuncalibrated": _AXES,
    "magnetometer": _AXES,
    "orientation": {"x": "qx", "y": "qy", "z": "qz", "w": "qw"},
    "barometer": {"pressure": "pressure"},
    "location": {"lat": "latitude", "lon": "longitude", "accuracy": "horizontalAccuracy"},
    "wifi": {"ap": "bssid", "rssi": "level"},
    "bluetooth": {"beacon": "id", "rssi": "rssi"},
}
TEXT = ("ap", "beacon")

Sensors = dict[str, pl.DataFrame]
"""By the app's name for each sensor: `t` in seconds, and our names of `COLUMNS`."""


@lru_cache
def sensor_name(name: str) -> str:
    """The key in `COLUMNS`, if it has one. The app names each Bluetooth device as a sensor of its own."""
    return "bluetooth" if name.lower().startswith("bluetooth-") else name.lower()


def tables_of(sensors: Sensors, platform: str, standardised: bool, path: Path | None = None) -> dict[str, pl.DataFrame]:
    """The tables of a `Log`, in Android's axes and units. `platform` is android, ios, or empty if it is not known."""
    platform = platform or ("android" if "totalacceleration" in sensors else "")
    found = {
        "accelerometer": _acceleration(sensors, platform, standardised, path),
        "gyroscope": sensors.get("gyroscope", sensors.get("gyroscopeuncalibrated")),
        "magnetometer": sensors.get("magnetometer"),
        # The frame of iOS's quaternion is not Android's; the gyroscope and compass serve in its place.
        "orientation": sensors.get("orientation") if platform == "android" else None,
        "barometer": sensors.get("barometer"),
        "gps": sensors.get("location"),
        "wifi": in_scans(sensors["wifi"]) if "wifi" in sensors else None,
        "beacons": sensors.get("bluetooth"),
    }
    return {name: table for name, table in found.items() if table is not None}


def _acceleration(sensors: Sensors, platform: str, standardised: bool, path: Path | None) -> pl.DataFrame | None:
    """With gravity, in m/s², and with Android's sign."""
    if "totalacceleration" in sensors:
        table = sensors["totalacceleration"]
        ios_factor = -1.0
    elif "accelerometer" in sensors and "gravity" in sensors:
        table = with_gravity(sensors["accelerometer"], sensors["gravity"])
        ios_factor = -1.0
    elif "accelerometeruncalibrated" in sensors:
        table = sensors["accelerometeruncalibrated"]
        ios_factor = -STANDARD_GRAVITY
    else:
        return None
    if not platform:
        cause = "its Metadata is missing or names no platform"
        raise InputError(f"{cause}, so the sign of acceleration (Android's or iOS's) is unknown", path)
    return table.with_columns(pl.col("x", "y", "z") * ios_factor) if platform == "ios" and not standardised else table
