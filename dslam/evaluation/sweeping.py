"""`sweep`: track and score every combination of scenes, seeds and values."""

import hashlib
import json
import logging
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cache, partial
from itertools import islice
from numbers import Integral, Real
from os import PathLike
from typing import Any

import jax
import polars as pl

from dslam import estimators
from dslam._version import __version__
from dslam.errors import InputError, checked
from dslam.evaluation import grid, hosts
from dslam.evaluation.batch import GivenParams, Run, run_all
from dslam.evaluation.grid import Grid, Point
from dslam.evaluation.intervals import summarise
from dslam.evaluation.journal import Journal, Row, holds_sweep
from dslam.evaluation.programs import Device, Hardware, find_hardware
from dslam.evaluation.scoring import WINDOW, score
from dslam.evaluation.sources import source_of
from dslam.files.atomic import check_output
from dslam.files.params import describe, resolve_params
from dslam.inputs.scenes import Scenes, listed, named_scenes
from dslam.model.params import Params
from dslam.progress import progress
from dslam.recording import Recording
from dslam.result import Result
from dslam.settings import Settings
from dslam.simulation.scenario import Scenario
from dslam.simulation.scenes import default_truth, simulate
from dslam.sites.site import GivenPlan, GivenSite, in_site, resolve_site
from dslam.sites.storage import packed
from dslam.tracking.job import Job, check_seed, with_steps
from dslam.tracking.provenance import environment, fingerprint

log = logging.getLogger(__name__)

_SCORES: tuple[str, ...] = ("p25", "median", "p75", "p90", "max", "mean", "rmse", "coverage95", "floor_accuracy")
_SCORES += ("ate", "rte", "ipin", "nees", "coverage50", "tracked")
METRICS: dict[str, Any] = dict.fromkeys((*_SCORES, "map_median"), pl.Float64)
METRICS |= dict.fromkeys(("map_missed", "map_false", "pairs_met"), pl.Int64)


@dataclass(frozen=True, eq=False)
class Sweep:
    """The tables of a finished sweep."""

    runs: pl.DataFrame
    """A row for each run: run, scene, seed, method, what was varied, and the metrics."""
    summary: pl.DataFrame
    """A row for each point and metric: method, what was varied, metric, mean, low, high, samples."""


@dataclass(frozen=True)
class _Plan:
    keys: list[dict[str, Any]]  # the first columns of each row
    same_as: list[int]  # the row whose run gives this row's figures
    runs: dict[int, Run]
    identity: dict[str, Any]


def sweep(
    scenes: Scenes | Sequence[Scenes] | None = None,
    vary: Grid | Sequence[Grid] | None = None,
    *,
    seeds: int | Iterable[int] = 10,
    params: GivenParams = None,
    site: GivenSite = None,
    plan: GivenPlan = None,
    settings: Settings | None = None,
    output: str | PathLike[str] | None = None,
    overwrite: bool = False,
    window: float = WINDOW,
    devices: Sequence[Device] | None = None,
    memory: float | None = None,
    **fixed: Any,
) -> Sweep:
    """Track and score each scene with each seed, at every combination of the values in `vary`.

    `scenes` are labelled recordings or their paths; without them, each seed simulates one. `seeds` is a count or a
    list. A name in `vary`, as in `{"anchors.p0": [1e-4, 1e-3]}`, is `method`, a parameter, a setting, an option of the
    simulator, or a true parameter of it such as `true.bluetooth.noise`. `fixed` gives such names one value.
    `window` is that of `score`.

    With an `output` folder, the same call takes an interrupted sweep up again. `devices` and `memory` are as in
    `track_batch`, and so are `site` and `plan`, which need `scenes`. After
    `jax.distributed.initialize`, make the same call in each process: they share the runs.
    """
    hosts.together(lambda: None)  # the processes meet while they are still in step

    @cache
    def set_up() -> tuple[_Plan, Hardware]:
        sited = site or plan or any(getattr(scene, "site", None) for scene in listed(scenes))
        points = grid.points({} if vary is None else vary, fixed, settings, scenes is None, sited)
        numbers, hardware = _seeds(seeds), find_hardware(devices, memory)
        if output is not None and hosts.is_first():
            inputs = [scene for scene in listed(scenes) if isinstance(scene, str | PathLike)]
            check_output(output, overwrite=overwrite or holds_sweep(output), inputs=inputs)
        if (ground := resolve_site(site, plan)) and scenes is None:
            raise InputError("a site or a plan needs the scenes that were walked in it")
        given = None if scenes is None else {n: in_site(r, ground, None) for n, r in named_scenes(scenes).items()}
        return _plan(given, numbers, points, params, checked("window", window, 1e-3, 1e6, Real)), hardware

    first, *others = hosts.together(lambda: set_up()[0].identity)
    work, hardware = set_up()
    if differing := [name for name in first if any(other[name] != first[name] for other in others)]:
        raise InputError(f"the processes were given different sweeps, which differ in {', '.join(differing)}")

    about = environment(hardware.devices[0]) | {"seeds": list(dict.fromkeys(key["seed"] for key in work.keys))}
    journal = Journal(output, work.identity, about) if output is not None and hosts.is_first() else None
    count = len(work.keys)
    earlier = hosts.together(lambda: journal.open(count, set(METRICS), overwrite=overwrite) if journal else [])[0]
    figures = {row["run"]: row for row in earlier}
    if hosts.together(lambda: journal and journal.is_closed)[0]:
        return _tables(work, dict.fromkeys(work.runs, dict.fromkeys(METRICS)) | figures)
    todo = [number for number in work.runs if number not in figures]
    before = f", after {len(figures)} done before" if figures else ""
    log.info("%d run(s) to do%s; a new size of input compiles first", len(todo), before)
    for row in progress(hosts.shared(todo, partial(_rows, work, hardware)), "Runs", len(todo)):
        figures[row["run"]] = row
        if journal:
            journal.append(row)

    found = _tables(work, figures)
    hosts.together(lambda: journal.finish({"runs.csv": found.runs, "summary.csv": found.summary}) if journal else None)
    return found


def _seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Integral):
        seeds = range(int(seeds))
    if not (isinstance(seeds, Iterable) and (numbers := list(islice(seeds, grid.MOST_RUNS + 1)))):
        raise InputError("seeds must be a count of one or more, or a list of seeds")
    grid.check_size(len(numbers))
    return list(dict.fromkeys(map(check_seed, numbers)))


def _plan(
    recordings: dict[str, Recording] | None, seeds: list[int], points: list[Point], given: GivenParams, window: float
) -> _Plan:
    grid.check_size(len(recordings or [None]) * len(seeds) * len(points))
    sources = {name: with_steps(recording.without_labels(), given) for name, recording in (recordings or {}).items()}
    names = sorted({source.parameters for source in sources.values()}) or ["testbed"]
    base = {name: resolve_params(given, Recording(parameters=name)) for name in names}

    @cache
    def changed(suited: str | None, changes: tuple) -> Params:
        """The parameters for recordings that name this set, or with None the simulator's true ones."""
        params = default_truth() if suited is None else base[suited]
        return resolve_params(params.replace(dict(changes)), Recording()) if changes else params

    @cache
    def simulated(seed: int, scenario: Scenario, changes: tuple) -> Callable[[], Recording]:
        return partial(simulate, seed, changed(None, changes), **asdict(scenario))

    keys: list[dict[str, Any]] = []
    same_as: list[int] = []
    runs: dict[int, Run] = {}
    for name in recordings or [""]:
        recording = recordings[name] if recordings else None
        for nth, seed in enumerate(seeds):
            for point in points:
                number, method = len(keys), estimators.get(point.columns["method"])
                keys.append({"run": number, "scene": name or f"simulated-{seed}", "seed": seed} | point.columns)
                # On a given recording, a method without random numbers has one result for all seeds.
                same_as.append(number - nth * len(points) if recording and not method.random else number)
                if same_as[-1] == number:
                    source: Any = sources[name] if recording else simulated(seed, point.scenario, point.true_changes)
                    params = changed(source.parameters if recording else "testbed", point.changes)
                    runs[number] = Run(Job(method, params, seed, point.settings), source, recording)
    return _Plan(keys, same_as, runs, _identity(recordings, seeds, points, base) | {"window": window})


def _identity(
    recordings: dict[str, Recording] | None, seeds: list[int], points: list[Point], base: dict[str, Params]
) -> dict[str, Any]:
    """All that decides the rows."""
    first = points[0]
    own = sorted({point.columns["method"] for point in points} & estimators.REGISTERED.keys())
    true_changes = {grid.TRUE + name: value for name, value in first.true_changes}

    def fixed(values: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name not in first.columns}

    return {
        "dslam version": __version__,
        "precision": 64 if jax.enable_x64.value else 32,
        "scenes": {name: fingerprint(r) for name, r in recordings.items()} if recordings else "simulated",
        "scene order": _digest(list(recordings or ())),
        "seeds": _digest(seeds),
        "values": _digest([list(point.columns.items()) for point in points]),
        "settings": fixed(asdict(first.settings)),
        "simulator": None if recordings else fixed(asdict(first.scenario) | true_changes),
        "parameters": _digest([fixed(dict(first.changes)), [(describe(p.bare()), p.odometry) for p in base.values()]]),
        "sites": {n: _digest(repr(sorted(packed(r.site).items()))) for n, r in (recordings or {}).items() if r.site},
        "own methods": _digest([source_of(estimators.REGISTERED[name]) for name in own]),
    }


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def _rows(plan: _Plan, hardware: Hardware, numbers: Sequence[int]) -> Generator[Row, None, None]:
    def row(i: int, result: Callable[[], Result]) -> Row:
        try:
            found = result()
        except InputError as error:  # one wild value must not cost the rest of the sweep
            log.warning("Run %d failed, and has no figures: %s", numbers[i], error)
            return {"run": numbers[i]} | dict.fromkeys(METRICS)
        return {"run": numbers[i]} | metrics(found, plan.identity["window"])

    return run_all([plan.runs[number] for number in numbers], row, hardware)


def metrics(result: Result, window: float = WINDOW) -> Row:
    """The `METRICS` of one run, against the labels of its input."""
    assert result.recording
    scored = score(result, result.recording, window=window)
    of_map = {f"map_{name}": scored.map and getattr(scored.map, name) for name in ("median", "missed", "false")}
    pairs = result.encounters.select(a=pl.min_horizontal("user", "peer"), b=pl.max_horizontal("user", "peer"))
    return {name: getattr(scored, name) for name in _SCORES} | of_map | {"pairs_met": pairs.n_unique()}


def _tables(plan: _Plan, figures: dict[int, Row]) -> Sweep:
    keys = pl.DataFrame(plan.keys)
    runs = keys.hstack(pl.DataFrame({name: [figures[i][name] for i in plan.same_as] for name in METRICS}, METRICS))
    if failed := runs["median"].null_count():
        log.warning("%d of the %d runs failed or are missing, and the summary leaves them out", failed, runs.height)
    random = [name for name in keys["method"].unique() if estimators.get(name).random]
    return Sweep(runs, summarise(runs, keys.columns[3:], list(METRICS), random))
