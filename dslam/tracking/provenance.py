"""What a result needs beside it to be made again: the versions, the device, and a hash of the input."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import jax
import polars as pl

from dslam._version import __version__
from dslam.recording import Recording


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "polars")}
    return {"dslam": __version__, "python": platform.python_version()} | libraries


def environment(device: Any = None) -> dict[str, Any]:
    """By default, of the device that JAX computes on."""
    device = device or jax.config.values["jax_default_device"] or jax.local_devices()[0]
    kind = getattr(device, "device_kind", device)
    name = f"cpu ({platform.machine()})" if kind == "cpu" else kind
    return {"versions": dict(_versions()), "device": name, "precision": 64 if jax.enable_x64.value else 32}


def fingerprint(recording: Recording) -> str:
    """The start of the SHA-256 of its tables, as they were read."""
    digest = hashlib.sha256(repr((recording.origin, recording.from_phones)).encode())
    for name, table in recording.tables().items():
        digest.update(name.encode())
        if name == "truth" and table["sigma"].is_null().all():  # stored sweeps were hashed without that column
            table = table.drop("sigma")
        for column in table:
            if column.dtype == pl.String:
                digest.update(column.fill_null("").str.join("\0").item().encode())
            else:
                digest.update(column.to_numpy().tobytes())
    return digest.hexdigest()[:16]
