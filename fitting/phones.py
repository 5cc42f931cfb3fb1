"""Make models/phones.json from real walks and real radio. Run it as `python -m fitting.phones DATA`.

Every value starts as `Params()` has it, and is moved only by `dslam.calibrate` and `dslam.fit`.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import dslam
from dslam.learning.curves import curve_values
from dslam.learning.direct import fit_directly
from dslam.learning.examples import build_examples
from dslam.learning.radio import labelled_readings
from dslam.learning.space import STRIDE_MODEL, values_of
from dslam.model import radio
from dslam.sensing.constants import fitted
from fitting import crowds, real_radio
from fitting.recipe import FLOORS, arguments, save

WALKS = ("museum/fit", *(f"malls/{floor}" for floor in FLOORS))
SOURCE = (
    f"Walks: floors {', '.join(FLOORS)} of the Indoor Location Competition 2.0 (Microsoft, XYZ10; MIT), and IPIN 2023 "
    f"Track 3 (Torres-Sospedra et al.; CC BY 4.0). {crowds.CREDIT} {real_radio.CREDIT}"
)
STEPS = 40


def group(params: dslam.Params, name: str) -> dict[str, Any]:
    return {key: value for key, value in values_of(params).items() if key.startswith(f"{name}.")}


def walking(walks: list[dslam.Recording]) -> dslam.Params:
    """Sensing has fitted the strides already, and a heading offset would be one city's declination.

    These walks are short and nobody stands still in them, so they cannot tell drift with time from drift with distance.
    Their only fixes are one museum's GPS, which says nothing of anybody's tags or QR codes.
    """
    start = dslam.Params().replace({"anchors.confusion": fitted("confusion")["confusion"]})
    frozen = [*STRIDE_MODEL, "anchors.confusion", "motion.gyro_bias", "motion.time_drift", "fixes"]
    return dslam.fit(walks, params=start, freeze=frozen, steps=STEPS)


def surveyed(data: Path) -> dict[str, Any]:
    """The radio curves, and how they differ between four sites: two surveys and two crowds."""
    with tempfile.TemporaryDirectory() as scratch:
        wifi = dslam.calibrate(real_radio.tampere_table(data, Path(scratch)), by="device", params=dslam.Params()).params
    surveys = [
        dslam.calibrate(data / "radio" / n, unit="cm", params=dslam.Params()).params for n in real_radio.BLUETOOTH
    ]
    scenes = build_examples([crowds.crowd(data, scene, 0) for scene in crowds.SCENES], dslam.Settings())
    sets = scenes[:1], scenes[1:], scenes
    *among_people, pooled = (fit_directly(dslam.Params(), each, dslam.Settings(), STRIDE_MODEL) for each in sets)
    curves = [site.bluetooth.curve for site in (*surveys, *among_people)]
    own = [(radio.expected(c, radio.PIVOT), np.log(-radio.steepness(c, radio.PIVOT))) for c in curves]  # type: ignore[arg-type]
    level, slope = np.std(own, 0, ddof=1) * np.sqrt(1 + 1 / len(own))
    offset = max(site.bluetooth.offset_noise for site in (*surveys, *among_people))  # the crowds had few phone models
    spread = {"bluetooth.site_level": level, "bluetooth.site_slope": slope, "bluetooth.offset_noise": offset}
    return group(wifi, "wifi") | group(pooled, "bluetooth") | spread


def paper_curves(params: dslam.Params) -> dict[str, Any]:
    """Curves from RSS to distance learn how near people stood. These are for a hall of 300 m², on drawn readings."""
    genuine = params.replace({"bluetooth.outliers": 1e-4, "bluetooth.site_level": 1e-3, "bluetooth.site_slope": 1e-3})
    hall = dslam.simulate(0, genuine, users=12, area=300, walk_length=60, join_window=5, aps=0)
    crowd = build_examples([hall], dslam.Settings())
    drawn = labelled_readings(params, crowd, [crowd[0].scene.encounters], radio.BLUETOOTH)
    return curve_values(radio.BLUETOOTH, drawn.reading, drawn.distance, "quadratic")


if __name__ == "__main__":
    args = arguments("phones", __doc__)
    walks = [dslam.convert(dslam.load(args.data / name)).replace(name=name) for name in WALKS]
    params = walking(walks).replace(surveyed(args.data))
    save(params.replace(paper_curves(params)), args.output, recipe="fitting/phones.py", source=SOURCE)
