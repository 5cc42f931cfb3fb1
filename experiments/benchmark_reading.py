"""How fast `dslam.load` reads each kind of input, and in how much memory. Run it on an otherwise idle machine."""

import argparse
import logging
import multiprocessing
import resource
import sys
import time
from pathlib import Path

INPUTS = {
    "Competition logs, largest mall floor": "malls/site1/F1",
    "GetSensorData logs, museum": "museum/test",
    "Sensor Logger CSV": "sensors/sensorlogger-ethz",
    "Tables, simulated crowd": "simulated/test/crowd-11",
}
UNREAD = ("geojson_map", "MagnetometerUncalibrated")  # they do not count as bytes read


def measure(folder: Path, repeats: int) -> str:
    from dslam.inputs.loading import load  # in a fresh process, so that the peak of memory is this input's

    logging.disable()
    files = [path for path in folder.rglob("*") if path.is_file() and path.stem not in UNREAD]
    megabytes = sum(path.stat().st_size for path in files) / 1e6
    wall, cpu = [], []
    for _ in range(repeats):
        began, used = time.perf_counter(), time.process_time()
        load(folder)
        wall.append(time.perf_counter() - began)
        cpu.append(time.process_time() - used)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    figures = megabytes, megabytes / wall[0], megabytes / min(wall), megabytes / min(cpu), peak
    return " | ".join(f"{figure:.0f}" for figure in figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"a folder with any of {', '.join(INPUTS.values())}")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    present = {name: args.data / folder for name, folder in INPUTS.items() if (args.data / folder).is_dir()}
    if not present or args.repeats < 1:
        parser.error(f"needs one repeat or more, and one of these in {args.data}: {', '.join(INPUTS.values())}")
    print("| Input | MB | MB/s, first call | MB/s, best | MB per CPU-second | Peak memory, MB |\n" + "|---" * 6 + "|")
    for name, folder in present.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"| {name} | {pool.apply(measure, (folder, args.repeats))} |", flush=True)


if __name__ == "__main__":
    main()
