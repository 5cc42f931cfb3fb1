"""From the body of a request to each user's tables."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median_low
from types import GenericAlias
from typing import Any, NotRequired, TypedDict

import msgspec
import orjson
import polars as pl

from dslam.errors import InputError
from dslam.files.bounds import bound, possible
from dslam.files.recordings import origin_from_json
from dslam.files.store import NOBODY, Tables
from dslam.files.text import plain_text
from dslam.files.units import hint
from dslam.geo import Origin
from dslam.logs.sensor_logger_records import COLUMNS, TEXT, Sensors, sensor_name, tables_of
from dslam.schema import SIGNATURE_SIZE, TABLES
from dslam.server.limits import SHOWN, Refusal

PLATFORMS = ("android", "ios", "ios-standardised")
_TEXT = re.compile(r"[^\x00-\x1f\x7f]{1,200}")
_NUMBERS = (float, int)
_STRAY_NS = 600e9  # nanoseconds from the middle of a push; a phone hands over its last known position, however old


class Record(msgspec.Struct):
    name: str
    time: float  # nanoseconds
    values: Any = None


class Push(TypedDict):
    """A request of the Sensor Logger app."""

    payload: list[Record]
    messageId: NotRequired[int]
    sessionId: NotRequired[str]
    deviceId: NotRequired[str]


def rows_type() -> type:
    """That of a body for `read_rows`, with the tables of the factors that are registered by now."""
    origin = msgspec.defstruct("Origin", [("lat", float), ("lon", float)])
    fields: list[Any] = [("origin", origin | None, None), ("from_phones", bool, False)]
    for name, table in TABLES.items():
        types = pl.Schema(table.dtypes).to_python()
        columns = [(c, kind) if c in table.required else (c, kind | None, None) for c, kind in types.items()]
        fields.append((name, GenericAlias(list, msgspec.defstruct(name, columns)), []))
    return msgspec.defstruct("Rows", fields)


@dataclass
class Delivery:
    """What one request brings."""

    tables: dict[str, Tables] = field(default_factory=dict)  # by user
    skipped: Counter[str] = field(default_factory=Counter)
    origin: Origin | None = None  # of its x and y
    from_phones: bool = False
    token: str = ""  # if it is a user's own
    # Of Sensor Logger only
    session: str = ""
    number: int | None = None
    platform: str = ""
    guessed: bool = False
    lacks_gravity: bool = False


def read_rows(body: bytes, most: int, owner: str | None = None) -> Delivery:
    """Input tables by name, each a list of rows, and two keys of recording.json. One bad row refuses them all.

    The `owner` of a token may send only their own rows, which need not name them.
    """
    content = _object(body)
    origin = origin_from_json(content.pop("origin", None))
    delivery = Delivery(origin=origin, from_phones=content.pop("from_phones", None) is True)
    for name, rows in content.items():
        if name not in TABLES:
            raise InputError(f"there is no table {name[:40]!r}; there are: {', '.join(TABLES)}")
        content[name] = [{"user": owner} | row for row in _objects(rows, name)] if owner else _objects(rows, name)
    if owner and (origin or any(rows and "user" not in TABLES[name].dtypes for name, rows in content.items())):
        raise Refusal(403, "a user's own token cannot send the origin or known anchors")
    _check_count(sum(map(len, content.values())), most)
    for name, rows in content.items():
        given = set().union(*rows)
        by_user = defaultdict(list)
        wanted = {c: dtype for c, dtype in TABLES[name].dtypes.items() if c in given or c in TABLES[name].required}
        columns = {c: _column(name, c, dtype, [row.get(c) for row in rows]) for c, dtype in wanted.items()}
        if unknown := given - wanted.keys():
            delivery.skipped[f"unknown columns of {name}"] = len(unknown)
        for i, user in enumerate(columns.pop("user", [NOBODY] * len(rows))):
            by_user[user].append(i)
        for user, own in by_user.items():
            delivery.tables.setdefault(user, {})[name] = {c: [cells[i] for i in own] for c, cells in columns.items()}
    check_owner(owner, *delivery.tables)
    delivery.from_phones &= not owner  # it holds for everybody
    return delivery


def check_owner(owner: str | None, *users: str) -> None:
    if owner and set(users) - {owner}:
        raise Refusal(403, "this token is another user's")


def _column(table: str, column: str, dtype: Any, cells: list[Any]) -> list[Any]:
    optional = column in TABLES[table].optional
    text = dtype == pl.String
    whole = dtype == pl.Int32
    low, high, unit = (0, 0, "") if text else bound(table, column)
    for i, cell in enumerate(cells):
        place = f"{table}[{i}].{column}"
        if cell is None or cell == "":
            if not optional:
                raise InputError(f"{place} is missing")
            cells[i] = None
        elif text:
            cells[i] = _signature(cell, place) if column == "signature" else checked_text(cell, place)
        elif type(cell) not in (int, float) or (whole and cell % 1):
            raise InputError(f"{place} must be a {'whole ' * whole}number, not {cell!r:.40}")
        elif not low <= cell <= high:
            why = hint(table, column, pl.Series([float(cell)]), cell)
            raise InputError(f"{place} is {cell:g}{why or f', outside {low:g} to {high:g} {unit}'}")
        else:
            cells[i] = int(cell) if whole else float(cell)
    return cells


def checked_text(cell: Any, place: str) -> str:
    """As the readers of tables have it, so that they agree on which ids are the same."""
    if type(cell) not in (str, int) or not (_TEXT.fullmatch(str(cell)) and (text := plain_text(str(cell)))):
        raise InputError(f"{place} must be text of 1 to 200 characters, with no control characters")
    return text


def _signature(cell: Any, place: str) -> str:
    try:
        if len(numbers := [float(word) for word in cell.split()]) <= SIGNATURE_SIZE and math.hypot(*numbers) < 1e9:
            return " ".join(map(str, numbers))
    except (AttributeError, ValueError):
        pass
    raise InputError(f"{place} must be text with up to {SIGNATURE_SIZE} numbers, with spaces between")


def read_push(body: bytes, most: int, user: str | None, platform: str, known: Callable[[str, str], str]) -> Delivery:
    """A push of Sensor Logger. As in its exports, bad records are counted and left out.

    `known` gives the platform that a user's session has shown so far.
    """
    if platform and platform not in PLATFORMS:
        raise Refusal(SHOWN, f"platform must be one of {', '.join(PLATFORMS)}")
    if user is not None and not _TEXT.fullmatch(user):
        raise Refusal(SHOWN, "user must be text of 1 to 200 characters")
    content = _object(body)
    records = _objects(content.get("payload"), "payload")
    _check_count(len(records), most)
    if any(record.get("name") == "test" for record in records[:1]) or not (records or "messageId" in content):
        return Delivery()
    user = checked_text(content.get("deviceId"), "deviceId") if user is None else checked_text(user, "user")
    session = str(content.get("sessionId"))[:200]
    number = content.get("messageId")
    delivery = Delivery({user: {}}, session=session, number=number if type(number) is int else None)
    sensors = _sensors(records, delivery.skipped)
    android = "totalacceleration" in sensors or any("accuracy" in record for record in records)
    delivery.guessed = not (platform or android)
    delivery.platform = platform or ("android" if android else known(user, session) or _guess_platform(sensors))
    system, _, standardised = delivery.platform.partition("-")
    tables = tables_of(sensors, system, bool(standardised))
    if "accelerometer" in sensors and "accelerometer" not in tables:
        delivery.lacks_gravity = True
        delivery.skipped["records of acceleration without gravity: record Gravity too"] = len(sensors["accelerometer"])
    for name, table in tables.items():
        good = possible(name, table, TABLES[name].optional)
        delivery.skipped[f"records of {name} with a missing or impossible value"] += int((~good).sum())
        if good.any():
            columns = {column.name: (column if good.all() else column.filter(good)).to_list() for column in table}
            delivery.tables[user][name] = columns
    return delivery


def _sensors(records: list[dict[str, Any]], skipped: Counter[str]) -> Sensors:
    try:
        typed = msgspec.convert(records, list[Record])
    except msgspec.ValidationError as error:
        raise InputError(f"each record of the payload needs a name, and a time in nanoseconds: {error}") from None
    by_name = defaultdict(list)
    for record in typed:
        by_name[sensor_name(record.name)].append(record)
    middle = median_low([record.time for record in typed] or [0])
    sensors = Sensors()
    for name, own in by_name.items():
        if name not in COLUMNS:
            skipped["records of sensors that dslam does not use"] += len(own)
            continue
        good = [record for record in own if abs(record.time - middle) < _STRAY_NS]
        skipped["records over ten minutes from the others"] += len(own) - len(good)
        values = [record.values if type(record.values) is dict else {} for record in good]
        columns = [pl.Series("t", [record.time / 1e9 for record in good], pl.Float64)]
        for ours, theirs in COLUMNS[name].items():
            cells = [given.get(theirs) for given in values]
            if ours in TEXT:
                columns.append(pl.Series(ours, [cell[:200] if type(cell) is str else "" for cell in cells], pl.String))
            else:
                columns.append(pl.Series(ours, [c if type(c) in _NUMBERS else math.nan for c in cells], pl.Float64))
        if good:
            sensors[name] = pl.DataFrame(columns)
    return sensors


def _guess_platform(sensors: Sensors) -> str:
    """Who starts a recording looks at the screen, so with Android's sign gravity points along the phone's y and z."""
    felt = sensors.get("gravity", sensors.get("accelerometeruncalibrated"))
    return "" if felt is None else "ios-standardised" if felt["y"][0] + felt["z"][0] > 0 else "ios"


def _object(body: bytes) -> dict[str, Any]:
    try:
        content = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        raise InputError(f"the body is not JSON: {error}") from None
    if type(content) is not dict:
        raise InputError("the body must be a JSON object")
    return content


def _objects(rows: Any, name: str) -> list[dict[str, Any]]:
    if type(rows) is not list or any(type(row) is not dict for row in rows):
        raise InputError(f"{name} must be a list of objects")
    return rows


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise Refusal(413, f"the request has {count:,} rows, and the limit is {most:,}")
