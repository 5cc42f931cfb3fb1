"""Send a recording or phone logs to a running `dslam serve`, as if they were happening now.

The push token is DSLAM_PUSH_TOKEN, or the one in the URL. Labels are not sent.
At any speed but 1, the server needs --clock data.
"""

import argparse
import os
from urllib.parse import parse_qs

from dslam.cli import options, report
from dslam.errors import InputError

EXAMPLES = """\
  dslam replay logs --to http://127.0.0.1:8000
  dslam replay logs --to http://127.0.0.1:8000 --speed inf --as-phones"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    parser.add_argument("--to", required=True, metavar="URL", help="the server's address, or its push URL")
    meaning = "times as fast as it was recorded; inf for as fast as the server takes it (default: 1)"
    parser.add_argument("--speed", type=float, default=1.0, metavar="X", help=meaning)
    parser.add_argument("--as-phones", action="store_true", help="send raw sensors as the Sensor Logger app would")


def run(args: argparse.Namespace) -> int:
    import dslam
    from dslam.server.replay import Client, replay

    if not args.speed > 0:
        raise InputError(f"--speed must be above 0, not {args.speed}")
    token = parse_qs(args.to.partition("?")[2]).get("token", [os.environ.get("DSLAM_PUSH_TOKEN", "")])[0].strip()
    if not (token.isascii() and token.isprintable() and token):
        raise InputError("set DSLAM_PUSH_TOKEN to the server's push token, which is in push.token in its folder")
    client = Client(args.to, token)
    recording = dslam.load(*args.inputs)
    report.contents("Read", recording)
    report.line("Sent", f"{replay(recording, client, args.speed, as_phones=args.as_phones):,} new rows")
    return 0
