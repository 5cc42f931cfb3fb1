"""The `dslam` command.

Each command is a module here with `add_arguments(parser)` and `run(args) -> int`. Its docstring is its help, and its
`EXAMPLES` end the help. It imports JAX and polars only inside `run`, so that help is quick.
"""

import argparse
import atexit
import gc
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from dslam import _process
from dslam._version import __version__
from dslam.errors import InputError, is_out_of_memory

COMMANDS = {
    "demo": "compare all methods on a simulated crowd; needs no data",
    "track": "estimate everybody's track and the anchor map",
    "serve": "track phones live, and show them on a map",
    "replay": "send a recording to a server, as phones would",
    "map": "map a building from a crowd's walks, to find anybody in it",
    "fit": "learn the parameters from labelled recordings",
    "calibrate": "compare and fit models of distance from Bluetooth or WiFi",
    "score": "measure anybody's tracks against labels",
    "compare": "tables and figures of several methods, for a paper",
    "inspect": "say what an input holds, and whether it can be tracked",
    "convert": "turn phone logs into a recording with steps and sightings",
    "simulate": "make a labelled recording of a simulated crowd",
    "sweep": "track and score many runs, over seeds, scenes and values",
    "bench": "time runs, batches and gradients on this machine's device",
    "verify": "check the paper's convergence claims numerically",
}

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141

_DESCRIPTION = "Indoor tracking and mapping from phone logs: DynamicSLAM and better, in JAX."
_EXAMPLES = """\
examples:
  dslam demo                     see it work, with no data
  dslam track logs -o result     phone logs to tracks, a map and a picture
  dslam score result logs        the error, if the logs have waypoints

`dslam COMMAND --help` tells more. The exit status is 2 on bad input or usage."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. Without `argv` this is the program itself, and reads `sys.argv`."""
    if argv is None:
        _process.is_command = True
        collect_less_often()
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its waiting threads take the cores that XLA needs
        # Some commands start a second process, and each would take three quarters of a GPU's memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        status = _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return status
    except InputError as error:
        print(f"dslam: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        print("dslam: error: out of memory: take a smaller input, or fewer particles", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("\ndslam: interrupted", file=sys.stderr, flush=True)
        status = INTERRUPTED
    except BrokenPipeError:  # as in `dslam score ... | head -1`
        status = BROKEN_PIPE
    if argv is None:
        os._exit(status)  # a normal exit would wait for compilations in other threads
    return status


def collect_less_often() -> None:
    """Importing and tracing make many objects and little garbage: the collector would take a quarter of their time."""
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)


def _run(argv: list[str]) -> int:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a letter that the terminal lacks is no reason to fail
    parser = _parser(next((word for word in argv if not word.startswith("-")), None))
    if not argv:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    with _messages(logging.WARNING if args.quiet else logging.INFO):
        return import_module(f"{__name__}.{args.command}").run(args)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the arguments of the chosen command only."""
    as_written = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("dslam", description=_DESCRIPTION, epilog=_EXAMPLES, formatter_class=as_written)
    parser.add_argument("--version", action="version", version=f"dslam {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # No abbreviations: a new flag must not change what a script's old ones mean.
        command = commands.add_parser(name, help=summary, formatter_class=as_written, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"{__name__}.{name}")
            command.description = module.__doc__
            command.epilog = f"examples:\n{module.EXAMPLES}" if hasattr(module, "EXAMPLES") else None
            module.add_arguments(command)
            command.add_argument("-q", "--quiet", action="store_true", help="show no progress, only warnings")
    return parser


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@contextmanager
def _messages(level: int) -> Iterator[None]:
    """Send the library's progress and warnings to standard error."""
    logger = logging.getLogger("dslam")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    before = logger.level
    logger.setLevel(level)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before)
