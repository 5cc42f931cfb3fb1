"""Track and score many runs: every scene, with every seed, at every combination of values.

The scenes are labelled recordings. Without any, each seed simulates one. The
result is runs.csv, with a row for each run, and summary.csv, with means and 95%
intervals. The same command takes an interrupted sweep up again.

names for --vary and --set:
  method                  as for track
  anchors.p0, ...         a parameter, as in a parameter file; these compile once
  particles, beta, ...    a setting of the methods, from the list below
  users, area, ...        an option of the simulator, from the list below
  true.bluetooth.noise    a true parameter of the simulator"""

import argparse
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dslam.cli import options, report
from dslam.errors import InputError
from dslam.settings import Settings
from dslam.simulation.scenario import Scenario

if TYPE_CHECKING:
    import polars as pl

EXAMPLES = """\
  dslam sweep -o methods --vary method=semanticslam,dynamicslam,joint --seeds 20
  dslam sweep floor1 floor2 -o p0 --vary anchors.p0=1e-5,1e-4,1e-3,1e-2
  dslam sweep -o fading --method dynamicslam --vary true.bluetooth.noise=3,8 \\
      --vary bluetooth_cutoff=-90,-80,-70 --users 40"""

_FLAGS = {field.name for record in (Settings, Scenario) for field in fields(record)}
_MOST_SHOWN = 40


def _value(text: str) -> Any:
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _axis(text: str) -> tuple[str, list[Any]]:
    name, _, listed = (part.strip() for part in text.partition("="))
    values = [value.strip() for value in listed.split(",")]
    if not (name and all(values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not like anchors.p0=0.001,0.01")
    return name.replace("-", "_"), list(map(_value, values))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [INPUT...] -o DIR [--vary NAME=A,B,...] [--seeds N] [options]"
    meaning = "a labelled recording or folder of logs, each a scene of its own; or a folder of several recordings"
    parser.add_argument("inputs", nargs="*", type=Path, metavar="INPUT", help=meaning)
    options.add_output(parser, "the folder for the tables")
    repeated: dict[str, Any] = {"type": _axis, "action": "append", "default": []}
    parser.add_argument("--vary", **repeated, metavar="NAME=A,B,...", help="values to try; may be repeated")
    parser.add_argument("--set", **repeated, metavar="NAME=X", help="one value for all runs; may be repeated")
    parser.add_argument(
        "--method", metavar="M", help="one method, or several with commas between (default: as for track)"
    )
    parser.add_argument("--seeds", type=int, default=10, metavar="N", help="how many seeds (default: 10)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the first of them (default: 0)")
    options.add_site(parser)
    options.add_window(parser)
    options.add_params(parser, "the set that the recording names, and else phones")
    meaning = "gigabytes for the runs and their prepared scenes (default: 2, or what an accelerator has)"
    parser.add_argument("--memory", type=float, metavar="GB", help=meaning)
    group = parser.add_argument_group("several machines (run the same command on each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens for the others")
    group.add_argument("--processes", type=int, metavar="N", help="how many processes there are")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's number; 0 writes the output")
    meaning = "the GPUs that this process takes, where several share a machine (default: all)"
    group.add_argument("--gpus", type=int, nargs="+", metavar="N", help=meaning)
    options.add_settings(parser)
    options.add_fields(parser, "the simulated scenes", Scenario)


def run(args: argparse.Namespace) -> int:
    vary = [("method", args.method.split(","))] * (args.method is not None) + args.vary
    fixed = [(name, [value]) for name in sorted(_FLAGS) if (value := getattr(args, name)) is not None] + args.set
    names = [name for name, _ in vary + fixed]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} is given twice")
    if several := [name for name, values in fixed if len(values) > 1]:
        raise InputError(f"--set takes one value: use --vary to try several for {several[0]}")
    place = args.coordinator, args.processes, args.process_id
    if place.count(None) not in (0, len(place)):
        raise InputError("--coordinator, --processes and --process-id go together")

    from dslam.evaluation import grid, hosts
    from dslam.evaluation.sweeping import sweep

    if args.coordinator is not None:
        hosts.connect(*place, args.gpus)
    grid.kinds_of_names(names, not args.inputs)  # so that none is taken for an argument of `sweep`
    found = sweep(
        args.inputs or None,
        dict(vary),
        seeds=range(args.seed, args.seed + args.seeds),
        params=args.params,
        site=args.site,
        plan=options.plan_of(args),
        output=args.output,
        overwrite=args.overwrite,
        memory=args.memory,
        window=args.window,
        **{name: values[0] for name, values in fixed},
    )
    if hosts.is_first():
        scenes = f"{found.runs['scene'].n_unique():,} {'given' if args.inputs else 'simulated'} scene(s)"
        report.line("Ran", f"{found.runs.height:,} run(s) on {scenes}; means over them, ± the 95% interval\n")
        _print_summary(found.summary)
        report.wrote(args.output)
    return 0


def _print_summary(summary: "pl.DataFrame") -> None:
    keys, rows = summary.columns[: summary.columns.index("metric")], []
    for point, table in summary.group_by(keys, maintain_order=True):
        cells = {}
        for metric, mean, high in table.select("metric", "mean", "high").iter_rows():
            scale, digits = (100, 1) if metric == "coverage95" else (1, 2)
            half = "" if high is None else f" ± {(high - mean) * scale:.{digits}f}"
            cells[metric] = f"{mean * scale:.{digits}f}{half}"
        rows.append([*map(str, point), cells["median"], cells["p90"], cells.get("coverage95", "-")])
    report.table([[*keys, "median (m)", "p90 (m)", "in 95% ellipse (%)"], *rows[:_MOST_SHOWN]])
    print(f"and {len(rows) - _MOST_SHOWN:,} more in summary.csv\n" if len(rows) > _MOST_SHOWN else "")
