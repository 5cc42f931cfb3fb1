"""Learn the model's parameters from recordings.

With labels, each factor is fitted directly, and then all are tuned by gradient through the whole method. A quarter of
the labels is held out, and the error there is reported. Without labels, gradient steps raise the evidence of the
measurements. The loss curve is drawn beside the parameter file. Ctrl-C keeps the parameters so far.
"""

import argparse
import signal
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from dslam import estimators
from dslam.cli import options, report

EXAMPLES = """\
  dslam fit floor1 floor2 -o mine.json             each input is a recording of its own
  dslam track logs -o result --params mine.json    use what was learned
  dslam fit walks -o mine.json --steps 0           no gradient steps: quick
  dslam fit crowd -o mine.json --no-labels         where nobody has surveyed
  dslam fit walks -o mine.json --freeze bluetooth --bayes"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    labelled = "a recording with truth.csv, a folder of logs with waypoints, or an archive of either"
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=labelled)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="PARAMS.json", help="the parameter file")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier parameter file and its picture")
    parser.add_argument("--method", choices=estimators.names(), help="the method to fit for (default: as for track)")
    options.add_site(parser)
    options.add_params(parser, "start from the set that track would take")
    frozen = "keep a parameter (anchors.p0), a group (motion) or a pattern ('*.noise') as it starts; may be repeated"
    parser.add_argument("--freeze", action="append", default=[], metavar="NAME", help=frozen)
    parser.add_argument("--no-labels", action="store_true", help="read no label, and maximise the log evidence")
    steps = "gradient steps; 0 leaves the direct fits and the ellipses' inflation (default: 30)"
    parser.add_argument("--steps", type=int, metavar="N", help=steps)
    parser.add_argument("--no-direct", action="store_true", help="skip the direct fits, and learn by gradient alone")
    parser.add_argument("--bayes", action="store_true", help="sample posteriors: 90%% intervals, and draws for ArviZ")
    options.add_seed(parser)
    options.add_settings(parser)


@contextmanager
def _terminating_like_ctrl_c() -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(ValueError):  # not the main thread, which alone gets signals
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        yield


def run(args: argparse.Namespace) -> int:
    from dslam.files.params import check_target
    from dslam.inputs.loading import load_each
    from dslam.learning.pipeline import STEPS, fit
    from dslam.plots.learning import draw_fit

    settings = options.settings_of(args)
    picture = args.output.with_name(args.output.stem + "-loss.png")
    draws = args.output.with_name(args.output.stem + "-posterior.nc") if args.bayes else None
    outputs = [path for path in (args.output, picture, draws) if path]
    for path in outputs:
        check_target(path, overwrite=args.overwrite)
    with _terminating_like_ctrl_c():
        params = fit(
            load_each(*args.inputs),
            args.method,
            params=args.params,
            site=args.site,
            plan=options.plan_of(args),
            freeze=[name for names in args.freeze for name in names.split(",")],
            steps=STEPS if args.steps is None else args.steps,
            direct=not args.no_direct,
            labels=not args.no_labels,
            bayes=args.bayes,
            draws=draws,
            overwrite=args.overwrite,
            seed=args.seed,
            on_best=lambda best: best.save(args.output, overwrite=True),
            settings=settings,
        )
    params.save(args.output, overwrite=True)
    draw_fit(params.provenance, picture)
    _summarise(params.provenance)
    report.line("Wrote", ", ".join(str(path) for path in outputs if path.exists()))
    if params.provenance.get("interrupted"):
        print(end="", flush=True)
        raise KeyboardInterrupt
    method = params.provenance["method"]
    report.suggest("track", args.inputs[0], "-o", "result", "--method", method, "--params", args.output)
    return 0


def _names(label: str, names: list[str]) -> None:
    """A group stands for all of its parameters."""
    from dslam.learning.space import matching

    whole = {group for group in {name.partition(".")[0] for name in names} if matching(group) <= set(names)}
    if short := dict.fromkeys(group if (group := name.partition(".")[0]) in whole else name for name in names):
        report.line(label, textwrap.fill(", ".join(short), 110, subsequent_indent=" " * 10))


def _summarise(story: dict[str, Any]) -> None:
    totals = {name: sum(each[name] for each in story["data"]) for name in ("users", "labels")}
    report.line("Data", report.counts({"recording(s)": len(story["data"]), **totals}))
    held = story.get("held_out", {})
    if "before" in held:
        report.line("Held out", held["labels"])
        forms = {"median": "{:.2f}", "mean": "{:.2f}", "coverage95": "{:.1%}", "score": "{:.3f}"}
        rows = [
            [stage, *("-" if figures[name] is None else form.format(figures[name]) for name, form in forms.items())]
            for stage, figures in held.items()
            if stage != "labels"
        ]
        report.table([[f"{story['method']}, held out", "median m", "mean m", "in 95% ellipse", "score"], *rows])
    if evidence := story.get("log_evidence"):
        report.line("Evidence", ", ".join(f"{nats} nats {stage}" for stage, nats in evidence.items()))
    if odometry := story.get("odometry"):
        report.line("Odometry", f"{'adapted' if odometry['kept'] else 'as it was'}: {odometry['why']}")

    if shares := story.get("shares_kept"):
        kept = " and ".join(f"{share:.0%} of the change of the {part}" for part, share in shares.items())
        report.line("Kept", f"{kept}: these walks cover too little ground to bear out more")
    _names("Frozen", story["frozen"])
    _names("Not told", story["left_at_default"])
    if posterior := story.get("posterior"):
        rows = [["posterior", "median", "5%", "95%", "R-hat", "effective samples"]]
        for name, row in posterior["parameters"].items():
            quantiles = (f"{row[column]:.4g}" for column in ("median", "q05", "q95"))
            rows.append([name, *quantiles, f"{row['r_hat']:.2f}", f"{row['ess']:.0f}"])
        report.table(rows)
        if devices := posterior["device_rss_offsets"]:
            report.line("Devices", f"the RSS offsets of {len(devices)} phones are in the parameter file")
