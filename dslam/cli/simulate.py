"""Make a labelled recording of a crowd that walks the corridors of a building.

The default is the paper's testbed: 3,000 square metres, 30 anchors, and 23 users
who walk 250 m each. Measurements are drawn from dslam's own model, so every
noise is one of its parameters; a result's run.json lists them with their units.
The folder also holds the floor plan, so it can be given to --plan.
"""

import argparse

import dslam
from dslam.cli import options, report
from dslam.files.atomic import RECORDING_MARKER, atomic_folder, check_output
from dslam.simulation.scenario import Scenario

EXAMPLES = """\
  dslam simulate -o office
  dslam simulate -o crowd --seed 3 --users 230 --area 30000 --anchors 300 --aps 160
  dslam simulate -o noisy --set bluetooth.noise=8 --set motion.heading_bias=0.2
  dslam simulate -o robots --users 5 --area 100 --anchors 0 --walk-length 40 \\
      --step-length 0.05 --still 0.5 --range-period 1 --bluetooth-period 0 \\
      --aps 0 --set motion.time_drift=0.02"""


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like bluetooth.noise=8") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s -o DIR [--seed N] [--set NAME=X] [options]"
    options.add_output(parser, "the folder for the recording")
    options.add_seed(parser)
    options.add_params(parser, "round values near testbed")
    meaning = "change one true parameter, such as motion.length_noise or anchors.noise; may be repeated"
    parser.add_argument("--set", type=_assignment, action="append", default=[], metavar="NAME=X", help=meaning)
    options.add_fields(parser, "the scene", Scenario)


def run(args: argparse.Namespace) -> int:
    from dslam.simulation.scenes import default_truth

    check_output(args.output, overwrite=args.overwrite, marker=RECORDING_MARKER)
    params = default_truth() if args.params is None else dslam.Params.load(args.params)
    scene = options.given_fields(args, Scenario)
    recording = dslam.simulate(args.seed, params.replace(dict(args.set)), **scene)
    with atomic_folder(args.output, overwrite=args.overwrite, marker=RECORDING_MARKER) as staged:
        recording.save(staged)
        dslam.simulate_plan(args.seed, **scene).save(staged)
    report.contents("Made", recording)
    report.wrote(args.output)
    report.suggest("track", args.output, "-o", "result")
    return 0
