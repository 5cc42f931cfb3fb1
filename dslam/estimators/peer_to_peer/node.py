"""A device's protocol: what it says each tick, which messages it accepts, and what it hands to its filter."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dslam.compilation import jit
from dslam.estimators.filter import Joins
from dslam.estimators.joint import filtering
from dslam.estimators.layout import Sizes
from dslam.estimators.packing import Form, pack, unpack
from dslam.estimators.peer_to_peer import fusion, messages
from dslam.estimators.peer_to_peer.fusion import SLOTS, Claims, Gathered, Knowledge
from dslam.estimators.peer_to_peer.messages import Heard, Message, Refused
from dslam.estimators.peer_to_peer.odometry import DISTANCE, DURATION, SUMS, Sighted, Stretch, legs, paths_of
from dslam.estimators.standard import TickReadings, TickSightings
from dslam.events.arrays import Floats, bucket, xy
from dslam.events.encounters import bluetooth_limit
from dslam.events.scene import Scene
from dslam.events.ticks import TICK
from dslam.events.walks import UNKNOWN_START
from dslam.model.params import Params
from dslam.model.radio import BLUETOOTH, NO_LIMIT
from dslam.schema import SIGNATURE_SIZE
from dslam.settings import Settings

WINDOW = 5
"""Ticks by which a message may be late, and still be used."""
FASTEST = 5.0
"""Metres a second that a peer may claim to have walked."""
KINDS = 32
_READINGS, _SIGHTINGS, _OWN_ANCHORS = 32, 4, 32
_INBOX = 4096  # messages
_REMEMBERED = 4096  # peers who lost their slot
_LEAST_VARIANCE = 0.01  # m² that a peer's claim gets on top


def _fuse(params: Params, known: Knowledge, row: Array, form: Form) -> tuple[Knowledge, Array]:
    return fusion.fuse(params, known, unpack(form, row))


_compiled = jit(_fuse, static_argnums=3, donate_argnums=1)
_compiled_init = jit(filtering.init, static_argnums=(1, 3))


class Fix(NamedTuple):
    """The device at the last step that it has fused, relative to its start."""

    position: complex
    gain: complex
    cov: Floats
    odometry: Floats

    def at(self, odometry: Floats) -> Any:
        return self.position + self.gain * (paths_of(odometry) - paths_of(self.odometry))


@dataclass
class _Peer:
    slot: int
    latest: Message  # up to which its slot has been moved
    last: dict[tuple[int, int], tuple[complex, float]] = field(default_factory=dict)  # as `LastReadings`, by slot


def _blank() -> Gathered:
    def columns(count: int, *kinds: Any) -> list[Any]:
        return [np.zeros((count, *k)) if isinstance(k, tuple) else np.zeros(count, k) for k in kinds]

    return Gathered(
        Joins(*columns(SLOTS, bool, (2,), float)),
        columns(2, (SLOTS, 8))[0],
        TickReadings(*columns(_READINGS, bool, int, int, (2,), (2,), int, *[float] * 5)),
        TickSightings(*columns(_SIGHTINGS, bool, int, (2,), int, int, int, (SIGNATURE_SIZE,))),
        Claims._make([*columns(SLOTS, bool, (2,)), np.tile(np.eye(2), (SLOTS, 1, 1))]),
    )


def _put(table: tuple, row: int, *values: Any) -> None:
    for column, value in zip(table, (True, *values), strict=True):
        column[row] = (value.real, value.imag) if isinstance(value, complex) else value


def _place(message: Message, share: float, latest: Message) -> complex:
    """Where the sender was in that tick, seen from the end of its odometry."""
    return complex(message.path[0] + share * (message.path[1] - message.path[0]) - paths_of(latest.odometry))


class Node:
    """Each tick: `speak`, then `listen` to what comes, then `fuse`. Its frame is centred on the user's start."""

    def __init__(self, scene: Scene, user: int, key: bytes, params: Params, settings: Settings) -> None:
        walks, sigma = scene.walks, float(scene.walks.sigma[user])
        self._id = messages.identity(walks.names[user])
        self._key = key
        self._params = params
        self._start, self._sigma = walks.centre + complex(walks.start[user]), sigma
        known = scene.known._replace(position=scene.known.position - xy(walks.start[user])).padded()
        self._limit = bluetooth_limit(settings.bluetooth_cutoff)
        sizes = Sizes(SLOTS, bucket(len(known.kind) + _OWN_ANCHORS, 48), kinds=KINDS)
        state = _compiled_init(params, sizes, known, Settings(particles=settings.particles))
        self._known = Knowledge(state, jnp.zeros(SLOTS))
        self._peers: dict[bytes, _Peer] = {}
        self._evicted: dict[bytes, None] = {}
        self._inbox: dict[tuple[int, bytes], Message] = {}  # by tick and sender, our own too
        self._waiting: list[tuple[Message, Heard]] = []  # readings that lack the other side's message
        self._seen: list[Sighted] = []
        self._tick = -(2**62)
        self.counts: Counter[str] = Counter()
        self.fix = Fix(0j, 1 + 0j, (sigma**2 + float(params.motion.start_noise) ** 2) * np.eye(2), np.zeros(SUMS))

    def speak(self, stretch: Stretch) -> bytes:
        fix, (tick, floor, odometry, path, heard, seen) = self.fix, stretch
        claim = fix.position, (fix.cov[0, 0], fix.cov[1, 1], fix.cov[0, 1])
        own = Message(self._id, tick, floor, self._start, self._sigma, odometry, path, *claim, heard)
        self._tick = tick
        self._seen = self._seen + [s._replace(kind=min(s.kind, KINDS - 1)) for s in seen]
        self._inbox = {key: message for key, message in self._inbox.items() if key[0] >= tick - WINDOW}
        self._accept(own)
        return messages.encode(own, self._key)

    def listen(self, data: bytes, now: int) -> bool:
        """Whether the message was accepted in the tick `now`. If not, `counts` has the reason."""
        try:
            message = messages.decode(data, self._key)
            self._check(message, now)
        except Refused as refusal:
            self.counts[str(refusal)] += 1
            return False
        self.counts["messages accepted"] += 1
        self._accept(message)
        return True

    def _check(self, message: Message, now: int) -> None:
        if message.sender == self._id or (message.tick, message.sender) in self._inbox:
            raise Refused("messages that came twice")
        if not now - WINDOW <= message.tick <= now + WINDOW:
            raise Refused("messages that came too late" if message.tick < now else "messages from the future")
        if len(self._inbox) >= _INBOX:
            raise Refused("messages past the inbox's room")
        peer, shift = self._peers.get(message.sender), paths_of(message.odometry)
        walked, seconds = message.odometry[DISTANCE], message.odometry[DURATION]
        if peer and peer.latest.start == message.start:
            before = peer.latest.odometry
            shift, walked = shift - paths_of(before), abs(walked - before[DISTANCE])
            seconds = TICK * abs(message.tick - peer.latest.tick)
        lost = abs(message.start - self._start) > 1e5 or message.odometry[7] > 1e4
        if lost or abs(shift) > 1.01 * walked + 0.1 or walked > FASTEST * (seconds + 1):
            raise Refused("messages that are implausible")

    def _accept(self, message: Message) -> None:
        self._inbox[message.tick, message.sender] = message
        self._waiting += [(message, heard) for heard in message.heard if heard.peer != message.sender]

    def fuse(self) -> Fix:
        """Bring the filter up to the tick of the last `speak`."""
        inputs, own = _blank(), self._inbox[self._tick, self._id]
        pairs = self._pairs()
        self._follow(own, inputs, set())
        wanted = dict.fromkeys(m.sender for pair in pairs for m in pair[:2])
        for message in sorted((m for pair in pairs for m in pair[:2]), key=lambda m: -m.tick):
            self._follow(message, inputs, wanted)
        for row, (message, other, heard) in enumerate(pairs):
            user, peer = self._peers[message.sender], self._peers[other.sender]
            offset = _place(message, heard.share, user.latest), _place(other, heard.share, peer.latest)
            apart = offset[0] - offset[1] + complex(paths_of(user.latest.odometry - peer.latest.odometry))
            before, then = user.last.get((peer.slot, heard.source), (np.inf, -np.inf))
            user.last[peer.slot, heard.source] = apart, (t := TICK * (message.tick + heard.share))
            since = min(abs(apart - before), 1e3), min(abs(t - then), 1e6), 1e3  # trust deals with a peer who is stuck
            limit = self._limit if heard.source == BLUETOOTH else NO_LIMIT
            _put(inputs.readings, row, user.slot, peer.slot, *offset, heard.source, heard.reading, limit, *since)
        for row, (path, *labels) in enumerate(self._seen[:_SIGHTINGS]):
            _put(inputs.seen, row, 0, complex(path - paths_of(own.odometry)), 0, *labels)
        del self._seen[:_SIGHTINGS]
        packed, form = pack(jax.tree.map(lambda a: a[None], inputs), 1)
        self._known, report = _compiled(self._params, self._known, packed[0], form)
        x, y, real, imaginary, *cov, distrusted = np.asarray(report).tolist()
        self.counts["readings of distrusted peers"] += int(distrusted)
        self.fix = Fix(complex(x, y), complex(real, imaginary), np.reshape(cov, (2, 2)), own.odometry)
        return self.fix

    def _pairs(self) -> list[tuple[Message, Message, Heard]]:
        """The readings for which both users' messages are here. The device's own come first."""
        pairs: list[tuple[Message, Message, Heard]] = []
        waiting, senders = [], {self._id}
        for message, heard in sorted(self._waiting, key=lambda w: self._id not in (w[0].sender, w[1].peer)):
            other = self._inbox.get((message.tick, heard.peer))
            if other is None or message.tick > self._tick:
                waiting += [(message, heard)] * (message.tick > self._tick - WINDOW)
            elif other.floor == message.floor and len(pairs) < _READINGS and len(senders) < SLOTS - 1:
                pairs.append((message, other, heard))
                senders |= {message.sender, other.sender}
        self._waiting = waiting
        return pairs

    def _follow(self, message: Message, inputs: Any, wanted: Any) -> None:
        """Move the sender's slot on to this message, if it is newer. A sender who began anew takes the slot anew."""
        peer = self._peers.get(message.sender)
        if peer and message.tick <= peer.latest.tick:
            return
        if peer and peer.latest.start == message.start and message.odometry[DURATION] >= peer.latest.odometry[DURATION]:
            if message.tick == peer.latest.tick + 1 and peer.slot:
                xx, yy, cross = message.cov
                cov = np.array([[xx, cross], [cross, yy]]) + (_LEAST_VARIANCE + 1e-3 * (xx + yy)) * np.eye(2)
                _put(inputs.claims, peer.slot, message.start - self._start + message.position, cov)
            inputs.legs[:, peer.slot] = legs(peer.latest.odometry, message.odometry)
            peer.latest = message
            return
        slot = peer.slot if peer else self._free_slot(wanted)
        # What an evicted peer's start told us is already in the state, and must not count again.
        sigma = max(message.sigma, UNKNOWN_START * (message.sender in self._evicted))
        _put(inputs.joins, slot, message.start - self._start, sigma)
        inputs.legs[:, slot] = legs(np.zeros(SUMS), message.odometry)
        self._peers[message.sender] = _Peer(slot, message)

    def _free_slot(self, wanted: Any) -> int:
        if len(self._peers) < SLOTS:
            return len(self._peers)
        others = (name for name, peer in self._peers.items() if peer.slot and name not in wanted)
        self._evicted[name := min(others, key=lambda name: self._peers[name].latest.tick)] = None
        if len(self._evicted) > _REMEMBERED:
            del self._evicted[next(iter(self._evicted))]
        return self._peers.pop(name).slot
