"""What a device broadcasts once a tick, as authenticated bytes.

Version 1 is little-endian, and has 143 bytes and 12 more for each reading: 239 at most. In order:

- the version: uint8;
- the sender, as the BLAKE2s of the name: 8 bytes;
- the tick, as its start in seconds divided by 2, and the floor: int64, int16;
- the start's x and y, and its sigma: 2 float64, float32;
- sums over the steps of shift (x, y), noise (xx, xy, yy), distance and duration: 7 float32;
- sums of the heading's drift, and of it times x, y and x² + y²: 4 float64;
- the dead-reckoned position at the tick's start and end, less the shift: 4 float16;
- the best position at the tick before, from the start, with var_x, var_y and cov_xy: 5 float32;
- up to 8 readings, nearest first, each of peer, source (0 Bluetooth, 2 range), 255ths of the tick and value:
  8 bytes, uint8, uint8, float16;
- the HMAC-SHA-256 of `dslam peer message` and all the above, cut short: 16 bytes. It is checked first.
"""

import hashlib
import hmac
import math
import struct
from typing import NamedTuple

import numpy as np

from dslam.errors import InputError
from dslam.events.arrays import Floats
from dslam.model.radio import BLUETOOTH, RANGES

VERSION = 1
MOST_HEARD = 8
SHORTEST_KEY = 16
_TAG = 16
_HEAD = struct.Struct("<B8sqh" + "2df" + "7f4d" + "4e" + "5f")
_HEARD = struct.Struct("<8sBBe")
_FAR = 1e8  # metres


class Heard(NamedTuple):
    peer: bytes
    source: int  # index into `radio.SOURCES`
    share: float  # of the tick that had passed
    reading: float


class Message(NamedTuple):
    """A sender at the end of a tick. Positions are relative to `start`."""

    sender: bytes
    tick: int
    floor: int
    start: complex
    sigma: float
    odometry: Floats  # see `odometry.py`: dead reckoning alone, which owes nothing to any peer
    path: tuple[complex, complex]  # dead-reckoned, at the tick's start and end
    position: complex  # the sender's best estimate, a tick earlier
    cov: tuple[float, float, float]  # its variances of x and y, and their covariance
    heard: tuple[Heard, ...]


class Refused(Exception):
    """A message is not to be used. The text is the reason under which it is counted."""


def identity(name: str) -> bytes:
    """The eight bytes that stand for a user's id."""
    return hashlib.blake2s(name.encode(errors="surrogatepass"), digest_size=8).digest()


def check_key(key: bytes) -> bytes:
    """The key, unless it is too short to be secret."""
    if not isinstance(key, bytes | bytearray) or len(key) < SHORTEST_KEY:
        raise InputError(f"the key must be {SHORTEST_KEY} or more secret bytes, as secrets.token_bytes(32) gives them")
    return bytes(key)


def _tag(key: bytes, body: bytes) -> bytes:
    return hmac.digest(key, b"dslam peer message" + body, "sha256")[:_TAG]


def encode(message: Message, key: bytes) -> bytes:
    m, end = message, complex(*message.odometry[:2])
    knots = np.clip([part for point in m.path for part in ((point - end).real, (point - end).imag)], -6e4, 6e4)
    numbers = m.start.real, m.start.imag, m.sigma, *m.odometry, *knots, m.position.real, m.position.imag, *m.cov
    body = _HEAD.pack(VERSION, m.sender, m.tick, m.floor, *numbers)
    body += b"".join(_HEARD.pack(h.peer, h.source, round(255 * h.share), h.reading) for h in m.heard[:MOST_HEARD])
    return body + _tag(key, body)


def decode(data: bytes, key: bytes) -> Message:
    """Nothing is read before it is authenticated, and nothing is returned that could spoil a filter."""
    body, tag = data[:-_TAG], data[-_TAG:]
    if not body or not hmac.compare_digest(tag, _tag(key, body)):
        raise Refused("messages that are not authentic")
    if body[0] != VERSION:
        raise Refused("messages of another version")
    if len(body) - _HEAD.size not in range(0, MOST_HEARD * _HEARD.size + 1, _HEARD.size):
        raise Refused("messages that are malformed")
    _, sender, tick, floor, x, y, sigma, *numbers = _HEAD.unpack_from(body)
    odometry = np.array(numbers[:11])
    a, b, c, d, east, north, *cov = numbers[11:]
    heard = tuple(Heard(p, s, share / 255, value) for p, s, share, value in _HEARD.iter_unpack(body[_HEAD.size :]))
    sound = all(abs(n) < _FAR for n in (x, y, sigma, *numbers[:8], a, b, c, d, east, north))  # false for NaN too
    sound &= all(abs(n) < _FAR**3 for n in numbers) and min(sigma, *odometry[[2, 4, 5, 6, 7]], *cov[:2]) >= 0
    sound = sound and abs(cov[2]) <= 1.001 * math.sqrt(cov[0] * cov[1])
    if not (sound and all(h.source in (BLUETOOTH, RANGES) and -150 <= h.reading <= 1e4 for h in heard)):
        raise Refused("messages that are malformed")
    path = complex(*odometry[:2]) + complex(a, b), complex(*odometry[:2]) + complex(c, d)
    return Message(sender, tick, floor, complex(x, y), sigma, odometry, path, complex(east, north), tuple(cov), heard)
