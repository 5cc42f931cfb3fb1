"""A recording as the requests that its phones would have sent."""

import itertools
import logging
import math
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl
import urllib3

from dslam.errors import InputError
from dslam.files.recordings import origin_to_json
from dslam.logs.sensor_logger_records import COLUMNS
from dslam.recording import Recording
from dslam.server.limits import SHOWN

log = logging.getLogger(__name__)

_APP_NAMES = {"accelerometer": "totalacceleration", "gps": "location", "beacons": "bluetooth", "wifi": "wifi"}
_APP_NAMES |= {name: name for name in ("gyroscope", "magnetometer", "orientation", "barometer")}
_MOST_ROWS = 10_000
_LONGEST_SILENCE = 10.0  # seconds of a recording; a longer one is skipped
_ANSWER_SECONDS = 60.0
# A busy server is asked again for ever, and one that has gone for about a minute.
_RETRY = urllib3.Retry(
    total=None,
    connect=60,
    read=5,
    other=0,
    allowed_methods=None,
    status_forcelist=(429, 502, 503),
    backoff_factor=0.25,
    backoff_max=1,
)


class Post(NamedTuple):
    t: float  # when it is due, by the recording's clock
    path: str
    body: dict[str, Any]


def messages(recording: Recording, *, as_phones: bool = False) -> Iterator[Post]:
    """A request for each second, without labels. `as_phones` sends raw sensors as each user's Sensor Logger would."""
    tables = recording.without_labels().tables()
    seconds = defaultdict[int, dict[str, pl.DataFrame]](dict)
    about = {"origin": origin_to_json(recording.origin), "from_phones": recording.from_phones}
    if about := {key: value for key, value in about.items() if value}:
        yield Post(-math.inf, "/v1/rows", about)  # ahead of any GPS fix, which would otherwise set the frame
    for name, table in tables.items():
        if "t" not in table.columns:
            yield from _as_rows(-math.inf, {name: table}, about)
            continue
        table = table.sort("t", maintain_order=True).with_columns(second=pl.col("t").floor())
        for (second,), rows in table.partition_by("second", as_dict=True, include_key=False).items():
            seconds[second][name] = rows
    session = str(uuid.uuid4())
    numbers = defaultdict[str, Iterator[int]](itertools.count)
    for second, parts in sorted(seconds.items()):
        payloads = defaultdict(list)
        for name in [name for name in parts if as_phones and name in _APP_NAMES]:
            for row in parts.pop(name).iter_rows(named=True):
                values = {theirs: row.get(ours) for ours, theirs in COLUMNS[_APP_NAMES[name]].items()}
                record = {"name": _APP_NAMES[name], "time": round(row["t"] * 1e9), "values": values}
                payloads[row["user"]].append(record)
        yield from _as_rows(second + 1, parts, about)
        for user, payload in payloads.items():
            body = {"messageId": next(numbers[user]), "sessionId": session, "deviceId": user, "payload": payload}
            yield Post(second + 1, "/v1/sensor-logger?platform=android", body)


def _as_rows(t: float, tables: dict[str, pl.DataFrame], about: dict[str, Any]) -> Iterator[Post]:
    count = math.ceil(sum(table.height for table in tables.values()) / _MOST_ROWS)
    for i in range(count):
        rows = {name: table.gather_every(count, i).to_dicts() for name, table in tables.items()}
        yield Post(t, "/v1/rows", rows | about)


class Client:
    """Sends one request at a time, and again until it is acknowledged: the server stores a repeat only once."""

    def __init__(self, url: str, token: str) -> None:
        headers = {"Authorization": f"Bearer {token}"}
        try:
            if (parts := urllib3.util.parse_url(url)).scheme not in ("http", "https"):
                raise ValueError(url)
            self._pool = urllib3.connection_from_url(url, timeout=_ANSWER_SECONDS, headers=headers)
        except ValueError:
            raise InputError("the server's URL must be like http://127.0.0.1:8000") from None
        self._root = (parts.path or "").partition("/v1/")[0].rstrip("/")
        self._name = parts.netloc
        self._retry = _RETRY.new(connect=6)  # a server that has never answered is more likely a wrong address

    def send(self, post: Post) -> int:
        """How many rows were new to the server."""
        path = self._root + post.path
        try:
            answer = self._pool.request("POST", path, json=post.body, retries=self._retry, redirect=False)
            self._retry = _RETRY
            if answer.status == 200:
                return answer.json()["rows"]
            if answer.status == SHOWN and "Rows" in answer.headers:  # the rows are stored all the same
                log.warning("%s: %s", post.body["deviceId"], answer.data.decode())
                return int(answer.headers["Rows"])
        except urllib3.exceptions.HTTPError as error:
            raise InputError(f"cannot be reached: {getattr(error, 'reason', error)}", self._name) from None
        except (ValueError, KeyError, TypeError):
            raise InputError("does not answer as `dslam serve` does", self._name) from None
        raise InputError(f"answers {answer.status}: {answer.data.decode(errors='replace')[:300]}", self._name)


def replay(recording: Recording, client: Client, speed: float, *, as_phones: bool = False) -> int:
    """Send it all, `speed` times as fast as it was recorded. Gives how many rows were new to the server."""
    due = time.monotonic()
    previous = -math.inf
    stored = 0
    for message in messages(recording, as_phones=as_phones):
        if previous > -math.inf:
            due += min(message.t - previous, _LONGEST_SILENCE) / speed
        time.sleep(max(due - time.monotonic(), 0))
        previous = message.t
        stored += client.send(message)
    return stored
