"""How a folder is tracked. It is kept there, so that a restart needs no flags but those that change."""

import json
import logging
from contextlib import closing
from pathlib import Path
from typing import Any

from dslam.errors import InputError
from dslam.files.atomic import json_text, write_file
from dslam.files.text import read_json
from dslam.plans import load_plan
from dslam.server.tracks import Tracks

log = logging.getLogger(__name__)

KEPT = "options.json"
_PATHS = ("params", "site", "plan")
_GROUPS = (("method",), ("params",), ("site",), ("retention",), ("clock",), ("plan", "plan_bearing", "plan_scale"))


def with_plan(options: dict[str, Any]) -> dict[str, Any]:
    """The options of `Tracker`, from those that can be stored."""
    options = dict(options)
    drawn = {name: options.pop(f"plan_{name}") for name in ("bearing", "scale") if f"plan_{name}" in options}
    return options | ({"plan": load_plan(options["plan"], **drawn)} if drawn else {})


def changed(options: dict[str, Any]) -> dict[str, list[float]]:
    """By option, when its files were last changed."""
    paths = {name: Path(options[name]) for name in _PATHS if name in options}
    return {name: sorted(f.stat().st_mtime for f in (p, *p.glob("*")) if f.is_file()) for name, p in paths.items()}


def is_alike(saved: str, setup: str) -> bool:
    """Whether a checkpoint's setup is this one. Version 1 had paths as they were given, and their times in one list."""
    (clock, options, times), (own_clock, own_options, own_times) = json.loads(saved), json.loads(setup)
    if isinstance(times, list) and times == sorted(time for each in own_times.values() for time in each):
        return clock == own_clock and _absolute(options).items() <= own_options.items()
    return saved == setup


def resumed(folder: Path, given: dict[str, Any]) -> dict[str, Any]:
    """The `given` options, and the last start's method, parameters, site, plan and retention where they lack them."""
    options, last = _absolute(given), _last(folder)
    for group in (group for group in _GROUPS if group[0] in last):
        name, before = group[0], {name: last[name] for name in group if name in last}
        if name not in options:
            if name in _PATHS and Path(last[name]).is_absolute() and not Path(last[name]).exists():
                raise InputError(f"its --{name} {last[name]} is gone: give another, or delete {KEPT} in it", folder)
            log.info("As before: --%s %s", name, last[name])
            options |= before
        elif before != {name: options[name] for name in group if name in options}:
            log.warning("--%s differs from the last start's, %s", name, ", ".join(map(str, before.values())))
    for name, times in changed(options).items():
        if options[name] == last.get(name) and times != last.get("changed", {}).get(name, times):
            log.warning("--%s %s has changed since the last start", name, options[name])
    return options


def keep(folder: Path, options: dict[str, Any]) -> None:
    kept = {name: options[name] for group in _GROUPS for name in group if name in options}
    write_file(folder / KEPT, json_text(kept | {"changed": changed(options)}))


def _absolute(options: dict[str, Any]) -> dict[str, Any]:
    paths = {name: Path(options[name]) for name in _PATHS if name in options}
    return options | {name: str(path.resolve()) for name, path in paths.items() if path.exists()}


def _last(folder: Path) -> dict[str, Any]:
    if (folder / KEPT).exists():
        return read_json(folder / KEPT)
    with closing((tracks := Tracks(folder)).db):  # version 1 had them only beside its checkpoints
        setups = [json.loads(point.setup) for point in tracks.checkpoints()]
    return _absolute(setups[0][1]) if setups and isinstance(setups[0][2], list) else {}
