"""Readers of phone logs. A format is a module with the functions of `Format`, and one line in `FORMATS`."""

from pathlib import Path
from typing import Protocol

from dslam.logs import competition, getsensordata
from dslam.logs.log import Log


class Format(Protocol):
    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether this file, which begins with `head`, is such a log. A folder is offered too, with no head."""

    def read(self, path: Path) -> Log:
        """The log's tables, in Android's axes and units. Raise `InputError` where it cannot be read at all."""


FORMATS: dict[str, Format] = {
    "Indoor Location Competition": competition,
    "GetSensorData": getsensordata,
}
