"""Compare five methods on a simulated crowd, and find a visitor. It needs no data.

It prints a table of errors, and draws the tracks of `joint`, the CDF of the error
and the error over time. Then it maps the building from the crowd, and `locate`
finds somebody with no start. The first run compiles, and later ones are quicker.
A demo replaces an earlier demo in its folder, and nothing else.
"""

import argparse
import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import dslam
from dslam.cli import collect_less_often, options, report
from dslam.files.atomic import OTHER_MARKER, atomic_folder, check_output, json_text, read_marker

if TYPE_CHECKING:
    from dslam.evaluation.scoring import Score
    from dslam.recording import Recording
    from dslam.result import Result

    Beside = tuple[Score, Result]

log = logging.getLogger(__name__)

EXAMPLES = """\
  dslam demo
  dslam demo -o another --seed 1 --animate"""

_METHODS = ("dead-reckoning", "semanticslam", "dynamicslam", "joint", "smooth")
_BESIDE = "smooth"  # with the visitor, whose site shares its compilation, about half of the work
_MARK = {"format_version": 1, "command": "demo"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "the folder for the pictures, the table and the recording", default="dslam-demo")
    options.add_seed(parser)
    options.add_animate(parser)


def run(args: argparse.Namespace) -> int:
    again = read_marker(args.output).get("command") == _MARK["command"]
    check_output(args.output, overwrite=args.overwrite or again)
    log.info("Simulating the paper's testbed, and tracking it with five methods. The first run also compiles them.")
    if again:
        log.info("This replaces the earlier demo in %s", args.output)

    with _second_process(args.seed) as wait, atomic_folder(args.output, overwrite=args.overwrite or again) as staged:
        import polars as pl

        from dslam.files.tables import write_table
        from dslam.plots.errors import draw_errors
        from dslam.plots.site import draw_site
        from dslam.plots.tracks import draw_tracks

        recording = _scene(args.seed)
        results = {name: dslam.track(recording, None, name, args.seed) for name in _METHODS if name != _BESIDE}
        recording.save(staged / "recording")
        draw_tracks(results["joint"], staged / "tracks.png")
        if args.animate:
            from dslam.plots.animation import draw_animation

            draw_animation(results["joint"], staged / "tracks.gif")
        scores = {name: _score(result, recording) for name, result in results.items()}
        log.info("Finishing %s, and finding the visitor", _BESIDE)
        scores[_BESIDE], visit = wait()

        assert visit.recording and visit.recording.site
        draw_site(visit.recording.site, staged / "site.png")
        draw_tracks(visit, staged / "visitor.png")
        draw_errors(scores, staged, "Simulated testbed")
        columns = (*report.SCORE_COLUMNS, "coverage95")
        rows = [{"method": name} | {c: round(getattr(score, c), 4) for c in columns} for name, score in scores.items()]
        write_table(pl.DataFrame(rows), staged / "scores.csv")
        (staged / OTHER_MARKER).write_text(json_text(_MARK | {"seed": args.seed}))

    print(f"Simulated testbed: {recording.starts.height} users, {recording.true_anchors.height} anchors\n")
    report.score_table("error (m)", scores)
    error = _score(visit, visit.recording).median
    print(f"\nA visitor with no start, in a site mapped by the others and with its plan: median error {error:.2f} m\n")
    report.wrote(args.output)
    report.suggest("track", args.output / "recording", "-o", "result")
    return 0


def _scene(seed: int) -> "Recording":
    from dslam.compilation import use_disk_cache

    use_disk_cache()
    return dslam.simulate(seed)


def _score(result: "Result", recording: "Recording") -> "Score":
    """Without the map's score, which the table lacks and whose solver is slow to import."""
    return dslam.score(result, recording.replace(true_anchors=recording.true_anchors.clear()))


def _work_beside(seed: int) -> "Beside":
    """The score of `_BESIDE`, and the track of one user as a lone visitor to the others' site."""
    recording = _scene(seed)
    *crowd, last = recording.starts["user"].to_list()
    site = dslam.build_site(recording.of_users(crowd), seed=seed)
    visitor = recording.of_users(last).replace(starts=recording.starts.clear(), name="a visitor with no start")
    visit = dslam.track(visitor, None, "locate", seed, site=site, plan=dslam.simulate_plan(seed))
    return _score(dslam.track(recording, None, _BESIDE, seed), recording), visit


@contextmanager
def _second_process(seed: int) -> Iterator[Callable[[], "Beside"]]:
    """Run `_work_beside`, and yield a call that waits for it.

    A thread would not do: with the cache, most of the time goes into tracing, which holds Python's lock.
    """
    command = [sys.executable, "-P", "-m", __name__, str(seed)]
    same_modules = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with subprocess.Popen(command, env=same_modules, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:

        def wait() -> "Beside":
            try:
                return pickle.load(process.stdout)  # type: ignore[arg-type]
            except (EOFError, pickle.UnpicklingError):
                log.warning("The second process stopped early, so its work is done here")
                return _work_beside(seed)

        try:
            yield wait
        finally:
            process.kill()


if __name__ == "__main__":  # the second process
    collect_less_often()
    pickle.dump(_work_beside(int(sys.argv[1])), sys.stdout.buffer)
    sys.stdout.flush()
