"""A server's folder: that only its owner reads it, that only one server uses it, and its tokens."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dslam.errors import InputError
from dslam.files.atomic import lock, write_file
from dslam.files.store import STORE

_LOCK = "server.lock"


@contextmanager
def locked(path: Path, patience: float = 0) -> Iterator[None]:
    with lock(path, patience) as held:
        if not held:
            raise InputError("is in use by another server", path.parent)
        yield


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if (names := {path.name for path in folder.iterdir()}) & {"checkpoints"} and not names & {STORE, _LOCK}:
            raise InputError("has a folder checkpoints that is not a server's: choose another", folder)
        (folder / _LOCK).touch()
    except OSError as error:
        raise InputError(f"cannot hold a server's data: {error.strerror}", folder) from error
    with locked(folder / _LOCK):
        yield


def variable(role: str) -> str:
    return f"DSLAM_{role.upper()}_TOKEN"


def token(folder: Path, role: str) -> str:
    """The token to push or to read: from the environment, or else the one in the folder, made if there is none."""
    if given := os.environ.get(variable(role), "").strip():
        return given
    if not ((path := folder / f"{role}.token").exists() and path.read_text().strip()):
        write_file(path, secrets.token_urlsafe(24) + "\n")
    return path.read_text().strip()
