"""Measure a result against the labels of its input.

The error is the distance from each label to the track at the label's time. A
user's first label is their start, and is left out. Honest uncertainty has about
95% of the labels inside the 95% ellipse. With true_anchors.csv, the map is
scored too.
"""

import argparse
import json
from pathlib import Path

from dslam.cli import report

EXAMPLES = """\
  dslam score result logs
  dslam score result logs --json
  dslam score result logs --plots errors"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="DIR", help="a folder that `dslam track` wrote")
    meaning = "a recording with truth.csv, or logs with waypoints"
    parser.add_argument("inputs", nargs="+", type=Path, metavar="LABELLED_INPUT", help=meaning)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw the error's CDF and course into this folder")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier plots in that folder")


def run(args: argparse.Namespace) -> int:
    import dslam
    from dslam.evaluation.scoring import MATCH_RADIUS
    from dslam.files.atomic import atomic_folder, check_output

    if args.plots:
        check_output(args.plots, overwrite=args.overwrite, inputs=args.inputs)
    result = dslam.Result.load(args.result)
    score = dslam.score(result, dslam.load(*args.inputs))
    scores = {str(result.run.get("method", "result")): score}
    if args.plots:
        from dslam.plots.errors import draw_errors

        with atomic_folder(args.plots, overwrite=args.overwrite) as staged:
            draw_errors(scores, staged)
    if args.json:
        print(json.dumps({"format_version": 1} | score.as_dict()))
        return 0

    report.score_table("error (m)", scores)
    untracked = f"; {score.untracked_users} more have no track" if score.untracked_users else ""
    report.line("Labels", f"{score.points:,}, of {score.users:,} user(s){untracked}")
    if score.floor_accuracy is not None:
        report.line("Floor", f"right at {score.floor_accuracy:.1%} of the labels")
    if found := score.map:
        errors = f" (error: median {found.median:.2f} m, max {found.max:.2f} m)" if found.matched else ""
        faults = f"{found.missed} missed, {found.false} false, {found.wrong_kind} of the wrong kind"
        report.line("Map", f"{found.matched} anchors found within {MATCH_RADIUS:g} m{errors}, {faults}")
    if args.plots:
        report.wrote(args.plots)
    return 0
