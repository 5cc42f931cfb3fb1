"""From paths to a recording. What an input holds and is not read is told, each thing once."""

import filecmp
import logging
import os
import shlex
import unicodedata
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import polars as pl

from dslam.errors import InputError, listing
from dslam.files import limits
from dslam.files.archives import bare_name
from dslam.files.atomic import PathLike
from dslam.files.merging import merge
from dslam.files.radio import read_survey
from dslam.files.recordings import read_recording
from dslam.files.units import check_clocks
from dslam.inputs.survey import WALKING, Contents, Survey, surveying
from dslam.logs import FORMATS, Format
from dslam.logs.competition import read_floor_plan
from dslam.logs.guessing import guess_mapping
from dslam.logs.log import DAMAGED, Log
from dslam.logs.mapped import Mapped
from dslam.progress import progress
from dslam.recording import Recording
from dslam.schema import TABLES

logger = logging.getLogger(__name__)

UNREADABLE = "unreadable files"
COPIES = "copies of another log"
_READERS = 3  # threads: some parse in polars while another is in Python


def load(path: PathLike, *more_paths: PathLike, columns: str | None = None) -> Recording:
    """Read recording folders, phone logs, archives of either, and single tables such as a map, into one recording.

    The tables are as recorded: `dslam.convert` finds the steps and sightings in raw sensor data. `columns` maps
    the tables of any other logger, as in "t=time:ms accelerometer=ax,ay,az:g".
    """
    if wrong := [given for given in (path, *more_paths) if not isinstance(given, str | os.PathLike)]:
        raise InputError(f"load takes paths, as in load(a, b) or load(*paths), not {type(wrong[0]).__name__}")
    paths = list({Path(given).resolve(): Path(given) for given in (path, *more_paths)}.values())
    mapped = None if columns is None else Mapped(columns)
    with surveying(mapped) as survey:
        inputs = [survey.contents(given) for given in paths]
        if mapped and not mapped.files:
            cause = "no table has the mapping's column for t and those of a sensor"
            raise InputError(cause + _mapping_advice(inputs, survey), paths[0])
        for contents in inputs:
            if len(folders := _recordings(contents)) > 1:
                names = listing([_within(contents, folder, survey) for folder in folders])
                raise InputError(f"holds {len(folders)} separate recordings ({names}): give one of them", contents.root)
        return _read(inputs, survey, bare_name(paths[0].resolve()))


def load_each(*paths: PathLike) -> list[Recording]:
    """One recording for each path, and for each recording or floor where a folder holds several."""
    recordings = []
    for path in map(Path, paths):
        with surveying() as survey:
            contents = survey.contents(path)
            folders = _recordings(contents) if len(contents.plans) < 2 else contents.plans
            if len(folders) < 2:
                recordings.append(_read([contents], survey, bare_name(path.resolve())))
                continue
            if outside := [log.name for log in contents.logs if not any(map(log.is_relative_to, folders))]:
                logger.warning("Left out, as they belong to none of the recordings in %s: %s", path, listing(outside))
            recordings += [_read([_part(contents, f)], survey, _within(contents, f, survey)) for f in folders]
    return recordings


def _within(contents: Contents, folder: Path, survey: Survey) -> str:
    inner = survey.shown(folder).relative_to(survey.shown(contents.root))
    return inner.as_posix() if inner.name else bare_name(survey.shown(folder).resolve())


def _recordings(contents: Contents) -> list[Path]:
    """The folders that hold a recording in its own right."""
    return [folder for folder, tables in contents.tables.items() if tables.keys() & set(WALKING)]


def _part(contents: Contents, folder: Path) -> Contents:
    return replace(
        contents,
        root=folder,
        logs={log: reader for log, reader in contents.logs.items() if log.is_relative_to(folder)},
        tables={folder: contents.tables[folder]} if folder in contents.tables else {},
        saved=[other for other in contents.saved if other == folder],
        surveys=[path for path in contents.surveys if path.is_relative_to(folder)],
        plans=[other for other in contents.plans if other == folder],
        unreadable=[error for error in contents.unreadable if Path(error.file or "").is_relative_to(folder)],
        unknown=[path for path in contents.unknown if path.is_relative_to(folder)],
    )


def _read(inputs: list[Contents], survey: Survey, name: str) -> Recording:
    for contents in inputs:
        if not (contents.logs or contents.tables or contents.saved or contents.surveys):
            raise _nothing_in(contents, survey)
    parts = []
    by_file = dict[Path, pl.DataFrame]()
    for contents in inputs:
        for folder in dict.fromkeys([*contents.tables, *contents.saved]):
            files = contents.tables.get(folder, {})
            read = read_recording(files, folder if folder in contents.saved else None)
            by_file |= {path: getattr(read[0], table) for table, path in files.items()}
            parts += read
    surveys = [path for contents in inputs for path in contents.surveys]
    names = [_printable(bare_name(survey.shown(path)).rpartition(".")[0] or path.stem) for path in surveys]
    names = names if len({*names}) == len(names) else _distinct_names([survey.shown(p).resolve() for p in surveys])
    parts += map(read_survey, surveys, names)

    logs, copies = _users({log: reader for c in inputs for log, reader in c.logs.items()}, survey)
    from_logs, about, unreadable = _read_logs(logs, inputs[0].root)
    if unreadable and not from_logs:
        raise unreadable[0]
    unreadable += [error for contents in inputs for error in contents.unreadable]
    unreadable += [error for log in about.values() for error in log.unreadable]
    unknown = [path for contents in inputs for path in contents.unknown]
    if unreadable:
        logger.warning("Skipped as unreadable: %s", listing([str(survey.reworded(e)) for e in unreadable], 10, "; "))
    if names := list(dict.fromkeys(survey.shown(path).name for path in unknown)):
        logger.warning("Skipped, as no known table or log: %s%s", listing(names, 30), _mapping_advice(inputs, survey))
    _report_logs(about, {path.name for c in inputs for path in c.others if path.parent in c.logs})

    plans = [folder for contents in inputs for folder in contents.plans]
    if len(plans) > 1:
        logger.warning("The input spans %d floors, each with its own plan: no plan is drawn", len(plans))
    counts = {UNREADABLE: len(unreadable), COPIES: copies, "files of no known format": len(unknown)}
    extras = Recording(floor_plan=read_floor_plan(plans[0]) if len(plans) == 1 else None, skipped=counts)
    recording = merge([*parts, *from_logs, extras], name, apart=not parts)
    if not recording.tables() and not any(contents.saved for contents in inputs):
        raise InputError("its tables have no rows", inputs[0].root)
    check_clocks(by_file, pl.concat([getattr(recording, table)["t"] for table in WALKING]))
    return recording


def _users(logs: dict[Path, Format], survey: Survey) -> tuple[dict[str, tuple[Path, Format]], int]:
    """Each log under its stem, and how many were mere copies. Where stems clash, the folders tell the logs apart."""
    by_stem: dict[str, list[Path]] = defaultdict(list)
    for log in logs:
        stem = _printable(log.name if log.is_dir() else log.stem)
        if not any(_same_content(log, other) for other in by_stem[stem]):
            by_stem[stem].append(log)
    users = dict[str, tuple[Path, Format]]()
    renamed = []
    for stem, paths in by_stem.items():
        names = [stem] if len(paths) == 1 else _distinct_names([survey.shown(path).resolve() for path in paths])
        users |= {name: (path, logs[path]) for name, path in zip(names, paths, strict=True)}
        renamed += names if len(paths) > 1 else []
    if renamed:
        logger.warning("Different logs share a name, so their users are named by path: %s", listing(renamed))
    return users, len(logs) - len(users)


def _printable(name: str) -> str:
    """As a table would give it back."""
    return unicodedata.normalize("NFC", name.encode(errors="backslashreplace").decode()).strip() or "unnamed"


def _same_content(a: Path, b: Path) -> bool:
    if a.is_dir() and b.is_dir():
        names = [path.name for path in (*a.iterdir(), *b.iterdir()) if path.is_file()]
        return len(filecmp.cmpfiles(a, b, names, shallow=False)[0]) == len(names)
    return filecmp.cmp(a, b, shallow=False)


def _distinct_names(paths: list[Path]) -> list[str]:
    """The shortest ends of the paths that all differ, without suffixes if that will do."""
    for ends in ([path.with_suffix("") for path in paths], paths):
        for depth in range(1, max(len(path.parts) for path in ends) + 1):
            names = [_printable("/".join(path.parts[-depth:])) for path in ends]
            if len(set(names)) == len(names):
                return names
    raise InputError("is a log of two formats at once", paths[0])


def _read_logs(
    logs: dict[str, tuple[Path, Format]], root: Path
) -> tuple[list[Recording], dict[str, Log], list[InputError]]:
    """The recordings, each user's log without its tables, and why the other logs could not be read."""

    def read(user: str) -> tuple[Recording, Log] | InputError:
        path, reader = logs[user]
        try:
            log = reader.read(path)
            recording = log.recording(user, path)
            return recording, replace(log, tables={}, skipped=Counter(recording.skipped))
        except limits.LimitError:
            raise
        except InputError as error:
            return error
        except OSError as error:
            return InputError(f"cannot be read: {error.strerror}", path)
        except pl.exceptions.PolarsError as error:
            return InputError(f"is damaged, and cannot be parsed ({str(error).splitlines()[0]})", path)

    with ThreadPoolExecutor(_READERS) as pool:
        outcomes = list(progress(pool.map(read, logs), "Reading logs", len(logs)))
    good = [outcome for outcome in outcomes if not isinstance(outcome, InputError)]
    if len(sites := {log.site for _, log in good if log.site}) > 1:
        raise InputError(f"the logs are from {len(sites)} buildings, which share no frame: give one at a time", root)
    bad = [outcome for outcome in outcomes if isinstance(outcome, InputError)]
    return [recording for recording, _ in good], {recording.name: log for recording, log in good}, bad


def _nothing_in(contents: Contents, survey: Survey) -> InputError:
    if not (advice := _mapping_advice([contents], survey)) and contents.unreadable:
        return contents.unreadable[0]
    cause = "holds no recording and no phone log" if contents.root.is_dir() else "is no known table or phone log"
    if contents.unknown and contents.root.is_dir():
        cause += f" (not recognised: {listing([path.name for path in contents.unknown])})"
    expected = f"CSV or Excel tables named {', '.join(list(TABLES)[:3])} and so on"
    advice = advice or f". dslam reads {expected}, logs of {', '.join(FORMATS)}, and others by `convert --columns`"
    return InputError(cause + advice, contents.root)


def _mapping_advice(inputs: list[Contents], survey: Survey) -> str:
    """The end of a message, if the inputs have unknown tables with sensor-like columns."""
    for contents in inputs:
        if mapping := guess_mapping([path for path in contents.unknown if path.parent not in contents.logs]):
            words = ["dslam", "convert", str(survey.shown(contents.root)), "-o", "recording", "--columns", mapping]
            return f". It has columns like a phone's sensors. Check this mapping, and try:\n  {shlex.join(words)}"
    return ""


def _report_logs(logs: dict[str, Log], others: set[str]) -> None:
    """Name what the users' logs hold and is not read. `others` are the files of their exports that are no tables."""
    if damaged := {user: log.skipped[DAMAGED] for user, log in logs.items() if log.skipped[DAMAGED]}:
        logger.warning("Left out %d %s, in %s", sum(damaged.values()), DAMAGED, listing(list(damaged)))
    if unread := others.union(*(log.unread - log.spare for log in logs.values())):
        logger.warning("In the logs, but not read: %s", listing(sorted(unread), 40))
    if spare := set().union(*(log.spare for log in logs.values())):
        logger.info("Not needed, as these sensors were read in another form: %s", ", ".join(sorted(spare)))

    floors = defaultdict(list)
    for name, number in sorted({log.floor for log in logs.values() if log.floor}):
        floors[number].append(name)
    if unknown := floors.pop(None, None):
        logger.warning("Unknown FloorName %s: these logs have no floor, and count as floor 0", listing(unknown))
    for number, names in floors.items():
        if len(names) > 1:
            logger.warning("FloorName %s all mean floor %d: if they differ, give one at a time", listing(names), number)
