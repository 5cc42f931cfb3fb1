"""Estimate everybody's track and the anchor map from phone logs or a recording.

Logs are found by their content, at any depth, and one log is one user. Labels
never reach the estimate. The result is tracks.csv, anchors.csv, encounters.csv,
tracks.png and run.json.

methods:
  joint           online: one filter over all users and anchors (the default)
  locate          online: a particle filter for each user (the default with
                  --site or --plan)
  smooth          offline: uses the whole recording, and is the most accurate
  dynamicslam     the paper's filter, in which people are anchors for each other
  semanticslam    the paper's baseline, with building anchors only
  dead-reckoning  the sum of the steps
  peer-to-peer    no server: a replay through a device for each user
"""

import argparse
import logging
from importlib import import_module
from threading import Thread

import dslam
from dslam import estimators
from dslam.cli import options, report
from dslam.errors import listing
from dslam.files.atomic import RESULT_MARKER, atomic_folder, check_output

log = logging.getLogger(__name__)

EXPORTS = ("tum", "geojson", "html")
EXAMPLES = """\
  dslam track logs -o result
  dslam track logs -o best --method smooth --export geojson --animate
  dslam track crowd.zip -o paper --method dynamicslam --encounters bluetooth
  dslam track visitor.txt -o visit --site mall    (from `dslam map`)"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... -o DIR [--method M] [--params FILE] [options]"
    options.add_inputs(parser)
    options.add_output(parser, "the folder for the result")
    parser.add_argument("--method", choices=estimators.names(), metavar="M", help="one of %(choices)s")
    options.add_site(parser)
    options.add_params(parser, "the set that the recording names, and else phones")
    options.add_seed(parser)
    meaning = "also write the tracks in this format; may be given twice"
    parser.add_argument("--export", choices=EXPORTS, action="append", default=[], help=meaning)
    options.add_animate(parser)
    options.add_floor_height(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> int:
    settings = options.settings_of(args)
    check_output(args.output, overwrite=args.overwrite, marker=RESULT_MARKER, inputs=args.inputs)

    from dslam.tracking.job import check_seed

    check_seed(args.seed)
    params = None if args.params is None else dslam.Params.load(args.params)
    recording = options.read_inputs(args, params)
    Thread(target=import_module, args=["dslam.plots.canvas"]).start()  # matplotlib loads while XLA works
    plan = options.plan_of(args)
    result = dslam.track(recording, params, args.method, args.seed, site=args.site, plan=plan, settings=settings)

    if args.animate:
        from dslam.plots.animation import draw_animation

        with atomic_folder(args.output, overwrite=args.overwrite, marker=RESULT_MARKER) as staged:
            result.save(staged, exports=args.export)
            draw_animation(result, staged / "tracks.gif")
    else:
        result.save(args.output, overwrite=args.overwrite, exports=args.export)

    tracked = result.tracks["user"]
    walkers = tracked.filter(tracked.is_duplicated() | ("standing scans" in result.run["used"])).unique()
    if still := sorted(report.users_of(recording) - set(walkers)):
        log.warning("%d user(s) have no steps to track: %s", len(still), listing(still))
    if unplaced := result.unplaced:
        log.warning("Nothing places %d user(s), whose tracks show only a shape: %s", len(unplaced), listing(unplaced))
    report.line("Used", report.counts(result.run["used"]))
    report.skipped(result.run["skipped"])
    floors = result.tracks["floor"].n_unique()
    found = f"{result.tracks['user'].n_unique():,} track(s)" + (f" on {floors} floors" if floors > 1 else "")
    report.line("Found", f"{found}, {result.anchors.height:,} anchor(s){report.kinds(result.anchors['kind'])}")
    report.wrote(args.output)
    if recording.truth.height > recording.truth["user"].n_unique():
        report.suggest("score", args.output, *args.inputs)
    return 0
