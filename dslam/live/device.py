"""`Device`: one user's own tracker, which trades small messages with the devices around it."""

from collections import Counter
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import polars as pl

from dslam.compilation import use_disk_cache
from dslam.errors import InputError, checked
from dslam.estimators.peer_to_peer import METHOD
from dslam.estimators.peer_to_peer.messages import check_key
from dslam.estimators.peer_to_peer.node import Node
from dslam.estimators.peer_to_peer.odometry import SUMS, busy_ticks, legs, running_sums, stretches
from dslam.events.arrays import distinct, pad, xy
from dslam.events.encounters import find_encounters
from dslam.events.scene import Scene, SceneStream
from dslam.events.ticks import TICK
from dslam.events.walks import frame_centre
from dslam.files.params import resolve_params
from dslam.live.buffer import once_each, recording_of, split, tables_of
from dslam.live.intake import Intake
from dslam.model.params import Params
from dslam.model.radio import SOURCES
from dslam.recording import Recording
from dslam.schema import TRACKS
from dslam.settings import Settings, with_options
from dslam.tracking.tables import TrackRows, track_table


class Device:
    """Feed it the user's own rows, broadcast the messages that it returns, and hand it the messages that arrive.

    `name` is the user's id, and `key` the secret that all devices share. `params` are as for `track`, but default to
    the set `phones`; `options` are fields of `Settings`. All devices need the same parameters, frame and clock.
    """

    def __init__(
        self,
        name: str,
        key: bytes,
        params: Params | str | PathLike[str] | None = None,
        *,
        settings: Settings | None = None,
        **options: Any,
    ) -> None:
        if not (isinstance(name, str) and name):
            raise InputError(f"a device's name is its user's id, as text, not {name!r}")
        use_disk_cache()
        self._name = name
        self._key = check_key(key)
        self._settings = with_options(settings, options)
        self._params = resolve_params(params, Recording())
        self._intake, self._sums = Intake(late=0.0), np.zeros((1, SUMS))
        self._stream: SceneStream | None = None
        self._node: Node | None = None
        self._spoken: int | None = None  # the tick that is not fused yet

    def update(self, recording: Recording, *, now: float | None = None) -> list[bytes]:
        """Take the user's next rows, and return a message for each tick that has ended. Others' rows are ignored.

        The clock is the latest time of a row, unless `now` gives it.
        """
        if not isinstance(recording, Recording):
            raise InputError(f"update takes a Recording, as `between` gives it, not {type(recording).__name__}")
        intake, own = self._intake, recording.without_labels().of_users([self._name])
        intake.check(own)
        now = None if now is None else checked("now", now, -1e11, 1e11)
        intake.add(own, now, begun=self._node is not None, bounded=True)
        intake.ripen([self._name] * (self._node is not None), self._params)
        rows, intake.ready = split(intake.ready, intake.final)
        piece = recording_of(once_each(tables_of(rows), intake.skipped), anchors=intake.anchors)
        stream = self._stream or SceneStream.around(
            frame_centre(piece) or 0j, piece.anchors, METHOD.wants(), skipped=intake.skipped
        )
        scene = stream.feed(piece, self._settings, METHOD.wants().without(*SOURCES))
        if not (walks := scene.walks).names:
            return []
        scene, names = self._among_strangers(scene, piece)
        sums, messages = running_sums(self._params.motion, scene, self._sums), []
        self._node = self._node or Node(scene, 0, self._key, self._params.bare(), self._settings)
        for stretch in stretches(scene, sums, names, *busy_ticks(scene)):
            if self._spoken is not None:
                self._node.fuse()
            messages.append(self._node.speak(stretch))
            self._spoken = stretch.tick
        if self._spoken is not None and intake.final >= (self._spoken + 2) * TICK:  # the user has fallen silent
            self._node.fuse()
            self._spoken = None
        self._stream, stream.walks, self._sums = stream, walks.tail(), sums[-1:]
        return messages

    def _among_strangers(self, scene: Scene, piece: Recording) -> tuple[Scene, list[str]]:
        """The scene with its encounters, and the names by which they number the peers."""
        peers = (distinct(piece.bluetooth["peer"]) | distinct(piece.ranges["peer"])) - {self._name}
        walks, names = scene.walks, [self._name, *sorted(peers)]
        # Whether a peer has joined, and on which floor, only its message can tell.
        joined = pad(walks.joined, len(names), -np.inf)
        floor = np.zeros(len(names), np.int64)
        everybody = replace(walks, names=names, joined=joined, start_floor=floor, change_key=walks.change_key[:0])
        sources = tuple(filter(METHOD.takes, SOURCES))
        found = find_encounters(piece, everybody, self._settings, scene.skipped, sources=sources)
        return replace(scene, encounters=found), names

    def receive(self, message: bytes) -> bool:
        """Take a message from anyone, and say whether it was accepted. Bad bytes raise nothing: see `counts`."""
        if not isinstance(message, bytes | bytearray | memoryview):
            raise InputError(f"a message is bytes, not {type(message).__name__}")
        if self._node is None:
            self._intake.skipped["messages from before the device's start"] += 1
            return False
        return self._node.listen(bytes(message), int(max(self._intake.final, -1e12) // TICK) - 1)

    def position(self) -> pl.DataFrame:
        """A row with the columns of `Result.tracks`, for the last step of the last tick; none before the start."""
        if self._node is None or self._stream is None:
            return TRACKS.empty()
        walks, fix, sums = self._stream.walks, self._node.fix, self._sums
        xx, cross, yy = legs(fix.odometry, sums[0])[1, 2:5]
        cov = fix.cov + np.array([[[xx, cross], [cross, yy]]])
        rows = TrackRows(walks.user, walks.t, walks.start_floor, xy(walks.start + fix.at(sums)), cov)
        return track_table(rows, walks)

    @property
    def counts(self) -> dict[str, int]:
        """The messages that were accepted, and the messages and rows that were not used, by reason."""
        return dict(self._intake.skipped + (self._node.counts if self._node else Counter()))

    def __repr__(self) -> str:
        return f"Device({self._name!r})"
