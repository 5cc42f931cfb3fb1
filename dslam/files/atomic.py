"""Writing files and folders whole or not at all, without harming what was there.

A folder that dslam writes has a marker: a JSON file whose `files` lists what was written. Overwriting removes those
files and replaces any of the same name as a new one. It leaves all else, and harms no other kind of output.

An output is made in a hidden staging folder, whose lock tells a live writer from a killed one. One rename commits it:
before that the old output is untouched, and after it whoever next opens the folder moves in what is still missing.
"""

import json
import os
import shutil
import signal
import sqlite3
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from dslam.errors import InputError

PathLike = str | os.PathLike[str]

RESULT_MARKER = "run.json"
RECORDING_MARKER = "recording.json"
SITE_MARKER = "site.json"
OTHER_MARKER = "dslam.json"
MARKERS = (RESULT_MARKER, RECORDING_MARKER, SITE_MARKER, OTHER_MARKER)
_STAGING = ".dslam-unfinished-"
_COMMITTED = "committed"
_LONGEST_MOVE_SECONDS = 10.0  # for which a reader waits for a live writer


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which takes the place of `path` if the block succeeds."""
    target = Path(path).resolve()
    with writing_to(path), _staging(target.parent, target.name) as staging:
        staged = staging / f"draft{target.suffix}"
        yield staged
        _flush(staged)
        staged.replace(target)


def write_file(path: PathLike, content: str | bytes) -> None:
    with atomic_file(path) as staged:
        staged.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def atomic_folder(folder: PathLike, *, overwrite: bool = False, marker: str = OTHER_MARKER) -> Iterator[Path]:
    """Yield an empty temporary folder, whose files appear in `folder` if the block succeeds.

    The block may write a JSON object to `marker`; the list of files is added to it.
    """
    check_output(folder, overwrite=overwrite, marker=marker)
    target = Path(folder).resolve()
    # An existing folder stays in place: it may be a mount point, or someone's working directory.
    with writing_to(folder), _staging(target) if target.exists() else _staging(target.parent, target.name) as staging:
        staged = staging / "draft"
        staged.mkdir()
        yield staged
        names = _seal(staged, marker)
        if not target.exists():
            staged.rename(target)
            return
        check_output(folder, overwrite=overwrite, marker=marker)
        if staging.parent != target:  # the folder was made meanwhile, and `recover` looks only inside it
            with atomic_folder(folder, overwrite=overwrite, marker=marker) as inside:
                shutil.copytree(staged, inside, dirs_exist_ok=True)
            return
        for name in names:
            if (target / name).is_dir() or any((target / above).is_file() for above in Path(name).parents):
                raise InputError("is in the way of a file of the output: choose another folder", target / name)
        with _uninterrupted():
            staged.rename(staging / _COMMITTED)
            _move_in(staging / _COMMITTED, target)


def recover(folder: Path) -> None:
    """Complete the output of a writer that was killed after its commit. Call it before reading a folder."""
    for committed in list(folder.glob(f"{_STAGING}*/{_COMMITTED}")):
        with writing_to(folder), lock(committed.with_name("lock"), _LONGEST_MOVE_SECONDS):
            _move_in(committed, folder)
        shutil.rmtree(committed.parent, ignore_errors=True)


@contextmanager
def reading(folder: Path, marker: str) -> Iterator[None]:
    """Around the reading of an output. It refuses one that is cut off, or that is replaced during the block."""

    def written_at() -> int | None:
        with suppress(OSError):
            return (folder / marker).stat().st_mtime_ns
        return None

    recover(folder)
    before = written_at()
    if cut := cut_off_tables(folder, marker):
        raise InputError("is cut off, as its last line has no end: copy the folder again", cut[0])
    yield
    if any(folder.glob(f"{_STAGING}*/{_COMMITTED}/{marker}")) or written_at() != before:
        raise InputError("was replaced while it was being read: try again", folder)


def cut_off_tables(folder: Path, marker: str) -> list[Path]:
    """Those of the marker's tables that lack the line end with which dslam ends each, as after a broken copy."""
    cut = []
    for name in sorted(written_files(folder, marker) or ()):
        with suppress(OSError), (folder / name).open("rb") as file:  # whoever needs the file will name the cause
            file.seek(max(file.seek(0, os.SEEK_END) - 4, 0))  # enough for a line end in any encoding
            if name.endswith(".csv") and not file.read().rstrip(b"\0").endswith((b"\n", b"\r")):
                cut.append(folder / name)
    return cut


@contextmanager
def lock(path: Path, patience: float = 0) -> Iterator[bool]:
    """Yield whether the lock was got. It ends with its process; SQLite has such a lock for every system."""
    with ExitStack() as stack:
        try:
            db = stack.enter_context(closing(sqlite3.connect(path, timeout=patience)))
            db.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            held = True
        except sqlite3.Error:
            held = False
        yield held


def check_output(
    folder: PathLike, *, overwrite: bool = False, marker: str = OTHER_MARKER, inputs: Iterable[PathLike] = ()
) -> None:
    """Raise now what `atomic_folder` would raise after the work, and refuse a folder that holds one of `inputs`."""
    with writing_to(folder):
        target = Path(folder).resolve()
        nearest = next(path for path in (target, *target.parents) if path.exists())
        if not nearest.is_dir():
            raise InputError("is a file, and the output needs a folder", nearest)
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError("no permission to write here", nearest)
        if nearest != target:
            return
        if any(Path(path).resolve().is_relative_to(target) for path in inputs):
            raise InputError("the output folder holds the input: choose another folder", folder)
        recover(target)
        present = sorted(path.name for path in target.iterdir() if not path.name.startswith("."))
        if written_files(target, marker) is None and (others := _of_another_kind(present, marker)):
            cause = f"holds {others[0]}, which is not from an earlier output of this kind"
            raise InputError(f"{cause}, so not even --overwrite writes here: choose another folder", folder)
        if present and not overwrite:
            raise InputError("exists and is not empty: choose another folder, or pass --overwrite", folder)


def _of_another_kind(names: list[str], marker: str) -> list[str]:
    """The tables of a recording, which may be the only copy, and the markers of other outputs."""
    from dslam.schema import TABLES  # it brings polars, which a command that only writes does not need

    precious = {f"{table}.csv" for table in TABLES} | set(MARKERS) - {marker}
    if marker == RESULT_MARKER and "tracks.csv" in names:
        precious.remove("anchors.csv")
    return [name for name in names if name.lower() in precious]


def read_marker(folder: PathLike, marker: str = OTHER_MARKER) -> dict[str, Any]:
    """The marker's content. One that is missing or damaged has none."""
    recover(Path(folder))
    return _content(Path(folder, marker))


def _content(marker: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, RecursionError):
        if isinstance(content := json.loads(marker.read_bytes()), dict):
            return content
    return {}


def written_files(folder: Path, marker: str) -> set[str] | None:
    """The files that the marker in `folder` lists, or None where dslam wrote no such marker."""
    try:
        content = _content(folder / marker)
        names = {name for name in content["files"] if (folder / name).resolve().is_relative_to(folder.resolve())}
        return names if content["written_by"] == "dslam" else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def json_text(content: Any) -> str:
    """Readable JSON. Arrays become lists."""
    return json.dumps(content, indent=2, ensure_ascii=False, default=_plain) + "\n"


def _plain(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()


def _seal(staged: Path, marker: str) -> list[str]:
    """Complete the marker, get everything on to the disk, and name the other files."""
    files = (path for path in staged.rglob("*") if path.is_file() and path != staged / marker)
    names = sorted(path.relative_to(staged).as_posix() for path in files)
    content = json.loads((staged / marker).read_bytes()) if (staged / marker).exists() else {"format_version": 1}
    (staged / marker).write_bytes(json_text(content | {"written_by": "dslam", "files": names}).encode())
    for name in (*names, marker):
        _flush(staged / name)
    return names


@contextmanager
def _staging(place: Path, output: str = "") -> Iterator[Path]:
    """A hidden folder in `place`. What killed writers left there goes first: for this `output`, or else for any."""
    prefix = f"{_STAGING}{output[:40]}~" if output else _STAGING
    place.mkdir(parents=True, exist_ok=True)
    for left in place.glob(f"{_STAGING}*"):
        if left.name.startswith(prefix) and not left.is_symlink():
            with lock(left / "lock") as abandoned:
                pass
            if abandoned:
                _discard(left)
    staging = place / f"{prefix}{uuid.uuid4().hex}"
    try:
        staging.mkdir()
        with lock(staging / "lock"):
            yield staging
    finally:
        _discard(staging)


def _discard(staging: Path) -> None:
    """Unless it holds files of a committed output, which may be the only copy."""
    if not any((staging / _COMMITTED / marker).exists() for marker in MARKERS):
        shutil.rmtree(staging, ignore_errors=True)


def _move_in(committed: Path, target: Path) -> None:
    """It may be stopped anywhere and run again. The old marker goes before any new file comes, and the new one last.

    So the folder never holds files of two outputs, even for a program that knows nothing of this.
    """
    for marker in MARKERS:
        if (new := written_files(committed, marker)) is None:
            continue
        for name in written_files(target, marker) or ():
            (target / name).unlink(missing_ok=True)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):  # not empty
                    (target / parent).rmdir()
        (target / marker).unlink(missing_ok=True)
        for name in (*sorted(new), marker):
            if (committed / name).exists():
                (target / name).parent.mkdir(parents=True, exist_ok=True)
                (committed / name).replace(target / name)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits for the end of the block."""
    pressed: list[int] = []
    with ExitStack() as stack:
        with suppress(ValueError):  # not the main thread, which alone gets signals
            handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
            stack.callback(signal.signal, signal.SIGINT, handler or signal.SIG_DFL)
        yield
    if pressed:
        signal.raise_signal(signal.SIGINT)


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    """Report a failure of the system as an `InputError` that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", path) from error
