"""How programs are compiled, and kept on disk so that a recording of a size seen before starts at once."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from threading import RLock
from typing import Any

import jax
import numpy as np
import platformdirs

from dslam.traces import replayed

_TRACING = RLock()  # JAX fills in a cached function's custom derivative on first use, and fails if two threads do
_CPU_OPTIONS = {
    # A filter's tick is hundreds of small operations, for which the classic emitter halves compile and run time.
    "xla_cpu_use_fusion_emitters": False,
    # JAX 0.11 has only the new one. Level 3 runs no faster in either, and compiles a sixth longer.
    "xla_backend_optimization_level": 2,
    # The first would remove optimisation barriers, so fusion would repeat work. The second splits even short sums.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
    # A library call pays for matrix products, but not for small sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


@cache
def compiler_options(device: Any = None) -> dict[str, Any]:
    """For `jax.jit` on a CPU, if this JAX knows them and `XLA_FLAGS` does not.

    A GPU gets none. With `xla_gpu_deterministic_ops`, JAX 0.11 writes the rows that a batched scatter should
    drop into the next run of the batch.
    """
    wanted = _CPU_OPTIONS if (device.platform if device else jax.default_backend()) == "cpu" else {}

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None, compiler_options={name: wanted[name]}).lower().compile()
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in wanted.items() if name not in flags and is_known(name)}


@contextmanager
def tracing() -> Iterator[None]:
    """What every program is traced under."""
    with _TRACING, jax.default_matmul_precision("highest"):  # or a GPU may round products to TF32
        yield


def jit(function: Callable[..., Any], *, keep: bool = False, **options: Any) -> Callable[..., Any]:
    """`jax.jit` with `compiler_options`, which JAX allows on the outermost function only.

    They are looked up at the first call, as importing must not start a backend before `jax.distributed` has.
    A command may `keep` the trace on disk: see `traces.replayed`.
    """

    @wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        with tracing():
            static = np.ravel(options.get("static_argnums", ())).tolist()
            return replayed(function, args, static) if keep else function(*args, **kwargs)

    jitted = cache(lambda: jax.jit(traced, compiler_options=compiler_options(), **options))
    return lambda *args, **kwargs: jitted()(*args, **kwargs)


@cache
def use_disk_cache() -> None:
    """Point JAX at `DSLAM_CACHE`, or the user's cache folder. An empty `DSLAM_CACHE`, or JAX's own setting, wins."""
    folder = os.environ.get("DSLAM_CACHE", platformdirs.user_cache_dir("dslam"))
    if not folder or jax.config.values["jax_compilation_cache_dir"]:
        return
    with suppress(OSError):  # a read-only home: compile each time
        Path(folder).mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
