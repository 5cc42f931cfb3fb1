"""Compare all five methods on a simulation of the paper's testbed. It needs no data.

It prints a table of errors, and draws the tracks of `joint`, the CDF of the error
and the error over time. The first run compiles, and later ones are quicker. A
demo replaces an earlier demo in its folder, and nothing else.
"""

import argparse
import json
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from pathlib import Path

from dslam.cli import options, report

log = logging.getLogger(__name__)

EXAMPLES = """\
  dslam demo
  dslam demo -o another --seed 1 --animate"""

_METHODS = ("dead-reckoning", "semanticslam", "dynamicslam", "joint", "smooth")
_SLOWEST_FIRST = ("joint", "dynamicslam", "smooth", "semanticslam", "dead-reckoning")
_MARK = {"format_version": 1, "command": "demo"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "the folder for the pictures, the table and the recording", default="dslam-demo")
    options.add_seed(parser)
    options.add_animate(parser)


def run(args: argparse.Namespace) -> int:
    from dslam.files.atomic import OTHER_MARKER, atomic_folder, check_output, json_text

    again = _is_demo(args.output / OTHER_MARKER)
    check_output(args.output, overwrite=args.overwrite or again)
    log.info("Simulating the paper's testbed" + f", in place of the earlier demo in {args.output}" * again)

    import polars as pl

    import dslam
    from dslam.compilation import use_disk_cache
    from dslam.files.tables import write_table
    from dslam.tracking import seed_key

    seed_key(args.seed)
    use_disk_cache()
    recording = dslam.simulate(args.seed)
    params = dslam.Params.load("testbed")
    log.info("Tracking with five methods; the first run also compiles them")
    with _workers() as pool:
        runs = {pool.submit(dslam.track, recording, params, method, args.seed): method for method in _SLOWEST_FIRST}
        from dslam.plots.errors import draw_errors  # matplotlib loads while the methods compile
        from dslam.plots.tracks import draw_tracks

        results = {}
        for done in as_completed(runs):
            results[runs[done]] = done.result()
            log.info("  %s is done", runs[done])
    scores = {method: dslam.score(results[method], recording) for method in _METHODS}

    columns = (*report.SCORE_COLUMNS, "coverage95")
    rows = [{"method": method} | {c: getattr(score, c) for c in columns} for method, score in scores.items()]
    with atomic_folder(args.output, overwrite=args.overwrite or again) as staged:
        (staged / OTHER_MARKER).write_text(json_text(_MARK | {"seed": args.seed}))
        write_table(pl.DataFrame(rows), staged / "scores.csv")
        recording.save(staged / "recording")
        draw_tracks(results["joint"], staged / "tracks.png")
        draw_errors(scores, staged, "Simulated testbed")
        if args.animate:
            from dslam.plots.animation import draw_animation

            draw_animation(results["joint"], staged / "tracks.gif")

    print(f"Simulated testbed: {recording.starts.height} users, {recording.true_anchors.height} anchors\n")
    report.score_table("error (m)", scores)
    print()
    report.wrote(args.output)
    report.suggest("track", args.output / "recording", "-o", "result")
    return 0


def _is_demo(marker: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return json.loads(marker.read_bytes()).get("command") == _MARK["command"]
    return False


@contextmanager
def _workers() -> Iterator[ThreadPoolExecutor]:
    """Threads for the methods: XLA compiles outside Python's lock. Ctrl-C does not wait for them."""
    each = logging.getLogger("dslam.tracking")
    level, pool = each.level, ThreadPoolExecutor(3)
    each.setLevel(logging.WARNING)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        each.setLevel(level)
