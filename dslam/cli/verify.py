"""Check the paper's convergence claims on dslam's own update code.

Lemma 1, Lemma 2 and the theorem are compared with their closed forms, by Monte
Carlo and by autodiff. So are four cases in which the claims stop holding. Then
the filters and the smoother run whole scenes, against the exact answers.
The exit status is 1 if a check fails.
"""

import argparse
from pathlib import Path

from dslam.cli import options, report
from dslam.files.atomic import check_output

EXAMPLES = """\
  dslam verify
  dslam verify -o checks --trials 20000"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="a folder for the figures and the plots")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output in that folder")
    options.add_seed(parser)
    parser.add_argument("--no-runs", action="store_true", help="leave out the whole runs, which take a minute")
    parser.add_argument("--trials", type=int, default=2000, metavar="N", help="Monte Carlo trials (default: 2000)")


def run(args: argparse.Namespace) -> int:
    from dslam.verification import verify

    if args.output:
        check_output(args.output, overwrite=args.overwrite)
    found = verify(args.seed, args.trials, whole_runs=not args.no_runs)
    headings = "What the paper claims, and what dslam computes", "Where that stops holding", "Whole runs"
    for number, heading in enumerate(headings[: 3 - args.no_runs]):
        print(heading)
        for check in (check for check in found.checks if check.is_limit + 2 * check.is_whole == number):
            print(f"  {'ok' if check.passed else 'FAILED':<7}{check.name}: {check.claim}")
            print(f"{'':9}expected {check.expected:.4f}, measured {check.measured:.4f} ± {check.margin:.4f}")
    report.line("Passed", f"{sum(check.passed for check in found.checks)} of {len(found.checks)} checks")
    if args.output:
        found.save(args.output, overwrite=args.overwrite)
        report.wrote(args.output)
    return int(not found.passed)
