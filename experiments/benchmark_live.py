"""How long `Tracker.update` takes for one second of a simulated crowd. Run it on an otherwise idle machine."""

import argparse
import time

import numpy as np

import dslam

WARM_UP = 20  # seconds of events that are not timed: everybody joins, and the filter compiles


def crowd(users: int, seconds: int, area: float) -> dslam.Recording:
    """Everybody walks for the whole time, among anchors and access points as dense as on the paper's testbed."""
    walk_length = 1.6 * (seconds + WARM_UP)
    anchors, aps = round(area / 100), round(area / 187.5)
    return dslam.simulate(0, users=users, area=area, anchors=anchors, aps=aps, join_window=10, walk_length=walk_length)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=100)
    parser.add_argument("--seconds", type=int, default=600, help="how many updates are timed")
    parser.add_argument("--area", type=float, nargs="+", default=[3000, 13000], help="of the floor, in m²")
    parser.add_argument("--method", default="joint")
    args = parser.parse_args()
    print("| Area, m² | Rows a second | Median, ms | 99th percentile, ms | Worst, ms | CPU, mean ms | Error, m |")
    print("|---" * 7 + "|")
    for area in args.area:
        recording = crowd(args.users, args.seconds, area)
        first = np.floor(recording.starts["t"].to_numpy().min())
        pieces = [recording.between(t, t + 1).without_labels() for t in first + np.arange(WARM_UP + args.seconds)]
        tracker, wall, cpu = dslam.Tracker(method=args.method, users=args.users), [], []
        for piece in pieces:
            began, used = time.perf_counter(), time.process_time()
            tracker.update(piece)
            wall.append(1e3 * (time.perf_counter() - began))
            cpu.append(1e3 * (time.process_time() - used))
        rows = np.mean([sum(table.height for table in piece.tables().values()) for piece in pieces[WARM_UP:]])
        times = " | ".join(
            f"{ms:.1f}" for ms in (*np.percentile(wall[WARM_UP:], [50, 99, 100]), np.mean(cpu[WARM_UP:]))
        )
        error = dslam.score(tracker.result(), recording.between(first, first + len(pieces))).median
        print(f"| {area:,.0f} | {rows:,.0f} | {times} | {error:.2f} |", flush=True)


if __name__ == "__main__":
    main()
