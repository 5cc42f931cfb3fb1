"""Map a building from a crowd's walks, so that `dslam track --site` can find anybody in it.

The site holds anchors, WiFi, beacon and magnetic fingerprints, where people
walk, and the plan if there is one. It holds no user's id and no time. Some of
the walks need a start or a fix; the others are placed by those. A survey of
standing scans serves too: a table with x, y and a column for each access point.
"""

import argparse

import dslam
from dslam.cli import options, report
from dslam.files.atomic import SITE_MARKER, check_output

EXAMPLES = """\
  dslam map logs -o mall --plan floor.geojson
  dslam map trainingData.csv -o campus
  dslam map later-logs -o mall --site mall --overwrite    (update it)
  dslam track visitor.txt -o visit --site mall"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... -o SITE [--plan PATH] [--use-labels] [options]"
    options.add_inputs(parser)
    options.add_output(parser, "the folder for the site")
    options.add_site(parser, "an earlier site to add these walks to")
    parser.add_argument("--use-labels", action="store_true", help="let surveyed points count as position fixes")
    options.add_params(parser, "as for `dslam track`")
    options.add_seed(parser)
    options.add_floor_height(parser)


def run(args: argparse.Namespace) -> int:
    check_output(args.output, overwrite=args.overwrite, marker=SITE_MARKER, inputs=args.inputs)

    from dslam.model.trails import TRAIL_SOURCES

    recording = options.read_inputs(args, args.params)
    given = {name: getattr(args, name) for name in ("site", "use_labels", "seed")} | {"plan": options.plan_of(args)}
    site = dslam.build_site(recording, args.params, **given)
    site.save(args.output, overwrite=args.overwrite)

    counts = {"floor(s)": len(site.floors), "m walked": round(site.traffic["metres"].sum())}
    counts |= {f"{name} fingerprints": len(f.floor) for name, f in zip(TRAIL_SOURCES, site.fingerprints, strict=True)}
    report.line("Mapped", report.counts(counts | {"anchors": site.anchors.height}))
    report.wrote(args.output)
    report.suggest("track", "VISITORS", "-o", "visits", "--site", args.output)
    return 0
