"""How programs are compiled, and kept on disk so that a recording of a size seen before starts at once."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from threading import RLock
from typing import Any

import jax
import platformdirs

_TRACING = RLock()  # JAX fills in a cached function's custom derivative on first use, and fails if two threads do
_CPU_OPTIONS = {
    # A filter's tick is hundreds of small operations, for which the classic emitter halves compile and run time.
    "xla_cpu_use_fusion_emitters": False,
    # The first would remove optimisation barriers, so fusion would repeat work. The second splits even short sums.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
    # A library call pays for matrix products, but not for small sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


@cache
def compiler_options() -> dict[str, Any]:
    """Options that speed the estimators up, for `jax.jit`: those that this JAX and device know."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None, compiler_options={name: _CPU_OPTIONS[name]}).lower().compile()
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" and is_known(name)}


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` with `compiler_options`, which JAX allows on the outermost function only.

    They are looked up at the first call, as importing must not start a backend before `jax.distributed` has.
    """

    @wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        with _TRACING:
            return function(*args, **kwargs)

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
