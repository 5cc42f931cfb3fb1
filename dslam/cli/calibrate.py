"""Compare models of distance from Bluetooth RSS or WiFi scans, and fit them.

An input is a table with the columns rssi and distance; or a table of scans, with x, y, ap and rssi, or with x, y and
a column for each AP; or a folder of such tables; or a labelled recording. Recordings or devices are held out in turn,
and each model stands beside guessing the mean distance.
"""

import argparse
from pathlib import Path

from dslam.cli import options, report
from dslam.files.atomic import check_output

EXAMPLES = """\
  dslam calibrate packets.csv -o radio
  dslam calibrate tables -o radio --unit cm --by device --pool 10
  dslam track logs -o result --params radio/params.json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="a table, or a folder, as above")
    options.add_output(parser, "folder for scores.csv, params.json and calibration.png")
    held = "hold out by file, device or any column (default: by recording, and else by device)"
    parser.add_argument("--by", metavar="COLUMN", help=held)
    unit = "of distances whose column names none, as range_ft does (default: m)"
    parser.add_argument("--unit", choices=("m", "cm", "mm", "ft"), help=unit)
    pool = "take the median of this many packets in a row (default: 1)"
    parser.add_argument("--pool", type=int, default=1, metavar="N", help=pool)
    options.add_params(parser, "phones; it fills in the rest of params.json")


def run(args: argparse.Namespace) -> int:
    from dslam.learning.calibration import calibrate

    check_output(args.output, overwrite=args.overwrite, inputs=args.inputs)
    found = calibrate(*args.inputs, by=args.by, unit=args.unit, pool=args.pool, params=args.params or "phones")
    found.save(args.output, overwrite=args.overwrite)
    for scores in found.scores.partition_by("measure"):
        first = scores.row(0, named=True)
        report.line("Read", f"{first['readings']:,} readings, held out by {first['held_out_by']}")
        rows = [[first["measure"], "RMSE m", "median m", "gain", "folds won"]]
        shown = scores.select("model", "rmse", "median_error", "gain", "folds_won", "folds")
        for model, rmse, median, gain, won, folds in shown.rows():
            rows.append([model, f"{rmse:.2f}", f"{median:.2f}", f"{gain:.1%}", f"{won} of {folds}"])
        report.table(rows)
    report.skipped(found.skipped)
    report.wrote(args.output)
    return 0
