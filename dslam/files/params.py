"""Parameter files: versioned JSON with a unit beside each value, and the sets that ship with the package."""

import copy
import dataclasses
import json
import logging
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dslam.errors import InputError
from dslam.files.atomic import write_file
from dslam.files.text import format_version, parse_json, read_text
from dslam.model.params import FACTORS, Entry, Params, table_factors
from dslam.model.radio import SOURCES
from dslam.recording import Recording
from dslam.shipped import models_folder, shipped_names

log = logging.getLogger(__name__)

FORMAT = "dslam-parameters"
VERSION = 3
_BEFORE_VERSION_3 = dict.fromkeys(("joint.place_share", "smooth.place_share", "smooth.run_share"), 1e-6)
"""Their noises and inflations were fitted without these."""
_IN_VERSION_1: dict[str, Any] = {"joint.inflation": 1.15, "joint.weak_match": 2.3, "joint.leg_length": 8.0}
"""What was built into the estimators for files of version 1, where that is not the value of `Params()`."""
_IN_VERSION_1 |= {"joint.leg_persistence": 20.0, "compass.bias": 3.0, "compass.slant": 0.09}
_IN_VERSION_1 |= {"smooth.inflation": 1.2, "smooth.match_weight": 2.0, "smooth.match_odds": 2.5}
_IN_VERSION_1 |= {"gyroscope.length_noise": 0.15, "gyroscope.heading_noise": 0.12, "gyroscope.start_noise": 0.4}
_IN_VERSION_1 |= {"gyroscope.heading_bias": 1.0, "gyroscope.gyro_bias": 0.002, "gyroscope.heading_drift": 0.004}
_IN_VERSION_1 |= {"gyroscope.time_drift": 0.004}
_EXACT = {"site_level": 1e-3, "site_slope": 1e-4, "pair_share": 0.9999, "pair_time": 1e9}
EXACT_RADIO = {f"{source}.{name}": value for source in SOURCES for name, value in _EXACT.items()}
"""Every site has the very same curves, and a pair's noise stays until they move."""
_LARGEST = 10_000_000  # bytes; a real file has a few thousand


def resolve_params(params: Params | str | PathLike[str] | None, recording: Recording) -> Params:
    """The parameters themselves, or those of a file or name, or the shipped set that the recording names."""
    if isinstance(params, Params):
        check_params(params)
        since = {name: kind() for name, kind in table_factors().items() if name not in params.factors}
        return dataclasses.replace(params, factors=params.factors | since) if since else params
    if params is None:
        if (name := recording.parameters or "phones") not in shipped_names():
            raise InputError(f"asks for the parameters {name!r}, which is no shipped set", recording.name or None)
        return load_params(models_folder() / f"{name}.json")
    if not isinstance(params, str | PathLike):
        raise InputError(f"params must be a Params, a file or the name of a shipped set, not {type(params).__name__}")
    return load_params(params)


def describe(params: Params) -> dict[str, Any]:
    """The content of a parameter file."""
    values = {entry.name: {"value": _digits(entry.value), "unit": entry.unit} for entry in params.entries()}
    head = {"format": FORMAT, "format_version": VERSION, "provenance": dict(params.provenance)}
    return head | ({"odometry": dict(params.odometry)} if params.odometry else {}) | {"parameters": values}


def _digits(value: Any) -> Any:
    """The shortest decimals that read back as the same numbers."""
    return np.asarray(value).astype(str).astype(float).tolist()


def check_target(path: str | PathLike[str], *, overwrite: bool) -> None:
    """Raise now what `save_params` would raise after the work."""
    if Path(path).is_dir():
        raise InputError("is a folder, and parameters go in a file", path)
    if Path(path).exists() and not overwrite:
        raise InputError("exists: choose another name, or pass --overwrite", path)


def save_params(params: Params, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    check_target(path, overwrite=overwrite)
    check_params(params)
    content = describe(params)
    entries = content.pop("parameters")
    lines = [f'    "{name}": {json.dumps(entry, ensure_ascii=False)}' for name, entry in entries.items()]
    head = json.dumps(content, indent=2, ensure_ascii=False).removesuffix("\n}")
    write_file(path, head + ',\n  "parameters": {\n' + ",\n".join(lines) + "\n  }\n}\n")  # a parameter a line


def load_params(source: str | PathLike[str]) -> Params:
    path = Path(source)
    if not path.is_file():
        if str(source) not in shipped_names():
            raise InputError(f"is neither a file nor a shipped set ({', '.join(shipped_names())})", source)
        path = models_folder() / f"{source}.json"
    if path.stat().st_size > _LARGEST:
        raise InputError("is far too large for a parameter file", path)
    try:
        params = _parsed(read_text(path), jax.dtypes.canonicalize_dtype(float), tuple(FACTORS.values()))
    except InputError as error:
        raise InputError(error.cause, path, error.line) from None
    return dataclasses.replace(params, provenance=copy.deepcopy(params.provenance))


@lru_cache(maxsize=8)
def _parsed(text: bytes, precision: np.dtype, factors: tuple) -> Params:
    """Building the arrays takes longer than tracking a short walk, so it is done once for each content."""
    with jax.ensure_compile_time_eval():
        return from_description(parse_json(text))


def from_description(content: Any) -> Params:
    """The reverse of `describe`. Parameters that are left out keep the values of `Params()`."""
    if isinstance(content, dict) and isinstance(inner := content.get("parameters"), dict) and "format" in inner:
        content = inner  # a result's run.json
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f'is not a parameter file: it lacks "format": "{FORMAT}"')
    version = format_version(content, VERSION)
    given = content.get("parameters")
    provenance = content.get("provenance", {})
    odometry = content.get("odometry", {})
    if not (isinstance(given, dict) and isinstance(provenance, dict) and isinstance(odometry, dict)):
        raise InputError('"parameters", "provenance" and "odometry" must be objects')
    defaults = Params().replace(_BEFORE_VERSION_3 if version < 3 else {})
    defaults = defaults.replace(_from_version_1(given)) if version == 1 else defaults
    units = {entry.name: entry.unit for entry in defaults.entries()}
    params = defaults.replace({name: _value(name, entry, units.get(name)) for name, entry in given.items()})
    check_params(params)
    if version < 3 and abs(params.motion.heading_offset) > 0.02:
        advice = "Where a recording has an origin, sensing now takes that out: fit them again, or set it to 0"
        log.warning("These earlier parameters' motion.heading_offset may hold the declination. %s", advice)
    if version < 3:  # a site's scans were matched to their nearest neighbours, and had other scores
        both = zip(defaults.entries(), params.entries(), strict=True)
        in_site = [(new, old) for new, old in both if new.name.startswith("site.") and new.value.shape == (3,)]
        by_source = {new.name: new.value.at[0].set(old.value[0]) for new, old in in_site}
        params = params.replace(by_source)
        if earlier := {name: given[name] for name in by_source if name in given}:
            provenance = provenance | {"superseded": earlier}
    return dataclasses.replace(params, provenance=provenance, odometry=odometry)


def _from_version_1(given: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept the labels' noise in that of the starts, and in that of 20 m of steps, beyond a gyroscope's."""
    names = "start_noise", "length_noise", "heading_noise"
    fitted = np.array([_value(f"motion.{n}", given.get(f"motion.{n}", 0), None).max(initial=0) for n in names])
    start, *steps = np.nan_to_num(fitted**2 - np.square([_IN_VERSION_1[f"gyroscope.{name}"] for name in names]))
    noise = np.sqrt(start + 20 * max(np.mean(steps), 0)) if start > 0 else 0.01
    return _IN_VERSION_1 | EXACT_RADIO | {"labels.noise": noise}


def _value(name: str, entry: Any, unit: str | None) -> np.ndarray:
    entry = entry if isinstance(entry, dict) else {"value": entry}
    if unit is not None and entry.get("unit", unit) != unit:
        raise InputError(f"parameter {name} must be in the unit {unit!r}, not {entry['unit']!r}")
    try:
        return np.asarray(entry["value"], float)
    except (KeyError, TypeError, ValueError):
        raise InputError(f'parameter {name} needs a "value" that is a number, or an array of numbers') from None


def check_params(params: Params) -> None:
    for entry in params.entries():
        if rule := _broken_rule(entry):
            raise InputError(f"parameter {entry.name} must {rule}, and is {_digits(entry.value)}")


def _broken_rule(entry: Entry) -> str | None:
    value = np.asarray(entry.value)
    if not np.isfinite(value).all():
        return "be finite"
    if entry.domain == "positive" and (value <= 0).any():
        return "be above 0"
    if entry.domain == "probability" and ((value <= 0) | (value >= 1)).any():
        return "lie between 0 and 1"
    if entry.domain == "rows sum to 1" and ((value < 0).any() or not np.allclose(value.sum(-1), 1, atol=0.01)):
        return "have rows of shares that sum to 1"
    return None
