"""A method compiled for one shape of events, and the fastest way to run it many times on the devices at hand.

| Devices      | Runs go                                                                             |
|--------------|-------------------------------------------------------------------------------------|
| One CPU      | to threads, one run each                                                            |
| Several CPUs | in stacks that are sharded over the devices, each of which loops over its part      |
| Accelerators | likewise, and each device takes its part at once by `vmap`                          |

A CPU gets no `vmap`, as the filters skip most of their work by `lax.cond`, which under `vmap` runs both branches.
"""

import logging
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from numbers import Real
from operator import call
from threading import Semaphore
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from dslam.compilation import compiler_options, tracing
from dslam.errors import InputError, is_out_of_memory
from dslam.estimators.estimate import Estimate
from dslam.model.params import Params
from dslam.settings import Settings

log = logging.getLogger(__name__)

Device = Any
_CPU_MEMORY = 2e9
_MOST_LOOPED, _MOST_VECTORISED = 8, 1024  # runs that one device gets in one call


class Inputs(NamedTuple):
    """All that is traced. A stack has one more axis in front."""

    params: Params
    events: Any
    seed: np.ndarray


class Hardware(NamedTuple):
    devices: tuple[Device, ...]
    memory: float  # bytes for each device
    vectorise: bool

    @property
    def stacks(self) -> bool:
        return self.vectorise or len(self.devices) > 1


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_hardware(devices: Sequence[Device] | None = None, memory: float | None = None) -> Hardware:
    """These devices, or all of this process, with `memory` gigabytes between them."""
    local = jax.local_devices()
    chosen = local if devices is None else devices
    if not (
        isinstance(chosen, Sequence)
        and all(isinstance(device, jax.Device) and device.process_index == jax.process_index() for device in chosen)
        and len({device.platform for device in chosen}) == 1
        and len(set(chosen)) == len(chosen)
    ):
        raise InputError(f"devices must be a list of this process's devices, such as {local}, not {devices!r}")
    if memory is not None and not (isinstance(memory, Real) and 0 < memory < math.inf):
        raise InputError(f"memory must be a number of gigabytes above 0, not {memory!r}")
    accelerated = chosen[0].platform != "cpu"
    if memory is None and accelerated:
        return Hardware(tuple(chosen), (chosen[0].memory_stats() or {}).get("bytes_limit", _CPU_MEMORY), True)
    return Hardware(tuple(chosen), (_CPU_MEMORY if memory is None else memory * 1e9) / len(chosen), accelerated)


def one_run(run: Callable[..., Estimate], settings: Settings, inputs: Inputs) -> Estimate:
    """A method's `run`, with a key made from the seed."""
    with tracing():
        return run(inputs.params, inputs.events, jax.random.key(inputs.seed), settings)


def sharded(one: Callable[[Inputs], Estimate], mesh: Any, *, vectorise: bool) -> Callable[[Inputs], Estimate]:
    """`one` over a stack. Runs are independent, so the devices never wait for each other."""
    part = jax.vmap(one) if vectorise else partial(jax.lax.map, one)
    by_run = PartitionSpec(mesh.axis_names)
    return jax.shard_map(part, mesh=mesh, in_specs=by_run, out_specs=by_run, check_vma=False)


@lru_cache(maxsize=32)
def _compile(
    run: Callable, settings: Settings, structure: Any, leaves: tuple, devices: tuple, vectorise: bool, lanes: int | None
) -> jax.stages.Compiled:
    """For a stack of `lanes` runs on each device, or for one plain run."""
    function: Callable = partial(one_run, run, settings)
    place: Any = SingleDeviceSharding(devices[0])
    if lanes is not None:
        mesh = Mesh(np.array(devices), "runs")
        function = sharded(function, mesh, vectorise=vectorise)
        place = NamedSharding(mesh, PartitionSpec("runs"))
    front = () if lanes is None else (lanes * len(devices),)
    inputs = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(front + shape, dtype) for shape, dtype in leaves])
    options = compiler_options(devices[0])
    return jax.jit(function, in_shardings=place, compiler_options=options).lower(inputs).compile()


def bytes_needed(compiled: jax.stages.Compiled) -> int:
    """On each device, as the compiler has planned it."""
    plan: Any = compiled.memory_analysis()
    return 1 if plan is None else plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


class Program:
    """Compiled for inputs like `example`. Runs in progress take half of the memory at most, if one alone fits that."""

    def __init__(self, run: Callable, settings: Settings, example: Inputs, count: int, hardware: Hardware) -> None:
        leaves, structure = jax.tree.flatten(example)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        compile_for = partial(_compile, run, settings, structure, types, hardware.devices, hardware.vectorise)
        room, devices = hardware.memory / 2, len(hardware.devices)
        if hardware.stacks:
            lanes = min(-(-count // devices), _MOST_VECTORISED if hardware.vectorise else _MOST_LOOPED)
            lanes = max(min(lanes, int(room // sum(leaf.nbytes for leaf in leaves))), 1)
            while (needed := bytes_needed(compile_for(lanes))) > room and lanes > 1:
                lanes = max(int(lanes * room / needed), 1)
            self._compiled, self.at_once = compile_for(lanes), lanes * devices
            self._compile_for, self._devices = compile_for, devices
            self._feeder = ThreadPoolExecutor(1)  # the devices work while the other threads prepare and score
        else:
            self._compiled = compile_for(None)
            needed = bytes_needed(self._compiled)
            self.at_once = max(int(room // needed), 1)
        if needed > hardware.memory:
            log.warning("One run needs %.2g GB, which is more than the memory allowed", needed / 1e9)
        self._stacks, self._turns = hardware.stacks, Semaphore(self.at_once)

    def start(self, runs: Sequence[Inputs]) -> Iterator[Callable[[], Estimate]]:
        """For each run, a call that gives its estimate in NumPy arrays, and that any thread may make."""
        if not self._stacks:
            yield from (partial(self._alone, inputs) for inputs in runs)
            return
        size = self.at_once
        for first in range(0, len(runs), size):
            part = list(runs[first : first + size])
            done = self._feeder.submit(self._together, part, jax.enable_x64.value)
            yield from (partial(_lane, done, i) for i in range(len(part)))

    def _together(self, runs: list[Inputs], double: bool) -> list[tuple[Estimate, int]]:
        """For each run, a stack of estimates and its lane there."""
        found: list[tuple[Estimate, int]] = []
        while part := runs[len(found) :][: self.at_once]:
            stack = jax.tree.map(lambda *leaves: np.stack(leaves), *part, *part[-1:] * (self.at_once - len(part)))
            with jax.enable_x64(double):  # a thread does not inherit it
                try:
                    estimates = jax.device_get(self._compiled(stack))
                    found += [(estimates, lane) for lane in range(len(part))]
                except jax.errors.JaxRuntimeError as error:  # others may hold memory that the plan counted on
                    if not (is_out_of_memory(error) and (lanes := self.at_once // self._devices // 2)):
                        raise
                    log.warning("The device ran out of memory, so each now takes %d run(s) at once", lanes)
                    self._compiled, self.at_once = self._compile_for(lanes), lanes * self._devices
        return found

    def _alone(self, inputs: Inputs) -> Estimate:
        with self._turns:
            return jax.device_get(self._compiled(inputs))


def _lane(done: Future[list[tuple[Estimate, int]]], i: int) -> Estimate:
    estimates, lane = done.result()[i]
    return jax.tree.map(lambda leaf: leaf[lane], estimates)


def run_each(program: Program, runs: Sequence[Inputs]) -> list[Estimate]:
    """With all cores at work, where it takes one run at a time."""
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(call, program.start(runs)))
