"""Compare several methods' tracks against the same labels, for a paper.

It writes table and differences as .csv, .md and .tex, and error_cdf,
error_over_time and calibration as .png and .pdf. The differences are each
method's less the first's, paired, with 95% intervals.
"""

import argparse
from pathlib import Path

from dslam.cli import options, report
from dslam.errors import InputError
from dslam.files.atomic import check_output

EXAMPLES = """\
  dslam compare mine.csv joint smooth --labels logs -o comparison
  dslam compare Ours=runs/a Theirs=runs/b --labels floor1 floor2 -o comparison"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    meaning = "as for score, or a folder with an entry named after each scene; NAME=PATH names it"
    parser.add_argument("tracks", nargs="+", metavar="TRACKS", help=meaning)
    meaning = "labelled recordings or folders of logs, each a scene"
    parser.add_argument("--labels", nargs="+", type=Path, required=True, metavar="LABELLED", help=meaning)
    options.add_output(parser, "the folder for the tables and figures")
    options.add_window(parser)
    meaning = "what the intervals take for independent (default: scenes, or the users of a single one)"
    parser.add_argument("--over", choices=("users", "scenes"), help=meaning)


def run(args: argparse.Namespace) -> int:
    from dslam.evaluation.comparison import compare
    from dslam.files.papers import rounded_rows

    given = [("", text) if Path(text).exists() or "=" not in text else text.split("=", 1) for text in args.tracks]
    paths = [Path(path) for _, path in given]
    short = [path.resolve().name if path.is_dir() else path.stem for path in paths]
    tracks = {
        name or (own if short.count(own) == 1 else path): path for (name, path), own in zip(given, short, strict=True)
    }
    if len(tracks) < len(given):
        raise InputError("two sets of tracks have one name: name them, as in mine=PATH")
    check_output(args.output, overwrite=args.overwrite, inputs=[*paths, *args.labels])
    found = compare(tracks, args.labels, window=args.window, over=args.over)
    found.save(args.output, overwrite=args.overwrite)
    for table in found.table, found.differences:
        if table.height:
            report.table(rounded_rows(table))
            print()
    report.wrote(args.output)
    return 0
