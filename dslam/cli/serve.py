"""Track phones live: they push their readings here, and a page shows everybody on a map.

In the Sensor Logger app, switch HTTP Push on and enter the push URL that this
prints. The tokens are DSLAM_PUSH_TOKEN and DSLAM_READ_TOKEN, or else are made
and kept in DIR, as are the method, parameters, site, plan and retention. DIR is also an INPUT of the other commands.
It needs the extra: pip install "dslam[server]".
"""

import argparse
from dataclasses import asdict
from functools import partial
from pathlib import Path

from dslam import estimators
from dslam.cli import options
from dslam.errors import InputError
from dslam.server.limits import Limits

EXAMPLES = """\
  dslam serve --data demo --demo                 (a simulated crowd)
  dslam serve --data mall --host 0.0.0.0 --site site
  dslam serve --data old --clock data            (for dslam replay at any speed)"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --data DIR [--host HOST] [--port PORT] [--site SITE] [--method M] [options]"
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="the folder for rows, tracks, checkpoints and tokens")
    add("--host", default="127.0.0.1", help="0.0.0.0 lets other machines in (default: %(default)s)")
    add("--port", type=int, default=8000, help="0 takes any that is free (default: %(default)s)")
    add("--certificate", type=Path, metavar="FILE", help="serve HTTPS with this certificate chain, in PEM")
    add("--key", type=Path, metavar="FILE", help="its private key, unless that is in the same file")
    add("--method", choices=estimators.names(), metavar="M", help="an online method (default: as for track)")
    meaning = "server moves each phone's rows to this machine's time; with data, time follows the rows"
    add("--clock", choices=("server", "data"), default="server", help=f"{meaning} (default: %(default)s)")
    add("--late", type=float, default=2.0, metavar="S", help="seconds to wait for late rows (default: %(default)s)")
    add("--users", type=int, default=0, metavar="N", help="make room for this many at the start")
    add("--demo", action="store_true", help="let a simulated crowd walk in its building; DIR must be new, or a demo's")
    options.add_site(parser)
    options.add_params(parser, "as for track")
    options.add_seed(parser)
    options.add_fields(parser, "limits", Limits)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> int:
    Limits(**(limits := options.given_fields(args, Limits)))  # to refuse them before a folder is made
    if args.key and not args.certificate:
        raise InputError("--key needs --certificate")
    try:
        from dslam.server import demo
        from dslam.server.running import serve
    except ModuleNotFoundError as error:
        raise InputError(f'the server needs {error.name}: install dslam with its extra, "dslam[server]"') from error
    given = {name: getattr(args, name) for name in ("method", "params", "seed", "late", "users")}
    given |= {name: path and str(path) for name, path in (("site", args.site), ("plan", args.plan))}
    if (plan := options.plan_of(args)) is not args.plan:
        given |= {"plan_bearing": plan.bearing, "plan_scale": plan.scale}
    if args.demo:
        given |= demo.OPTIONS | {"site": None, "plan": str(demo.building(args.data))}
        given["params"] = args.params or given["params"]
    tracker = {name: value for name, value in given.items() if value is not None} | asdict(options.settings_of(args))
    address, tls = (args.host, args.port), (args.certificate, args.key)
    guest = partial(demo.walk, args.data) if args.demo else None
    serve(args.data, address, tls, args.clock == "server", tracker, limits, guest)
    return 0
