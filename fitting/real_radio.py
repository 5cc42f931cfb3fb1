"""The public radio sets, and what `dslam.calibrate` learns of them."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scipy.io import loadmat

import dslam
from fitting.recipe import group, taking

BLUETOOTH = {"rss-humanhuman": "Ng, Spachos and Plataniotis", "mit-matrix": "MIT Lincoln Laboratory"}
"""Folders under radio/, and their credit. The first gives its distances in centimetres."""
CREDIT = (
    "Bluetooth: Ng, Spachos and Plataniotis, rss_HumanHuman (MIT), and MIT Lincoln Laboratory, MIT-Matrix-Data "
    "(CC BY 4.0). WiFi: Lohan et al., Data 2(4):32, 2017 (CC BY 4.0)."
)


def tampere_table(data: Path, folder: Path) -> Path:
    """Join the Tampere set's headerless files into one table of scans with positions."""
    source = data / "radio" / "tampere"

    def both(part: str) -> list[str]:
        return [
            line
            for half in ("Training", "Test")
            for line in (source / f"{half}_{part}_21Aug17.csv").read_text().splitlines()
        ]

    database = loadmat(source / "TUT3.mat", squeeze_me=True, struct_as_record=False)["database"]
    rssi, position = (
        np.concatenate([database.trainingMacs, database.testMacs]),
        np.loadtxt(both("coordinates"), delimiter=","),
    )
    labels = np.concatenate([database.trainingLabels, database.testLabels])
    if not np.allclose(labels[:, :2], position[:, :2], atol=0.01):
        raise SystemExit("the scans of TUT3.mat are not in the order of the coordinate files")
    scan, ap = np.nonzero(rssi < 0)
    place = dict(zip("xyz", position[scan].T, strict=True))
    table = {"scan": scan, "device": np.array(both("device"))[scan], **place, "ap": ap, "rssi": rssi[scan, ap]}
    pl.DataFrame(table).write_csv(path := folder / "tampere.csv")
    return path


PAPER_CURVES = ("*.linear", "*.quadratic", "*.logarithmic", "*.distance_noise")


def bluetooth(data: Path, *names: str) -> dslam.Params:
    return dslam.calibrate(*(data / "radio" / name for name in names), unit="cm", params=dslam.Params()).params


def surveyed(data: Path, params: dslam.Params) -> dslam.Params:
    """With the WiFi likelihood, and the paper's curves from a reading to a distance."""
    with tempfile.TemporaryDirectory() as scratch:
        wifi = dslam.calibrate(tampere_table(data, Path(scratch)), by="device", params=dslam.Params()).params
    params = taking(params, group(wifi, "wifi"), "calibrated on the real WiFi survey of Tampere")
    curves = group(bluetooth(data, *BLUETOOTH), *(name.replace("*", "bluetooth") for name in PAPER_CURVES))
    return taking(params, curves, f"calibrated on the real surveys {' and '.join(BLUETOOTH)}")
