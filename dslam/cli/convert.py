"""Turn any input into a recording folder of CSV tables, with steps and sightings.

It writes what the sensors at hand allow: steps from an accelerometer alone,
entrances from GPS alone. Radio readings and labels are kept, and raw sensor
samples are not. Tracking the recording gives the result of tracking the input,
and is quicker.
"""

import argparse

import dslam
from dslam.cli import options, report
from dslam.files.atomic import RECORDING_MARKER, check_output

EXAMPLES = """\
  dslam convert logs -o recording
  dslam convert anna.zip ben.zip -o recording --floor-height 4.5
  dslam convert walk.csv -o recording --columns 't=time:s accelerometer=gFx,gFy,gFz:g gyroscope=wx,wy,wz'"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    options.add_output(parser, "the folder for the recording")
    options.add_params(parser, "the shipped odometry; of these, only an adapted odometry is used")
    options.add_floor_height(parser)
    add_columns(parser)


def add_columns(parser: argparse.ArgumentParser) -> None:
    meaning = "read any logger's table by entries NAME=COLUMNS:UNIT; without it, the error shows a mapping to try"
    parser.add_argument("--columns", metavar="MAPPING", help=meaning)


def run(args: argparse.Namespace) -> int:
    check_output(args.output, overwrite=args.overwrite, marker=RECORDING_MARKER, inputs=args.inputs)
    recording = dslam.load(*args.inputs, columns=args.columns)
    report.contents("Read", recording)
    height = {} if args.floor_height is None else {"floor_height": args.floor_height}
    recording = dslam.convert(recording, params=args.params, **height)
    recording.save(args.output, overwrite=args.overwrite)

    sightings = f"{recording.sightings.height:,} sightings{report.kinds(recording.sightings['kind'])}"
    changes = f"{recording.floor_changes.height} floor changes"
    report.line("Found", f"{recording.steps.height:,} steps, {sightings}, {changes}")
    report.skipped(recording.skipped)
    report.wrote(args.output)
    if recording.steps.height:
        report.suggest("track", args.output, "-o", "result")
    return 0
