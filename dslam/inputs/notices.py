"""Telling what an input holds and is not read, each thing once."""

import logging
import shlex
from collections import defaultdict

from dslam.errors import InputError, listing
from dslam.inputs.survey import Contents, Survey
from dslam.logs import FORMATS
from dslam.logs.guessing import guess_mapping
from dslam.logs.log import DAMAGED, Log
from dslam.schema import TABLES

logger = logging.getLogger(__name__)


def nothing_in(contents: Contents, survey: Survey) -> InputError:
    """Why an input gave nothing at all."""
    if not (advice := mapping_advice([contents], survey)) and contents.unreadable:
        return contents.unreadable[0]
    cause = "holds no recording and no phone log" if contents.root.is_dir() else "is no known table or phone log"
    if contents.unknown and contents.root.is_dir():
        cause += f" (not recognised: {listing([path.name for path in contents.unknown])})"
    expected = f"CSV or Excel tables named {', '.join(list(TABLES)[:3])} and so on"
    advice = advice or f". dslam reads {expected}, logs of {', '.join(FORMATS)}, and others by `convert --columns`"
    return InputError(cause + advice, contents.root)


def mapping_advice(inputs: list[Contents], survey: Survey) -> str:
    """The end of a message, if the inputs have unknown tables with sensor-like columns."""
    for contents in inputs:
        if mapping := guess_mapping([path for path in contents.unknown if path.parent not in contents.logs]):
            words = ["dslam", "convert", str(survey.shown(contents.root)), "-o", "recording", "--columns", mapping]
            return f". It has columns like a phone's sensors. Check this mapping, and try:\n  {shlex.join(words)}"
    return ""


def report_files(unreadable: list[InputError], inputs: list[Contents], survey: Survey) -> None:
    """Name the files that were skipped."""
    if unreadable:
        logger.warning("Skipped as unreadable: %s", listing([str(survey.reworded(e)) for e in unreadable], 10, "; "))
    if names := list(dict.fromkeys(survey.shown(path).name for contents in inputs for path in contents.unknown)):
        logger.warning("Skipped, as no known table or log: %s%s", listing(names, 30), mapping_advice(inputs, survey))


def report_logs(logs: dict[str, Log], others: set[str]) -> None:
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
