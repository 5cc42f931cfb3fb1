"""Progress bars on standard error. They follow the `dslam` logger: shown at level INFO, as the commands set it."""

import logging
import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Yield `items`, with a bar once the work has lasted a second."""
    if not logging.getLogger("dslam").isEnabledFor(logging.INFO):
        return items
    interval = 0.2 if sys.stderr.isatty() else 5.0  # a log file does not want five lines a second
    return tqdm(items, description, total, delay=1.0, mininterval=interval, leave=False)
