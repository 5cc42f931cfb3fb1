"""Limits on the size of an input, far above real use. They are checked before the work that they would cost."""

from pathlib import Path

from dslam.errors import InputError

FILE_BYTES = 2 * 2**30
TOTAL_BYTES = 8 * 2**30  # of the tables and logs of one input, and of all that its archives unpack to
FILES = 100_000  # in one input, archive members included
COLUMNS = 1000
ID_LENGTH = 256
ARCHIVE_DEPTH = 3
ARCHIVE_RATIO = 200  # real logs pack 4 to 15 times
ARCHIVE_GRACE_BYTES = 64 * 2**20  # an archive may unpack to this much at any ratio


class LimitError(InputError):
    """Past a limit. Unlike an unreadable log, this always ends the reading."""


def check_bytes(size: int, limit: int, what: str, path: str | Path) -> None:
    if size > limit:
        sizes = f"{size / 2**20:,.0f} MiB, and the limit is {limit / 2**20:,.0f} MiB"
        raise LimitError(f"{what} is too large: {sizes}", path)


def check_count(count: int, path: str | Path) -> None:
    if count > FILES:
        raise LimitError(f"holds too many files: the limit is {FILES:,}", path)
