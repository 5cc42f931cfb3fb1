"""The speeds of docs/results.md, as ratios within one run. Run it on an otherwise idle machine.

    python -m experiments.benchmark_speed [DATA] [--only SECTION...]

DATA holds simulated/test and malls. Without it the scenes are simulated, and the mall is left out. Compilations
start from an empty cache, and each measurement has a fresh process, so that its peak of memory is its own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from resource import RUSAGE_SELF, getrusage
from typing import Any

from dslam.settings import Settings

Row = tuple[str, str, str]  # measure, result, target

_FILTERS = ("dynamicslam", "joint")
_GB_PER_UNIT = (1 if sys.platform == "darwin" else 1024) / 1e9
_START_JAX = sys.executable, "-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
_MALL = "malls/site1/F1"
_TESTBED = {"users": 23, "area": 3000, "anchors": 30, "aps": 16, "walk_length": 250, "join_window": 300}
_TINY = {"users": 3, "area": 300, "anchors": 6, "aps": 16, "walk_length": 40, "join_window": 5}


def _in_child(name: str, arguments: tuple) -> dict[str, Any]:
    from experiments import speed_probes  # not in the parent, whose peak of memory a child would inherit

    return getattr(speed_probes, name)(*arguments) | {"peak": getrusage(RUSAGE_SELF).ru_maxrss * _GB_PER_UNIT}


def probe(name: str, *arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_in_child, name, arguments).result()


def command(*words: object, cache: Path) -> tuple[float, float]:
    """The seconds and the peak gigabytes of a `dslam` command."""
    began, line = time.perf_counter(), [sys.executable, "-m", "dslam", *map(str, words)]
    with subprocess.Popen(line, env=os.environ | {"DSLAM_CACHE": str(cache)}, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), line)
    return time.perf_counter() - began, usage.ru_maxrss * _GB_PER_UNIT


def at_most(value: float, limit: float, unit: str) -> str:
    return f"at most {limit:.3g}{unit}: {'met' if value <= limit else 'MISSED'}"


def at_least(value: float, limit: float, unit: str = "×") -> str:
    return f"at least {limit:g}{unit}: {'met' if value >= limit else 'MISSED'}"


def _times(found: dict[str, float]) -> str:
    return f"warm {found['warm']:.3g} s ({found['cpu']:.3g} CPU-s), compile {found['compile']:.1f} s"


@dataclass
class Benchmark:
    """Each public method is a section."""

    data: Path | None
    scratch: Path
    quick: bool = False
    sample: int = 64
    _tracked: dict[str, dict[str, float]] = field(default_factory=dict)

    def _simulated(self, *tenfold: str, seed: int = 11) -> dict[str, Any]:
        scenario = _TINY if self.quick else _TESTBED
        return {"seed": seed} | {name: value * (10 if name in tenfold else 1) for name, value in scenario.items()}

    def _scene(self, kind: str, number: int = 11) -> Path | dict[str, Any]:
        if self.data and (folder := self.data / f"simulated/test/{kind}-{number}").is_dir():
            return folder
        return self._simulated(*("users", "area", "anchors", "aps") * (kind == "crowd"), seed=number)

    def _track(self, source: Any, method: str, **options: Any) -> dict[str, float]:
        if (key := repr((source, method, options))) not in self._tracked:
            self._tracked[key] = probe("track", source, method, options)
        return self._tracked[key]

    def methods(self) -> Iterator[Row]:
        for method in "dead-reckoning", *_FILTERS, "smooth":
            found = self._track(self._scene("office"), method)
            yield f"`{method}`, office", f"{_times(found)}, {found['peak']:.2f} GB", ""
            yield (
                f"`{method}`, time per estimate",
                f"{found['warm'] / found['estimates'] * 1e3:.2g} ms",
                "paper: 150 ms",
            )

    def peers(self) -> Iterator[Row]:
        pairs = ("joint", "isam2", 40), ("smooth", "levenberg-marquardt", 3), ("dynamicslam", "numpy", 10)
        for method, peer, target in pairs:
            if peer != "numpy" and not find_spec("gtsam"):
                yield f"`{method}` against {peer}", "not measured: gtsam is not installed", ""
                continue
            ours, theirs = (self._track(self._scene("office"), name) for name in (method, peer))
            ratio = theirs["warm"] / ours["warm"]
            result = f"{ratio:.1f}× faster: {ours['warm']:.3g} s against {theirs['warm']:.3g} s"
            yield f"`{method}` against {peer}", result, at_least(ratio, target)
            verdict = at_most(ours["error"], theirs["error"], " m") if method == "smooth" else ""
            yield "their median errors", f"{ours['error']:.2f} m against {theirs['error']:.2f} m", verdict

    def batch(self) -> Iterator[Row]:
        count, scenes = 8 if self.quick else 256, [self._scene("office", number) for number in range(11, 15)]
        sample = min(self.sample, count)
        for method in _FILTERS:
            found = probe("batch", scenes, method, count, sample)
            ratio = found["alone"] / found["warm"]
            result = f"{ratio:.2f}× faster: {found['warm']:.3g} s a run against {found['alone']:.3g} s"
            yield f"`{method}`, batch of {count} against {sample} of them one by one", result, at_least(ratio, 1.7)
            cost = f"{found['cpu']:.3g} CPU-s a run against {found['alone_cpu']:.3g}, compile {found['compile']:.1f} s"
            yield "the batch", f"{cost}, {found['peak']:.2f} GB, tracks {found['apart']:.0e} m apart", ""

    def crowd(self) -> Iterator[Row]:
        office, crowd = (self._track(self._scene(kind), "joint") for kind in ("office", "crowd"))
        ratio = crowd["warm"] / office["warm"]
        yield "`joint`, crowd against office", f"{ratio:.1f}×: {_times(crowd)}", at_most(ratio, 15, "×")
        yield "its peak memory", f"{crowd['peak']:.2f} GB", at_most(crowd["peak"], 2, " GB")
        yield "its median error", f"{crowd['error']:.2f} m", at_most(crowd["error"], 1.5, " m")

    def scaling(self) -> Iterator[Row]:
        for method in _FILTERS:
            base = self._track(self._simulated(), method)
            longer = self._track(self._simulated("walk_length", "join_window"), method)
            finer = self._track(self._simulated(), method, particles=10 * Settings.particles)
            for what, found in ("duration", longer), ("particles", finer):
                slower, larger = found["warm"] / base["warm"], found["peak"] / base["peak"]
                result = f"{slower:.1f}× the time, {larger:.1f}× the peak memory"
                yield f"`{method}`, ten times the {what}", result, at_most(max(slower, larger), 12, "×")

    def gradient(self) -> Iterator[Row]:
        for method in *_FILTERS, "locate":
            found = probe("gradient", self._scene("office"), method)
            ratio = found["gradient"]["warm"] / found["forward"]["warm"]
            result = f"{ratio:.1f}×: {_times(found['gradient'])}"
            yield f"`{method}`, gradient against forward run", result, at_most(ratio, 5, "×")
            short, long = (probe("tape", method, metres)["bytes"] for metres in (200, 800))
            result = f"{long / short:.1f}×: {long / 1e6:.0f} MB"
            yield f"`{method}`, its memory for four times the walk", result, at_most(long / short, 4, "×")

    def commands(self) -> Iterator[Row]:
        cache = self.scratch / "demo-cache"
        for name, limit in ("cold", 30), ("with its cache", 8):
            seconds, _ = command("demo", "-q", "-o", self.scratch / "demo", cache=cache)
            yield f"`dslam demo`, {name}", f"{seconds:.1f} s", at_most(seconds, limit, " s")
        seconds = sorted(command("--help", cache=cache)[0] for _ in range(5))[2]
        yield "`dslam --help`", f"{seconds:.2f} s", at_most(seconds, 0.5, " s")

    def start(self) -> Iterator[Row]:
        scene = "--users", 4, "--area", 400, "--walk-length", 100, "--anchors", 6
        command("simulate", "-q", "-o", walks := self.scratch / "four", *scene, cache=self.scratch / "other-cache")
        line = "track", walks, "-q", "-o", self.scratch / "tracked", "--overwrite"
        first, *later = (command(*line, cache=self.scratch / "start-cache")[0] for _ in range(4))
        bare = sorted(timeit.repeat(lambda: subprocess.run(_START_JAX, check=True), repeat=3, number=1))[1]
        for name, seconds, limit in ("first", first, 5.5), ("later", sorted(later)[1], 2.5):
            result = f"{seconds / bare:.1f}×: {seconds:.1f} s against {bare:.2f} s"
            yield f"`dslam track` on four users over starting JAX, {name}", result, at_most(seconds / bare, limit, "×")

    def sweep(self) -> Iterator[Row]:
        for method in *_FILTERS, "locate":
            found = probe("sweep", method, 8 if self.quick else 256)
            share = 100 * found["compiled"] / found["whole"]
            result = f"{share:.0f}%: {found['compiled']:.1f} of {found['whole']:.1f} s"
            yield f"`{method}`, a sweep of small scenes: time in the compiled filter", result, at_least(share, 80, "%")

    def kernel(self) -> Iterator[Row]:
        for kind, width in ("office", 30), ("crowd", 80):  # the rows that `kalman.update` absorbs at once
            found = probe("kernel", self._scene(kind), width)
            yield f"covariance product, {kind}", f"{found['n']}² at rank {width}: {found['seconds'] * 1e6:.0f} µs", ""
            for name, rate, unit in ("a large GEMM", "flops", "GFLOP/s"), ("one pass over it", "bytes", "GB/s"):
                own, most = found[rate] / 1e9, found[f"most_{rate}"] / 1e9
                yield f"against {name}", f"{own / most:.0%}: {own:.0f} of {most:.0f} {unit}", ""

    def mall(self) -> Iterator[Row]:
        if not (self.data and (floor := self.data / _MALL).is_dir()):
            yield "largest mall floor", f"not measured: it needs DATA/{_MALL}", ""
            return
        for method in "dead-reckoning", "semanticslam", *_FILTERS, "smooth":
            output, cache = self.scratch / f"mall-{method}", self.scratch / f"cache-{method}"
            seconds, peak = command("track", floor, "-q", "-o", output, "--method", method, cache=cache)
            verdict = at_most(seconds, 60, " s")
            if method != "smooth":
                verdict = f"{at_most(seconds, 30, ' s')}; {at_most(peak, 2, ' GB')}"
            yield f"`{method}`, largest mall floor (real), cold", f"{seconds:.1f} s, {peak:.2f} GB", verdict

    def vmap(self) -> Iterator[Row]:
        for method in _FILTERS:
            found = probe("vectorised", self._scene("office"), method, 8)
            slower, dearer = (found["vmap"][clock] / found["threads"][clock] for clock in ("warm", "cpu"))
            yield f"`{method}`, `vmap` against threads", f"{slower:.1f}× the time, {dearer:.1f}× the CPU time", ""


SECTIONS = ("methods", "peers", "batch", "crowd", "scaling", "gradient", "commands", "start", "sweep", "kernel", "mall")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path, metavar="DATA")
    parser.add_argument(
        "--only", nargs="+", choices=(*SECTIONS, "vmap"), default=SECTIONS, help="default: all but vmap"
    )
    meaning = "how many of a batch's runs are also timed one by one (default: 64)"
    parser.add_argument("--sample", type=int, default=64, metavar="N", help=meaning)
    parser.add_argument(
        "--cached", action="store_true", help="use dslam's usual cache: the compile times are then void"
    )
    parser.add_argument("--quick", action="store_true", help="simulate tiny scenes, to see that it runs")
    args = parser.parse_args(argv)
    if (args.data and not args.data.is_dir()) or args.sample < 1:
        parser.error("DATA must be a folder, and --sample at least 1")
    began, failed = time.perf_counter(), []
    with tempfile.TemporaryDirectory() as scratch:
        if not args.cached:
            os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
            os.environ["DSLAM_CACHE"] = str(Path(scratch, "cache"))
        benchmark = Benchmark(args.data, Path(scratch), args.quick, args.sample)
        print("| Measure | Result | Target |\n|---|---|---|")
        for section in args.only:
            try:
                for row in getattr(benchmark, section)():
                    print(f"| {' | '.join(row)} |", flush=True)
            except Exception:  # the other sections are still worth their minutes
                traceback.print_exc()
                failed.append(section)
    print(f"\n{os.cpu_count()} cores; {time.perf_counter() - began:.0f} s in all")
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
