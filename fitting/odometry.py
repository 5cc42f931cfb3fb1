"""Train the odometry network on the carried walks, the fit floors of the malls and the fit walks of the museum.

    python -m fitting.odometry DATA [--hold-out PERSON -o FILE]

With a person held out, `python -m experiments.odometry DATA --held-out PERSON=FILE` scores the network on them.
"""

import argparse
import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dslam
from dslam.learning.odometry_training import LabelledWalk, label_walk, train
from dslam.sensing import Window
from dslam.sensing.network import Network
from dslam.sensing.weights import describe
from dslam.shipped import models_folder
from fitting.odometry_augment import draw, pool
from fitting.odometry_gaits import gait, handling
from fitting.recipe import FLOORS
from fitting.sensing_model import save

PEOPLE = ("person-a", "person-b")
SHARES = {"walking": 0.36, "running": 0.14, "looking around": 0.03, "malls": 0.18, "museum": 0.04}
SHARES |= {"standing": 0.02, "simulated gaits": 0.2, "simulated handling": 0.03}
STEPS, RATE = 12_000, 4e-3


def walks(folder: Path) -> Iterator[tuple[Window, np.ndarray]]:
    """Each walk with its labels. Its steps, by the shipped network, only fill in the path between sparse labels."""
    recording, shown = dslam.load(folder), []

    def keep(window: Window, _: dict) -> tuple:
        shown.append(window)
        return ()

    dslam.convert(recording.without_labels(), detectors={"keep": keep})
    for window in shown:
        labels = recording.truth.filter(user=window.user).sort("t").select("t", "x", "y").to_numpy()
        if len(labels) > 1 and len(window.steps.t):
            yield window, labels


def gather(data: Path, people: list[str]) -> dict[str, list[LabelledWalk]]:
    groups = defaultdict(list)
    folders = {f"carried/{person}/{field}": "walking" for person in people for field in ("clean", "disturbed")}
    for folder, group in (folders | {f"malls/{floor}": "malls" for floor in FLOORS} | {"museum/fit": "museum"}).items():
        for window, labels in walks(data / folder):
            walk, motion = label_walk(window.motion, window.steps, labels), window.motion
            carry = "running" if "running" in window.user else "looking around" * window.user.endswith("-ar")
            groups[carry or group].append(walk)
            if group == "museum":  # before the first mark, the phone is waved and then held still
                early = (motion.t < labels[0, 0] - 5) & motion.has_gyroscope
                groups["standing"].append(LabelledWalk(walk.signals[early], 0 * walk.velocity[early], early[early]))
    rng = np.random.default_rng(0)
    groups["simulated gaits"] = [gait(rng) for _ in range(8000)]
    groups["simulated handling"] = [handling(rng) for _ in range(800)]
    return groups


def write(network: Network, people: list[str], path: Path) -> None:
    data = (
        f"Michel et al. (CeCILL 2.1): {', '.join(people)}. Indoor Location Competition 2.0 (MIT): {', '.join(FLOORS)}"
    )
    save(path, "odometry", {"data": f"{data}. IPIN 2023 Track 3 (CC BY 4.0): fit", "shares": SHARES}, describe(network))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds carried/, malls/ and museum/")
    parser.add_argument("-o", "--output", type=Path, help="by default the shipped file")
    parser.add_argument("--hold-out", choices=PEOPLE)
    parser.add_argument("--steps", type=int, default=STEPS)
    args = parser.parse_args()
    if args.hold_out and not args.output:
        parser.error("--hold-out needs -o: the shipped network is trained on everybody")
    logging.getLogger("dslam").setLevel(logging.ERROR)
    people = [person for person in PEOPLE if person != args.hold_out]
    groups = gather(args.data, people)
    data = pool([(share, groups[name]) for name, share in SHARES.items()])
    network = train(Network.untrained(), draw, data, args.steps, RATE)
    write(network, people, args.output or models_folder() / "sensing" / "odometry.json")


if __name__ == "__main__":
    main()
