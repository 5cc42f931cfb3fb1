"""Time the filters on this machine's device: one run, batches, and a gradient.

It simulates the paper's testbed, checks each batch against plain runs on the
CPU, and writes bench.csv. Compiling is timed with no cache. The exit status is 1
if the device and the CPU disagree.
"""

import argparse
import os

from dslam.cli import options, report
from dslam.errors import InputError, checked
from dslam.files.atomic import atomic_folder, check_output
from dslam.simulation.scenario import Scenario

EXAMPLES = """\
  dslam bench -o bench
  dslam bench -o quick --methods joint --batches 1 64 --no-gradient"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "the folder for bench.csv")
    methods, batches = ["dynamicslam", "joint", "locate"], [1, 4, 16, 64, 256, 1024, 4096]
    parser.add_argument("--methods", nargs="+", default=methods, metavar="M", help="default: %(default)s")
    parser.add_argument("--batches", nargs="+", type=int, default=batches, metavar="N", help="default: %(default)s")
    meaning = "leave out a batch that would run for longer (default: 30)"
    parser.add_argument("--seconds", type=float, default=30.0, metavar="S", help=meaning)
    parser.add_argument("--no-gradient", action="store_true", help="time only runs")
    options.add_fields(parser, "the simulated scenes", Scenario)


def run(args: argparse.Namespace) -> int:
    check_output(args.output, overwrite=args.overwrite)
    if not all(0 < count <= 65_536 for count in args.batches):
        raise InputError("a batch has from 1 to 65,536 runs")
    os.environ["DSLAM_CACHE"] = ""

    import polars as pl

    from dslam.evaluation.benchmark import COLUMNS, bench
    from dslam.files.papers import rounded_rows
    from dslam.files.tables import write_table
    from dslam.learning.objective import objective

    scenario, seconds = options.given_fields(args, Scenario), checked("seconds", args.seconds, 0, 1e6, float)
    rows = list(bench(args.methods, args.batches, seconds, scenario, None if args.no_gradient else objective))
    with atomic_folder(args.output, overwrite=args.overwrite) as staged:
        write_table(table := pl.DataFrame(rows, infer_schema_length=None), staged / "bench.csv")
    if rows:
        report.line("Device", f"{rows[0]['devices']} × {rows[0]['device']}, with {rows[0]['cores']} CPU core(s)")
        report.table(rounded_rows(table.select(*COLUMNS, "agrees")))
    report.wrote(args.output)
    return int(any(row["agrees"] is False for row in rows))
