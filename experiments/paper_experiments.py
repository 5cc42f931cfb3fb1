"""Every experiment of the paper's evaluation, on simulated scenes, with `joint` beside the paper's methods.

    python -m experiments.paper_experiments [-o DIR] [--seeds N] [--only STUDY...] [--quick]

It prints a table for each study, and writes them with samples.csv, summary.csv and experiments.png.
"""

import argparse
import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from dslam import InputError, Params
from dslam.files.atomic import atomic_folder, check_output
from dslam.files.tables import write_table
from dslam.progress import progress
from experiments.paper import report
from experiments.paper.measures import Bench
from experiments.paper.studies import Case, Study, studies

SEEDS = 16


def run_studies(chosen: dict[str, Study], bench: Bench) -> pl.DataFrame:
    """A row for each study, value, method, seed and metric."""
    wanted: dict[Case, set[str]] = defaultdict(set)
    for study in chosen.values():
        for case in study.cases.values():
            wanted[case] |= set(study.metrics)
    scenarios = list(dict.fromkeys(case.scenario for case in wanted))
    cases = sorted(wanted, key=lambda case: scenarios.index(case.scenario))  # so that each is simulated once
    found = {case: bench.measure(case, wanted[case]) for case in progress(cases, "Cases")}
    return pl.concat(
        found[case]
        .filter(pl.col("metric").is_in(study.metrics))
        .select(pl.lit(name).alias("study"), pl.lit(str(x)).alias("x"), pl.lit(method).alias("method"), pl.all())
        for name, study in chosen.items()
        for (x, method), case in study.cases.items()
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, default="paper-experiments", metavar="DIR")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output in that folder")
    parser.add_argument(
        "--seeds", type=int, metavar="N", help=f"scenes for each value (default: {SEEDS}, or 2 if quick)"
    )
    parser.add_argument("--only", nargs="+", choices=list(studies(quick=False)), help="run just these studies")
    parser.add_argument("--params", default="testbed", help="a parameter file or a shipped set (default: testbed)")
    parser.add_argument("--quick", action="store_true", help="every study on tiny scenes, to see that it runs")
    args = parser.parse_args(argv)
    seeds = args.seeds if args.seeds is not None else 2 if args.quick else SEEDS
    if seeds < 2:
        parser.error("an interval needs two seeds or more")
    try:
        check_output(args.output, overwrite=args.overwrite)
        params = Params.load(args.params)
    except InputError as error:
        parser.error(str(error))

    chosen = {name: study for name, study in studies(quick=args.quick).items() if name in (args.only or [name])}
    samples = run_studies(chosen, Bench(params, seeds))
    summary = report.summarise(samples, chosen)
    title = f"Simulated{', quick mode' * args.quick}: means over {seeds} scenes, with 95% intervals"
    text = f"# {title}\n\n{report.tables(summary, chosen)}"
    with atomic_folder(args.output, overwrite=args.overwrite) as staged:
        write_table(samples, staged / "samples.csv")
        write_table(summary, staged / "summary.csv")
        (staged / "tables.md").write_text(text, encoding="utf-8")
        report.draw(summary, chosen, title, staged / "experiments.png")
    print(text)


if __name__ == "__main__":
    logging.getLogger("dslam").setLevel(logging.INFO)  # for the progress bar
    main()
