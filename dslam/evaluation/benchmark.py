"""`dslam bench`: what runs and gradients cost on the device at hand, and whether it agrees with the CPU."""

import logging
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from dslam import estimators
from dslam.compilation import jit
from dslam.errors import InputError, is_out_of_memory
from dslam.estimators.filter import Filter
from dslam.evaluation.padding import cover, pad_events, shape_of
from dslam.evaluation.programs import Hardware, Inputs, Program, cores, find_hardware, run_each
from dslam.evaluation.scoring import score
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.settings import Settings
from dslam.simulation.scenes import simulate
from dslam.tracking.job import Job
from dslam.tracking.provenance import environment

log = logging.getLogger(__name__)

Row = dict[str, Any]
COLUMNS = ("method", "task", "runs", "prepare_s", "compile_s", "run_s", "score_s", "runs_per_s", "peak_gb", "apart_m")
_SCENES = 4  # that a batch's runs share, each run with parameters and a seed of its own
_CHECKED = 4  # runs
_APART = {False: 0.02, True: 0.5}  # metres, in the median, by whether rounding can tip a method's random draws


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - began


def _peak(device: Any) -> float:
    """Gigabytes so far: of an accelerator, or else of this process."""
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (device.memory_stats() or {}).get("peak_bytes_in_use", own) / 1e9


class _Bench:
    """One method on a few scenes."""

    def __init__(self, method: Filter, scenario: dict[str, Any], hardware: Hardware) -> None:
        self.method, self.hardware = method, hardware
        self.job = Job(method, Params.load("testbed"), 0, Settings())
        self.static = method.static(self.job.settings)
        began = time.perf_counter()
        self.recordings: list[Recording] = [simulate(seed, **scenario) for seed in range(_SCENES)]
        self.scenes = [self.job.scene(recording.without_labels()) for recording in self.recordings]
        events = [method.prepare(scene, self.job.settings) for scene in self.scenes]
        shape = reduce(cover, map(shape_of, events))
        self.events = [pad_events(each, shape) for each in events]
        self.preparing = (time.perf_counter() - began) / _SCENES

    def _inputs(self, count: int) -> list[Inputs]:
        base = jax.device_get(self.job.bare)
        p0 = base.anchors.p0 * 2 ** np.sin(np.arange(count, dtype="f4"))
        varied = (jax.device_get(base.replace({"anchors.p0": each})) for each in p0)
        return [Inputs(params, self.events[i % _SCENES], np.array(i, np.uint32)) for i, params in enumerate(varied)]

    def batch(self, count: int) -> Row:
        inputs, stacking = _timed(partial(self._inputs, count))
        program, compiling = _timed(partial(Program, self.method.run, self.static, inputs[0], count, self.hardware))
        run_each(program, inputs[: min(program.at_once, count if self.hardware.stacks else 1)])  # loads its code
        estimates, running = _timed(partial(run_each, program, inputs))
        checked = np.unique(np.linspace(0, count - 1, _CHECKED).astype(int)).tolist()  # from every part of the batch
        apart = [self._apart(i, inputs[i], estimates[i]) for i in checked]
        scored = [self._scoring(i, estimate) for i, estimate in enumerate(estimates[:_CHECKED])]
        row = {"task": "run" if count == 1 else "batch", "runs": count, "compile_s": compiling, "run_s": running}
        row |= {"prepare_s": self.preparing * min(count, _SCENES) + stacking, "score_s": count * min(scored)}
        return row | {"apart_m": float(np.max(apart))}

    def _apart(self, number: int, inputs: Inputs, estimate: Any) -> float:
        """The median distance from a plain run on the CPU."""
        hardware = find_hardware(jax.local_devices(backend="cpu")[:1])
        (own,) = run_each(Program(self.method.run, self.static, inputs, 1, hardware), [inputs])
        rows = len(self.scenes[number % _SCENES].walks.t)
        return float(np.median(np.linalg.norm(estimate.position - own.position, axis=1)[:rows]))

    def _scoring(self, number: int, estimate: Any) -> float:
        recording, scene = self.recordings[number], self.scenes[number]
        given = recording.without_labels(), recording, scene, estimate
        return _timed(lambda: score(self.job.result(*given), recording))[1]

    def gradient(self, objective: Callable[..., Any]) -> Row:
        problem, preparing = _timed(partial(objective, self.recordings[0], self.method.name, self.job.params))
        call = partial(jit(jax.value_and_grad(problem)), problem.initial, jax.random.key(0))
        first, ((_, gradient), running) = _timed(call)[1], _timed(call)
        if not all(np.isfinite(each).all() for each in gradient.values()):
            raise InputError(f"the gradient of {self.method.name} is not finite on this device")
        row = {"task": "gradient", "runs": 1, "prepare_s": self.preparing + preparing}
        return row | {"compile_s": max(first - running, 0), "run_s": running}


def bench(
    methods: Sequence[str], batches: Sequence[int], seconds: float, scenario: dict[str, Any], objective: Any
) -> Iterator[Row]:
    """A row of `COLUMNS` for each task, with `agrees`. A batch that would run for over `seconds` is left out."""
    hardware = find_hardware()
    about = environment(device := hardware.devices[0])
    about = {"device": about["device"], "devices": len(hardware.devices), "cores": cores(), **about["versions"]}
    for name in methods:
        if not isinstance(method := estimators.get(name), Filter):
            raise InputError(f"{name} is no filter, and only those run on a device")
        own, rate = _Bench(method, scenario, hardware), np.inf
        tasks = [partial(own.batch, count) for count in sorted({*batches})]
        for task in tasks + [partial(own.gradient, objective)] * bool(objective):
            if task in tasks and task.args[0] / rate > seconds:
                log.info("%s: a batch of %d would take %.0f s, and is left out", name, *task.args, task.args[0] / rate)
                continue
            try:
                row: Row = dict.fromkeys(COLUMNS) | {"method": name} | task()
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                log.warning("%s: a task did not fit in the device's memory, and is left out", name)
                continue
            row["runs_per_s"] = row["runs"] / row["run_s"]
            if row["runs"] > 1 or not hardware.vectorise:  # one run leaves an accelerator idle, and foretells nothing
                rate = row["runs_per_s"]
            agrees = None if row["apart_m"] is None else row["apart_m"] < _APART[method.random]
            yield row | {"peak_gb": _peak(device), "agrees": agrees} | about
