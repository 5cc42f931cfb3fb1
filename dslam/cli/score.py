"""Measure anybody's tracks against the labels of their input.

TRACKS is a folder that `dslam track` wrote, a table with user, t, x and y (and
perhaps floor, var_x, var_y and cov_xy), or TUM files named after the users.

The error is the distance from each label to the track at the label's time. A
user's first label is their start, and is left out. Honest uncertainty has about
95% of the labels inside the 95% ellipse. With true_anchors.csv, the map is
scored too.
"""

import argparse
import json
from pathlib import Path

import dslam
from dslam.cli import options, report
from dslam.files.atomic import atomic_folder, check_output

EXAMPLES = """\
  dslam score result logs
  dslam score mine.csv logs --json
  dslam score result logs --plots errors"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="TRACKS", help="a result, a table, or TUM files")
    meaning = "a recording with truth.csv, or logs with waypoints"
    parser.add_argument("inputs", nargs="+", type=Path, metavar="LABELLED_INPUT", help=meaning)
    options.add_window(parser)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    meaning = "draw the error's CDF, course and calibration into this folder"
    parser.add_argument("--plots", type=Path, metavar="DIR", help=meaning)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier plots in that folder")


def run(args: argparse.Namespace) -> int:
    from dslam.evaluation.scoring import MATCH_RADIUS
    from dslam.files.tracks import resolve_tracks

    if args.plots:
        inputs = [args.result, *args.inputs] if args.result.is_file() else args.inputs
        check_output(args.plots, overwrite=args.overwrite, inputs=inputs)
    labelled = dslam.load(*args.inputs)
    result = resolve_tracks(args.result, set(labelled.truth["user"].unique()))
    score = dslam.score(result, labelled, window=args.window)
    scores = {str(result.run.get("method", args.result.stem)): score}
    if args.plots:
        from dslam.plots.errors import draw_errors

        with atomic_folder(args.plots, overwrite=args.overwrite) as staged:
            draw_errors(scores, staged)
    if args.json:
        print(json.dumps({"format_version": 1} | score.as_dict()))
        return 0

    report.score_table("error (m)", scores)
    untracked = f"; {score.untracked_users} more have no track" if score.untracked_users else ""
    report.line("Labels", f"{score.points:,}, of {score.users:,} user(s){untracked}; {score.tracked:.0%} are tracked")
    metres = {"ATE": score.ate, f"RTE over {args.window:g} s": score.rte, "IPIN": score.ipin}
    report.line("Measures", ", ".join(f"{name} {value:.2f} m" for name, value in metres.items() if value is not None))
    if score.nees is not None:
        report.line("Ellipses", f"{score.coverage50:.1%} in the 50% one; NEES {score.nees:.2f}, where 2 is honest")
    if score.floor_accuracy is not None:
        report.line("Floor", f"right at {score.floor_accuracy:.1%} of the labels")
    if found := score.map:
        errors = f" (error: median {found.median:.2f} m, max {found.max:.2f} m)" if found.matched else ""
        faults = f"{found.missed} missed, {found.false} false, {found.wrong_kind} of the wrong kind"
        report.line("Map", f"{found.matched} anchors found within {MATCH_RADIUS:g} m{errors}, {faults}")
    if args.plots:
        report.wrote(args.plots)
    return 0
