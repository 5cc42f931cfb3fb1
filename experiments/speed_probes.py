"""The measurements of `experiments.benchmark_speed`. Each is called in a fresh process, and gives plain numbers."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import dslam
from dslam import estimators
from dslam.compilation import jit, use_disk_cache
from dslam.estimators import joint
from dslam.estimators.joint.gaussian import Index, product
from dslam.evaluation.batch import Run, run_all
from dslam.evaluation.programs import Program, find_hardware, run_each
from dslam.events.scene import EVERYTHING, build_scene
from dslam.model.params import Params
from dslam.recording import Recording
from dslam.settings import Settings
from dslam.tracking.job import Job

Source = Path | dict[str, Any]
"""A recording's folder, or arguments of `dslam.simulate`."""
Figures = dict[str, float]

_ENOUGH = 3.0  # seconds of warm calls
_MOST_REPEATS = 10


def _open(source: Source) -> Recording:
    use_disk_cache()
    return dslam.load(source) if isinstance(source, Path) else dslam.simulate(**source)


def _once(call: Callable[[], Any]) -> tuple[Any, float, float]:
    began, used = time.perf_counter(), time.process_time()
    return jax.block_until_ready(call()), time.perf_counter() - began, time.process_time() - used


def _timed(call: Callable[[], Any]) -> tuple[Any, Figures]:
    """The first call, and the median of the warm ones. What the first takes beyond those is tracing and compiling."""
    result, first, _ = _once(call)
    times = [_once(call)[1:]]
    while len(times) < _MOST_REPEATS and sum(wall for wall, _ in times) < _ENOUGH:
        times.append(_once(call)[1:])
    warm, cpu = np.median(times, 0).tolist()
    return result, {"compile": max(first - warm, 0.0), "warm": warm, "cpu": cpu}


def track(source: Source, method: str, options: dict[str, Any]) -> Figures:
    """A whole call on a loaded recording. `method` is dslam's, or `numpy`, `isam2` or `levenberg-marquardt`."""
    recording, params = _open(source), Params.load("testbed")
    call: Callable[[], Any] = partial(
        dslam.track, recording, None if recording.accelerometer.height else params, method, **options
    )
    if method == "numpy":
        from experiments import numpy_filter

        call = partial(numpy_filter.track, recording, params)
    elif method in ("isam2", "levenberg-marquardt"):
        from experiments import gtsam_peer

        scene = build_scene(recording, Settings(encounters="none"), EVERYTHING)
        anchors = gtsam_peer.true_associations(recording, scene)
        call = partial(gtsam_peer.track, recording, params, anchors, online=method == "isam2")
    result, figures = _timed(call)
    return figures | {"error": dslam.score(result, recording).median, "estimates": result.tracks.height}


def _different_runs(sources: list[Source], count: int) -> tuple[list[Recording], list[Params], range]:
    """No two are alike, also for a method that draws no random numbers."""
    scenes, base = [_open(source) for source in sources], Params.load("testbed")
    params = [base.replace({"anchors.p0": base.anchors.p0 * factor}) for factor in np.geomspace(0.5, 2, count)]
    return [scenes[i % len(scenes)] for i in range(count)], params, range(count)


def batch(sources: list[Source], method: str, count: int, sample: int) -> Figures:
    """Seconds for each run, in a batch of `count` and one by one for the first `sample` of them."""
    scenes, params, seeds = _different_runs(sources, count)

    def together(runs: int) -> list[Any]:
        return dslam.track_batch(scenes[:runs], params[:runs], method, seeds[:runs])

    def one_by_one(runs: int) -> list[Any]:
        return [dslam.track(scenes[i], params[i], method, seeds[i]) for i in range(runs)]

    first = _once(partial(together, len(sources)))[1]
    one_by_one(len(sources))
    alone, alone_wall, alone_cpu = _once(partial(one_by_one, sample))
    batched, wall, cpu = _once(partial(together, count))
    apart = [
        np.abs((a.tracks["x", "y"] - b.tracks["x", "y"]).to_numpy()).max() for a, b in zip(alone, batched, strict=False)
    ]
    figures = {"warm": wall / count, "cpu": cpu / count, "alone": alone_wall / sample, "alone_cpu": alone_cpu / sample}
    return figures | {"compile": first - len(sources) * wall / count, "apart": float(np.median(apart))}


def sweep(method: str, count: int) -> Figures:
    """A warm sweep of so many simulated scenes, and the same calls of its programs with nothing around them."""
    scene: dict[str, Any] = {"users": 6, "area": 400, "walk_length": 100, "anchors": 6, "aps": 0, "join_window": 5}
    call = partial(dslam.sweep, seeds=count, method=method, **scene)
    with patch.object(Program, "start", autospec=True, side_effect=Program.start) as start:
        call()
    alone = _once(lambda: [run_each(*each.args) for each in start.call_args_list])
    return {"whole": _once(call)[1], "compiled": alone[1]}


def vectorised(source: Source, method: str, count: int) -> dict[str, Figures]:
    """A batch as a CPU takes it, and as an accelerator does."""
    different = zip(*_different_runs([source], count), strict=True)
    runs = [Run(Job(estimators.get(method), params, seed, Settings()), scene) for scene, params, seed in different]

    def all_runs(vectorise: bool) -> list[Any]:
        return list(run_all(runs, lambda _, result: result(), find_hardware()._replace(vectorise=vectorise)))

    return {name: _timed(partial(all_runs, name == "vmap"))[1] for name in ("threads", "vmap")}


def gradient(source: Source, method: str) -> dict[str, Figures]:
    """`dslam.objective` alone, and with its gradient by all parameters."""
    problem = dslam.objective(_open(source), method, "testbed")
    calls = {"forward": jit(problem), "gradient": jit(jax.value_and_grad(problem))}
    return {name: _timed(partial(call, problem.initial, jax.random.key(0)))[1] for name, call in calls.items()}


def tape(method: str, metres: float) -> Figures:
    """The bytes that a gradient works in, as the compiler counts them, for six users who each walk so far."""
    walks = dslam.simulate(0, users=6, area=400, walk_length=metres, anchors=6, aps=0, join_window=5)
    problem = dslam.objective(walks, method)
    program: Any = jax.jit(jax.grad(problem)).lower(problem.initial, jax.random.key(0)).compile()
    return {"bytes": program.memory_analysis().temp_size_in_bytes}


def kernel(source: Source, width: int) -> Figures:
    """`joint`'s downdate P - GᵀG at the scene's size, beside the machine's limits. Rates are per second."""
    sizes = joint.prepare(joint.scene(_open(source), Settings()), Settings()).capacity.sizes
    n = Index(sizes.users, sizes.anchors, sizes.clones).size
    turns, rng = int(np.clip(2e8 // n**2, 20, 1000)), np.random.default_rng(0)
    gains = jnp.asarray(rng.normal(0, 1e-3, (turns, width, n)), jnp.float32)
    downdates = jit(lambda cov, gains: jax.lax.scan(lambda p, g: (p - product(g.T, g), None), cov, gains)[0])
    seconds = _timed(partial(downdates, jnp.eye(n), gains))[1]["warm"] / turns

    # The limits: the better of two libraries on a large product, and a plain pass over a matrix of the same size.
    square, cov = rng.random((1536, 1536), np.float32), np.ones((n, n), np.float32)
    products = partial(np.matmul, square, square), partial(jit(product), *[jnp.asarray(square)] * 2)
    gemm = 2 * len(square) ** 3 / min(_timed(call)[1]["warm"] for call in products)
    one_pass = _timed(lambda: [np.negative(cov, out=cov) for _ in range(turns)])[1]["warm"] / turns
    rates = {"flops": 2 * width * n**2 / seconds, "bytes": 2 * cov.nbytes / seconds}
    return rates | {"n": n, "seconds": seconds, "most_flops": gemm, "most_bytes": 2 * cov.nbytes / one_pass}
