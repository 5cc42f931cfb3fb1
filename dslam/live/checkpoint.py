"""A tracker in a file: a NumPy `.npz` archive of named arrays, whose `header` holds JSON with the format's version."""

import math
import zipfile
import zlib
from collections import Counter
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dslam import estimators
from dslam._version import __version__
from dslam.errors import InputError
from dslam.files.atomic import atomic_file
from dslam.files.params import describe, from_description
from dslam.files.text import format_version
from dslam.live.buffer import Buffer, buffer_of, tables_of
from dslam.live.engine import Engine
from dslam.live.intake import Intake
from dslam.live.migrations import VERSION, migrate, upgrade_engine
from dslam.live.pipeline import Pipeline, Savepoint
from dslam.live.stepper import Setup
from dslam.live.trees import Arrays, array_text, flatten, rebuild, text_array
from dslam.schema import TABLES
from dslam.settings import Settings
from dslam.sites.site import Site
from dslam.sites.storage import packed, unpacked
from dslam.tracking.tables import joined

FORMAT = "dslam-checkpoint"
_SLACK = 1 << 30  # bytes that somebody may have saved by compressing a checkpoint
_INTAKE = ("late", "clock", "closed", "origin", "from_phones", "parameters", "skipped", "skipped_before")
_DAMAGE: tuple = (KeyError, IndexError, TypeError, ValueError, AttributeError, EOFError, RuntimeError, MemoryError)
_DAMAGE += (zipfile.BadZipFile, zlib.error, SyntaxError)


def save(pipeline: Pipeline, path: str | PathLike[str], *, overwrite: bool) -> None:
    if Path(path).is_dir():
        raise InputError("is a folder, and a checkpoint is a file", path)
    if Path(path).is_file() and Path(path).stat().st_size and not (overwrite or _is_checkpoint(path)):
        raise InputError("exists and is no checkpoint: choose another name, or pass overwrite=True", path)
    pipeline.land()
    intake, savepoint = pipeline.intake, pipeline.savepoint
    header = {"format": FORMAT, "format_version": VERSION, "dslam_version": __version__}
    header |= {"asked": _describe(pipeline.asked), "setup": pipeline.setup and _describe(pipeline.setup)}
    header |= {"history": pipeline.keeps_history, "intake": {name: getattr(intake, name) for name in _INTAKE}}
    header["regions"] = pipeline.regions.middles
    arrays = flatten(intake.anchors, "anchors") | _buffer(intake.fresh, "fresh") | _buffer(intake.ready, "ready")
    arrays |= _engine(pipeline.engine, "engine") | flatten(pipeline.budget, "budget")
    if site := pipeline.asked.site:
        arrays |= {f"site.{name}": np.frombuffer(content, np.uint8) for name, content in packed(site).items()}
    cut = savepoint.chapters if savepoint else len(pipeline.history)
    arrays |= flatten((joined(pipeline.history[:cut]), joined(pipeline.history[cut:])), "history")
    if savepoint:
        header["doubt"] = savepoint.since
        arrays |= _engine(savepoint.engine, "doubt.engine") | _buffer(savepoint.rows, "doubt.rows")
    if intake.sensors:
        arrays |= {f"sensors.{name}": array for name, array in intake.sensors.state().items()}
    with atomic_file(path) as staged, staged.open("wb") as file:
        np.savez(file, allow_pickle=False, header=text_array(header), **arrays)


def load(path: str | PathLike[str]) -> Pipeline:
    """The pipeline that was saved, by this version or an earlier one."""
    try:
        with _open(path) as archive:
            header = _header(archive)
            version = format_version(header, VERSION)
            return _pipeline(header, migrate(dict(archive), version), version)
    except InputError as error:
        raise InputError(error.cause, path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", path) from None
    except _DAMAGE as error:
        raise InputError(f"is damaged, or no checkpoint of a tracker ({error})", path) from None


def _open(path: str | PathLike[str]) -> Any:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _SLACK + Path(path).stat().st_size:
            raise ValueError("it unpacks to far more than its size")
    return np.load(path, allow_pickle=False)


def _header(archive: Any) -> dict[str, Any]:
    if (header := array_text(archive["header"]))["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    return header


def _is_checkpoint(path: str | PathLike[str]) -> bool:
    try:
        with _open(path) as archive:
            return bool(_header(archive))
    except (OSError, *_DAMAGE):
        return False


def _describe(setup: Setup) -> dict[str, Any]:
    plain = {name: getattr(setup, name) for name in ("seed", "users", "idle", "public")}
    params = setup.params and describe(setup.params)
    return plain | {"method": setup.method.name, "params": params, "settings": asdict(setup.settings)}


def _setup(saved: dict[str, Any], site: Site | None) -> Setup:
    method: Any = estimators.get(saved["method"])
    method.check_live(settings := Settings(**saved["settings"]))
    params = saved["params"] and from_description(saved["params"])
    public = saved.get("public", False)
    return Setup(method, params, saved["seed"], settings, saved["users"], saved["idle"], site, public)


def _buffer(buffer: Buffer, name: str) -> Arrays:
    return {key: a for table, rows in tables_of(buffer).items() for key, a in flatten(rows, f"{name}.{table}").items()}


def _read_buffer(name: str, arrays: Arrays) -> Buffer:
    tables = {}
    for table, schema in TABLES.items():
        if columns := [column for column in schema.dtypes if f"{name}.{table}.{column}" in arrays]:
            tables[table] = rebuild(schema.holding(columns).empty(), f"{name}.{table}", arrays)
    return buffer_of(tables)


def _engine(engine: Engine | None, name: str) -> Arrays:
    if engine is None:
        return {}
    last: Any = np.array(list(engine.last_readings.values()), complex).reshape(-1, 2)
    pairs = {f"{name}.pairs": text_array(list(engine.last_readings))}
    return flatten(replace(engine, last_readings=last), name) | pairs


def _read_engine(setup: Setup, name: str, arrays: Arrays, version: int) -> Engine | None:
    if f"{name}.framed" not in arrays:
        return None
    like = Engine.start(replace(setup, users=0), 0j, TABLES["anchors"].empty())
    arrays = upgrade_engine(arrays, name, like, setup, version) if version < VERSION else arrays
    last: Any = np.zeros((0, 2), complex)
    engine = rebuild(replace(like, last_readings=last), name, arrays)
    pairs = zip(array_text(arrays[f"{name}.pairs"]), engine.last_readings.tolist(), strict=True)
    engine.last_readings = {tuple(pair): tuple(last) for pair, last in pairs}
    if len({len(a) for a in (engine.walks.names, engine.walks.t, engine.slot, engine.heard, *engine.beliefs)}) != 1:
        raise ValueError("its tables of users differ in length")
    return engine


def _pipeline(header: dict[str, Any], arrays: Arrays, version: int) -> Pipeline:
    saved = header["intake"]
    saved |= {name: Counter(saved[name]) for name in ("skipped", "skipped_before")}
    intake = Intake(**saved | {"origin": saved["origin"] and tuple(saved["origin"])})
    if math.isnan(intake.late + min(intake.clock, 0) + min(intake.closed, 0)):
        raise ValueError("its clock is not a number")
    intake.fresh = _read_buffer("fresh", arrays)
    intake.ready = _read_buffer("ready", arrays)
    intake.anchors = rebuild(intake.anchors, "anchors", arrays)
    if sensors := {name.removeprefix("sensors."): a for name, a in arrays.items() if name.startswith("sensors.")}:
        from dslam.sensing import SensorStream

        intake.sensors = SensorStream.restore(sensors)
    files = {name.removeprefix("site."): a.tobytes() for name, a in arrays.items() if name.startswith("site.")}
    site = unpacked(files) if files else None
    pipeline = Pipeline(_setup(header["asked"], site), header["history"], intake)
    pipeline.history = list(rebuild((joined([]), joined([])), "history", arrays))
    pipeline.regions.middles = header.get("regions", [])
    pipeline.budget = rebuild(pipeline.budget, "budget", arrays)
    if header["setup"]:
        pipeline.setup = setup = _setup(header["setup"], site)
        pipeline.engine = _read_engine(setup, "engine", arrays, version)
        if "doubt" in header:
            engine = _read_engine(setup, "doubt.engine", arrays, version)
            pipeline.savepoint = Savepoint(header["doubt"], engine, 1, _read_buffer("doubt.rows", arrays))
    return pipeline
