"""Make models/phones.json from real walks and real radio surveys. Run it as `python -m fitting.phones DATA`."""

import tempfile
from pathlib import Path
from typing import Any

import dslam
from dslam.learning.curves import curve_values
from dslam.learning.examples import build_examples
from dslam.learning.radio import labelled_readings
from dslam.learning.space import STRIDE_MODEL
from dslam.model.radio import BLUETOOTH
from dslam.sensing.constants import fitted
from fitting.real_radio import BLUETOOTH as SURVEYS
from fitting.real_radio import CREDIT, tampere_table
from fitting.recipe import arguments, save

FLOORS = ("site1/F2", "site2/F3", "site2/F5")
SOURCE = f"Walks: floors {', '.join(FLOORS)} of the Indoor Location Competition 2.0 (Microsoft, XYZ10; MIT). {CREDIT}"

# Where the search begins. Waypoints are off by metres, so the direct fits find noise where there is none; these
# round values were set on the fit floors, and the held-out users choose between them and the fits.
START: dict[str, Any] = {"motion.length_noise": 0.3, "motion.heading_noise": 0.45, "motion.start_noise": 1.0}
START |= {"motion.heading_bias": 0.14, "motion.heading_drift": 0.025, "motion.heading_reversion": 0.01}
START |= {
    "anchors.noise": 1.5,
    "anchors.p0": 0.015,
    "trails.odds": [80, 900, 450],
    "trails.odds_slope": [2.8, 0.6, 0.3],
    "trails.weight": [0.6, 0.4, 0.45],
}
# Three floors cannot tell how far another building's map is from magnetic north, or another surveyor's stride.
FIXED: dict[str, Any] = {"motion.shared_heading_bias": 0.05, "motion.shared_stride_bias": 0.05}
# The fit walks' own stride scales differ by about 0.1, of which some is the waypoints' error.
FIXED |= {"motion.stride_bias": 0.07}
# Their waypoints are not exact enough to show how tight a magnetic match is, which museum/fit does.
FIXED |= {"trails.along_noise": [2.5, 6, 6.5], "trails.across_noise": [0.35, 4, 6], "trails.noise_slope": [-0.4, 0, 0]}


def radio(data: Path) -> dslam.Params:
    with tempfile.TemporaryDirectory() as scratch:
        params = dslam.calibrate(tampere_table(data, Path(scratch)), by="device", params=dslam.Params()).params
    params = dslam.calibrate(*(data / "radio" / name for name in SURVEYS), unit="cm", params=params).params
    # The surveys end at 5 m, so curves from RSS to distance that are fitted to them put everybody that near.
    # They are refitted for a hall of 300 m², on readings drawn from the likelihood that the surveys gave.
    genuine = params.replace({"bluetooth.outliers": 1e-4})
    crowd = build_examples(
        [dslam.simulate(0, genuine, users=12, area=300, walk_length=60, join_window=5, aps=0)], dslam.Settings()
    )
    drawn = labelled_readings(params, crowd, [crowd[0].scene.encounters], BLUETOOTH)
    return params.replace(curve_values(BLUETOOTH, drawn.reading, drawn.distance, "quadratic"))


if __name__ == "__main__":
    args = arguments("phones", __doc__)
    start = radio(args.data).replace(START | FIXED | {"anchors.confusion": fitted("confusion")["confusion"]})
    floors = [dslam.convert(dslam.load(args.data / "malls" / name)).replace(name=name) for name in FLOORS]
    # Sensing has fitted the strides already, and a heading offset would be one city's declination.
    frozen = [*FIXED, *STRIDE_MODEL, "bluetooth", "wifi", "anchors.confusion"]
    # No gradient steps: they do not carry over to another floor (experiments/learning_floors.py).
    params = dslam.fit(floors, params=start, freeze=frozen, steps=0)
    save(params, args.output, recipe="fitting/phones.py", source=SOURCE)
