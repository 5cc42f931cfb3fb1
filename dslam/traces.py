"""Traced programs on disk. JAX's cache spares a command the compiling, but not the seconds of tracing before it."""

import hashlib
import pickle
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

from dslam import _process


@cache
def _source() -> list[tuple[str, int, int]]:
    return [(str(p), p.stat().st_mtime_ns, p.stat().st_size) for p in sorted(Path(__file__).parent.rglob("*.py"))]


def _file(folder: str, function: Callable[..., Any], signature: Any) -> Path:
    name = function.__module__, function.__qualname__, getattr(getattr(function, "__self__", None), "name", "")
    machine = jax.__version__, jax.default_backend(), jax.enable_x64.value, jax.config.values["jax_default_prng_impl"]
    return Path(folder, f"trace-{hashlib.sha256(repr((name, signature, machine, _source())).encode()).hexdigest()}")


def replayed(function: Callable[..., Any], args: Sequence[Any], static: Sequence[int]) -> Any:
    """`function(*args)` under `jit`, from an earlier trace if there is one. It must close over no data."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or not _process.is_command:
        return function(*args)
    fixed = {i: args[i] for i in static}
    leaves, structure = jax.tree.flatten([None if i in fixed else arg for i, arg in enumerate(args)])
    file = _file(folder, function, (fixed, structure, list(map(jax.typeof, leaves))))
    try:
        content, outputs = pickle.loads(file.read_bytes())
        program = jax.export.deserialize(content)
    except (OSError, EOFError, pickle.UnpicklingError):
        found = []

        def flat(*leaves: Any) -> list[Any]:
            given = jax.tree.unflatten(structure, leaves)
            values, shape = jax.tree.flatten(function(*(fixed.get(i, arg) for i, arg in enumerate(given))))
            found.append(shape)
            return values

        content, outputs = jax.export.export(jax.jit(flat))(*leaves).serialize(), found[0]
        program = jax.export.deserialize(content)  # as later runs have it, or they would compile it anew
        with suppress(OSError), tempfile.NamedTemporaryFile(dir=folder, delete=False) as draft:
            pickle.dump((content, outputs), draft)
            draft.close()
            Path(draft.name).replace(file)
    return jax.tree.unflatten(outputs, program.call(*leaves))
