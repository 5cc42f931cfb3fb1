"""Keep compiled programs on disk, so that a recording of a size seen before starts at once."""

import os
from functools import cache
from pathlib import Path

import jax


@cache
def use_disk_cache() -> None:
    """Point JAX at `DSLAM_CACHE`, or the user's cache folder. An empty `DSLAM_CACHE`, or JAX's own setting, wins."""
    folder = os.environ.get("DSLAM_CACHE")
    if folder == "" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        path = Path(folder) if folder else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dslam"
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or a read-only one: compile each time
        return
    if os.access(path, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
