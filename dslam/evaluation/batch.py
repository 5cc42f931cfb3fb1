"""`track_batch`: many runs, with each scene prepared once and all cores or devices at work."""

from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from dslam import estimators
from dslam.errors import InputError
from dslam.estimators.estimate import Estimate
from dslam.estimators.filter import Filter
from dslam.estimators.layout import Events
from dslam.evaluation.padding import Shape, common_shapes, pad_events, shape_of
from dslam.evaluation.programs import Device, Hardware, Inputs, Program, cores, find_hardware
from dslam.events.scene import Scene
from dslam.files.params import resolve_params
from dslam.model.params import Params
from dslam.progress import progress
from dslam.recording import Recording
from dslam.result import Result
from dslam.settings import Settings, with_options
from dslam.sites.site import GivenPlan, GivenSite, in_site, resolve_site
from dslam.sites.standing import walkers
from dslam.tracking.job import Job, check_seed, with_steps

T = TypeVar("T")
GivenParams = Params | str | PathLike[str] | None
Shapes = dict[tuple, list[Shape]]  # those compiled so far, for each function with its static settings

_SCENES_AT_ONCE = 32  # are prepared before the first of them runs; more would share shapes better, and start later


class Run(NamedTuple):
    """Runs with one and the same `source` share the work of preparing it."""

    job: Job
    source: Recording | Callable[[], Recording]  # with steps
    given: Recording | None = None  # as the caller gave it, where that is not the source


@dataclass
class _Prepared:
    recording: Recording
    scene: Scene
    events: Events
    runs: dict[int, Run]  # by number; all have one method and settings


def track_batch(
    recording: Recording | Sequence[Recording],
    params: GivenParams | Sequence[GivenParams] = None,
    method: str | Sequence[str] | None = None,
    seed: int | Iterable[int] = 0,
    *,
    site: GivenSite = None,
    plan: GivenPlan = None,
    settings: Settings | Sequence[Settings] | None = None,
    devices: Sequence[Device] | None = None,
    memory: float | None = None,
    **options: Any,
) -> list[Result]:
    """The results of `dslam.track` for many runs, in order. Filters run side by side, other methods in turn.

    Each of `recording`, `params`, `method`, `seed` and `settings` is one value for all runs, or a list with one for
    each. The work goes to `devices`, by default all of this process, in parts that fit in `memory` gigabytes.
    `site` and `plan` are one for all.
    """
    rows = _side_by_side(recording=recording, params=params, method=method, seed=seed, settings=settings)
    hardware = find_hardware(devices, memory)
    ground = resolve_site(site, plan)
    placed: dict[int, Recording] = {}
    resolved: dict[tuple[int, str], Params] = {}
    converted: dict[tuple[int, str], Recording] = {}
    runs = []
    for given, parameters, name, number, choices in rows:
        if not isinstance(given, Recording):
            raise InputError(f"track_batch takes Recordings, as dslam.load gives them, not {type(given).__name__}")
        shown = placed[id(given)] = placed.get(id(given)) or in_site(given, ground, None)
        if (key := (id(parameters), given.parameters)) not in resolved:
            resolved[key] = resolve_params(parameters, given)
        chosen = estimators.choose(name, shown.site)
        job = Job(chosen, resolved[key], check_seed(number), with_options(choices, options))
        if (sensed := (id(given), str(job.params.odometry))) not in converted:
            converted[sensed] = with_steps(shown.without_labels(), job.params)
        runs.append(Run(job, converted[sensed], shown))
    results = dict(progress(run_all(runs, lambda i, result: (i, result()), hardware), "Runs", len(runs)))
    return [results[i] for i in range(len(runs))]


def _side_by_side(**arguments: Any) -> list[tuple]:
    lists = {name: list(v) for name, v in arguments.items() if isinstance(v, Iterable) and not isinstance(v, str)}
    if len(lengths := {len(values) for values in lists.values()} or {1}) > 1:
        found = ", ".join(f"{name} has {len(values)}" for name, values in lists.items())
        raise InputError(f"the lists must have one entry for each run, but {found}")
    count = lengths.pop()
    return list(zip(*(lists.get(name, [value] * count) for name, value in arguments.items()), strict=True))


def run_all(
    runs: Sequence[Run],
    then: Callable[[int, Callable[..., Result]], T],
    hardware: Hardware,
    shapes: Shapes | None = None,
) -> Generator[T, None, None]:
    """Yield `then(number, result)` of each run, in no promised order. It is called in threads.

    `result()` gives the `Result`, or raises as `dslam.track` would. This thread prepares the next scenes meanwhile.
    Calls that are given the same `shapes` reuse each other's compilations where they can.
    """
    for number, run in enumerate(runs):
        if not _is_compiled(run):  # it need not bear threads
            recording = _recording(run)
            yield then(number, partial(run.job.result, recording.without_labels(), run.given or recording))
    double = jax.enable_x64.value

    def task(number: int, result: Callable[..., Result]) -> T:
        with jax.enable_x64(double):  # a thread does not inherit it
            return then(number, result)

    def finished(waiting: int) -> Iterator[T]:
        while pending and (pending[0].done() or len(pending) > waiting):
            yield pending.popleft().result()

    pool, pending = ThreadPoolExecutor(cores()), deque[Future[T]]()
    shapes, programs = {} if shapes is None else shapes, dict[tuple, Program]()
    try:
        for window in _windows(runs, hardware):
            for number, result in _started(_by_program(window, shapes), programs, hardware):
                pending.append(pool.submit(task, number, result))
                stacked = max(program.at_once for program in programs.values()) * hardware.stacks
                yield from finished(_SCENES_AT_ONCE + 2 * cores() + 2 * stacked)
            yield from finished(sum(len(prepared.runs) for prepared in window))  # earlier scenes leave the memory
        yield from finished(0)
    finally:
        pool.shutdown(cancel_futures=True)


def _is_compiled(run: Run) -> bool:
    return isinstance(run.job.method, Filter) and (callable(run.source) or run.source.steps.height > 0)


def _recording(run: Run) -> Recording:
    return run.source if isinstance(run.source, Recording) else run.source()


def _prepared(runs: Sequence[Run]) -> Iterator[_Prepared]:
    groups: dict[int, dict[tuple, dict[int, Run]]] = defaultdict(lambda: defaultdict(dict))
    for number, run in enumerate(runs):
        if _is_compiled(run):
            maps = jax.tree.leaves(run.job.params.radio_maps) if getattr(run.source, "site", None) else []
            groups[id(run.source)][run.job.method.name, run.job.settings, repr(jax.device_get(maps))][number] = run
    for by_settings in groups.values():
        recording = _recording(next(run for alike in by_settings.values() for run in alike.values()))
        for alike in by_settings.values():
            job: Any = next(iter(alike.values())).job
            scene = job.scene(walkers(recording).without_labels())
            yield _Prepared(recording, scene, job.method.prepare(scene, job.settings), alike)


def _windows(runs: Sequence[Run], hardware: Hardware) -> Iterator[list[_Prepared]]:
    """Prepared scenes, so many at a time that two such lots, padded, leave half of the memory to the runs."""
    most = _SCENES_AT_ONCE * len(hardware.devices) * (16 if hardware.vectorise else 1)
    room = hardware.memory * len(hardware.devices) / 8
    window, size, last = [], 0, None
    for prepared in _prepared(runs):
        window.append(prepared)
        size += sum(leaf.nbytes for leaf in jax.tree.leaves(prepared.events))
        if prepared.recording is not last:
            last = prepared.recording
            size += sum(int(table.estimated_size()) for table in last.tables().values())
        if len(window) >= most or size > room:
            yield window
            window, size = [], 0
    if window:
        yield window


def _started(
    grouped: dict[tuple, list[_Prepared]], programs: dict[tuple, Program], hardware: Hardware
) -> Iterator[tuple[int, Callable[..., Result]]]:
    for key, scenes in grouped.items():
        jobs = [(number, run, prepared) for prepared in scenes for number, run in prepared.runs.items()]
        inputs = [Inputs(run.job.bare, prepared.events, np.array(run.job.seed, np.uint32)) for _, run, prepared in jobs]
        if key not in programs:
            (function, static, _), _ = key
            programs[key] = Program(function, static, inputs[0], len(inputs), hardware)
        for (number, run, prepared), estimate in zip(jobs, programs[key].start(inputs), strict=True):
            yield number, partial(_result, run, prepared, estimate)


def _by_program(window: list[_Prepared], shapes: Shapes) -> dict[tuple, list[_Prepared]]:
    """The scenes, now padded, by the function with its static settings and types, and by shape."""
    kinds: dict[tuple, list[_Prepared]] = defaultdict(list)
    for prepared in window:
        job: Any = next(iter(prepared.runs.values())).job
        types = tuple(leaf.dtype.kind for leaf in jax.tree.leaves(prepared.events))
        types += (jax.tree.structure(prepared.events), shape_of(prepared.events.rasters))
        kinds[job.method.run, job.method.static(job.settings), types].append(prepared)
    grouped = defaultdict(list)
    for kind, scenes in kinds.items():
        chosen = common_shapes([shape_of(prepared.events) for prepared in scenes], shapes.setdefault(kind, []))
        for prepared in scenes:
            shape = chosen[shape_of(prepared.events)]
            prepared.events = pad_events(prepared.events, shape)
            grouped[kind, shape].append(prepared)
    return grouped


def _result(run: Run, prepared: _Prepared, estimate: Callable[[], Estimate]) -> Result:
    first = estimate()
    # Where the room in the map matters, which is rare, a run on its own finds out how much it needs.
    stands = not first.evicted and prepared.events.capacity.sizes.anchors <= run.job.settings.max_anchors
    scene = replace(prepared.scene, skipped=prepared.scene.skipped.copy())  # other runs share it
    return run.job.result(prepared.recording, run.given or prepared.recording, scene, first if stands else None)
