"""Raw sensors into steps, sightings, floor changes and starts: piece by piece, or a whole recording at once."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from os import PathLike
from typing import Any, Self

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.files.params import resolve_params
from dslam.model.params import Params
from dslam.progress import progress
from dslam.recording import Recording
from dslam.schema import RAW_SENSORS, TABLES
from dslam.sensing import health
from dslam.sensing.clocks import with_mended_clocks
from dslam.sensing.constants import LOOKAHEAD, ticks
from dslam.sensing.detectors import DETECTORS
from dslam.sensing.gps import GpsFix, follow_gps
from dslam.sensing.motion import LevelMotion
from dslam.sensing.network import Network
from dslam.sensing.samples import SOURCES, Samples, samples_by_user
from dslam.sensing.screening import screen
from dslam.sensing.starts import Frame, find_start
from dslam.sensing.state import pack, unpack
from dslam.sensing.steps import DetectedSteps
from dslam.sensing.unseen import Hole, step_rows, unoriented
from dslam.sensing.walker import SETTLING, Event, UserStream
from dslam.sensing.weights import network_from
from dslam.sensing.window import Detector, FloorChange, Sighting, UnsureFloor

FLOOR_HEIGHT = 3.5  # metres
_AT_A_TIME, _LONGEST_TURN = 32, 8  # phones that are looked at in a second, if they take turns; seconds
_Given = Params | str | PathLike[str] | None
_Found = dict[str, list[dict[str, Any]]]  # by table: parts, each a dict of columns


def convert(
    recording: Recording,
    *,
    params: _Given = None,
    detectors: Mapping[str, Detector] = DETECTORS,
    floor_height: float = FLOOR_HEIGHT,
) -> Recording:
    """The recording with its raw sensors replaced by what they show: steps, sightings, floor changes and starts.

    `detectors` are the detectors of anchors by name, and `floor_height` the metres from one floor to the next.
    `params` are as for `track`, and matter only if `fit` adapted the odometry in them.
    A recording without raw sensors comes back as it is.
    """
    if not isinstance(recording, Recording):
        raise InputError(f"convert takes a Recording, as dslam.load gives it, not {type(recording).__name__}")
    stream = SensorStream(params=params, detectors=detectors, floor_height=floor_height)
    return stream.flush(recording) if _has_raw(recording) else recording


class SensorStream:
    """`convert` for a recording that arrives in pieces. Any cutting by time gives the rows of the whole.

    There are two exceptions. A stream cannot know that a start is still to come, and may take one from GPS. And it
    mends a clock's jump only up to a minute, in pieces that come as they were written.
    """

    def __init__(
        self,
        *,
        params: _Given = None,
        detectors: Mapping[str, Detector] = DETECTORS,
        floor_height: float = FLOOR_HEIGHT,
    ) -> None:
        if not 2 <= floor_height <= 100:
            raise InputError(f"floor_height is {floor_height}, but must be from 2 to 100 metres")
        self._detectors = dict(detectors)
        self._floor_height = floor_height
        self._odometry = {} if params is None else dict(resolve_params(params, Recording()).odometry)
        self.network: Network = network_from(self._odometry)
        self._walkers: dict[str, UserStream] = defaultdict(UserStream)
        self._given_steps: set[str] = set()
        self.frame = Frame()
        self._from_phones = False
        self._waiting: dict[str, list[Samples]] = {}
        self.turn = 0
        """Seconds by which the last `feed` may have left a user behind, as it was not their turn."""
        self.faults: list[health.Fault] = []
        """What the last `feed` or `flush` found amiss. Each fault is told once for each user, and is a warning too."""

    def feed(
        self, piece: Recording, *, until: float | None = None, mended: bool = False, in_turns: bool = False
    ) -> Recording:
        """The piece without its raw sensors, and with the derived rows that have become final.

        Those are each user's rows up to 3 s before their latest sample. `until` promises that no sample before that
        time is still to come from anyone, and so also brings out the rows of users who have fallen silent.
        `mended` says that the piece's rows have been through `mend_clocks`. With `until` and `in_turns`, the
        phones of a crowd take turns of up to 8 s: a look at that much costs little more than one at a second.
        """
        return self._run(piece if mended else self.mend_clocks(piece), until, last=False, in_turns=in_turns)

    def flush(self, piece: Recording | None = None, *, mended: bool = False) -> Recording:
        """Take a last piece, if there is one, and give all that is still held back. The stream then starts afresh."""
        piece = piece or Recording()
        return self._run(piece if mended else self.mend_clocks(piece), None, last=True)

    def mend_clocks(self, piece: Recording) -> Recording:
        """The next piece, with the rows after a phone's clock jumped back moved on. Do this before sorting by time."""
        return with_mended_clocks(piece, lambda user, stage: self._walkers[user].recall(stage), [*self._walkers])

    def decided(self, user: str) -> float:
        """The time up to which all of that user's steps have been given."""
        return self._walkers[user].now - LOOKAHEAD if user in self._walkers else np.inf

    def forget(self, keep: Collection[str], silent_since: float) -> None:
        """Drop all that is known of users who are not in `keep` and have sent no sample since then."""
        for user in [u for u, w in self._walkers.items() if u not in keep and w.latest < silent_since]:
            del self._walkers[user]
        self._given_steps &= {*keep, *self._walkers}
        self.frame.started &= (known := {*keep, *self._walkers})
        self.frame.placed = {user: t for user, t in self.frame.placed.items() if user in known}

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs to carry on, as plain arrays for `numpy.savez`."""
        walkers = {
            u: vars(w) | {"motion": w.motion._asdict(), "steps": w.steps._asdict()} for u, w in self._walkers.items()
        }
        return pack(
            {
                "detectors": sorted(self._detectors),
                "floor_height": self._floor_height,
                "odometry": self._odometry,
                "walkers": walkers,
                "waiting": self._waiting,
                "turn": self.turn,
                "given_steps": sorted(self._given_steps),
                "frame": vars(self.frame) | {"started": sorted(self.frame.started)},
                "from_phones": self._from_phones,
            }
        )

    @classmethod
    def restore(cls, state: Mapping[str, np.ndarray], *, detectors: Mapping[str, Detector] = DETECTORS) -> Self:
        """The stream that gave `state`. Detectors are code and are not saved: pass the same ones."""
        try:
            saved = unpack(state)
            if saved["detectors"] != sorted(detectors):
                raise InputError(f"the stream was saved with the detectors {', '.join(saved['detectors'])}")
            stream = cls(detectors=detectors, floor_height=saved["floor_height"])
            stream._odometry = saved.get("odometry", {})
            stream.network = network_from(stream._odometry)
            for user, w in saved["walkers"].items():
                w["steps"].setdefault("sigma", np.zeros((len(w["steps"]["t"]), 3)))  # version 1 had none
                tables = {"motion": LevelMotion(**w["motion"]), "steps": DetectedSteps(**w["steps"])}
                stream._walkers[user] = UserStream(**w | tables)
            stream._waiting, stream.turn = saved.get("waiting", {}), saved.get("turn", 0)
            stream._given_steps = set(saved["given_steps"])
            stream.frame = frame = Frame(**saved["frame"] | {"started": set(saved["frame"]["started"])})
            frame.origin = frame.origin and (frame.origin[0], frame.origin[1])  # JSON made it a list
            frame.magnetic = saved["frame"].get("magnetic", frame.origin is not None)
            stream._from_phones = saved["from_phones"]
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the sensing state is damaged ({error!r})") from error
        return stream

    def _run(self, piece: Recording, until: float | None, *, last: bool, in_turns: bool = False) -> Recording:
        self.frame.note(piece, whole=last and all(w.latest == -np.inf for w in self._walkers.values()))
        self._given_steps.update(piece.steps["user"].unique())
        if not (self._walkers or _has_raw(piece)):
            return piece
        skipped: Counter[str] = Counter()
        for user, samples in samples_by_user(piece, skipped).items():
            self._waiting.setdefault(user, []).append(samples)
        self.turn = min(len(self._waiting) // _AT_A_TIME, _LONGEST_TURN) * (in_turns and until is not None)
        fed = {user: _together(self._waiting.pop(user)) for user in [*self._waiting] if self._is_due(user, until)}
        for user, samples in fed.items():
            walker = self._walkers[user]
            screen(samples, walker.samples, walker.now, walker.recall("screening"), walker.recall("health"), skipped)
        for user, times in piece.steps.group_by("user").agg("t").iter_rows():
            memory = self._walkers[user].recall("start")
            memory["first step"] = min(memory.get("first step", np.inf), *times)
        found: _Found = defaultdict(list)
        seeds: list[tuple[GpsFix, str]] = []
        sensed = {}
        due = ((u, w) for u, w in self._walkers.items() if self._is_due(u, until))
        busy = (u for u, w in due if last or w.now <= w.latest + SETTLING + LOOKAHEAD)
        users = sorted({*fed, *busy} if last or until is not None else fed)
        for user in progress(users, "Finding steps and anchors", len(users)) if last else users:
            walker = self._walkers[user]
            promised = -np.inf if until is None else until
            now = walker.latest + SETTLING + LOOKAHEAD if last else max(walker.latest, promised)
            steps, events = walker.advance(user, now, self._detectors, self._floor_height, self.network)
            if self.frame.may_seed(user) and (seed := find_start(steps, events, walker)):
                seeds.append((seed, user))
            sensed[user] = steps, events, walker.samples["gps"]
            walker.forget()
        found["starts"] = [self.frame.start(user, seed) for seed, user in sorted(seeds)]
        for user, (steps, events, gps) in sensed.items():
            walker = self._walkers[user]
            steps = self.frame.to_true_north(steps)
            end = walker.now - LOOKAHEAD
            steps, fixes, astray = follow_gps(steps, gps, end, walker.recall("gps"), walker.recall("health"))
            since = self.frame.placed.get(user, np.inf)
            steps = unoriented(steps, since, [fix.t for fix in fixes], walker.recall("north"))
            found["fixes"] += self.frame.fixes(user, fixes)
            self._collect(user, steps, [*events, *astray], found)
        memories = {user: self._walkers[user].recall("health") for user in users}
        self.faults = health.report(memories, self._given_steps, last=last)
        tables = {name: _joined(name, getattr(piece, name), parts) for name, parts in found.items() if parts}
        result = piece.replace(
            **tables,
            **{name: TABLES[name].empty() for name in RAW_SENSORS},
            origin=self.frame.origin,
            from_phones=piece.from_phones or self._from_phones,
            skipped=dict(Counter(piece.skipped) + skipped),
        )
        if last:
            self._walkers.clear()
        return result

    def _is_due(self, user: str, until: Any) -> bool:
        if not self.turn or (now := self._walkers[user].now) == -np.inf:
            return True
        if 0 < len(self._walkers[user].motion.t) < ticks(2 * LOOKAHEAD):  # a newcomer's first steps do not wait
            return True
        phase = zlib.crc32(user.encode()) / 2**32
        return (until / self.turn + phase) // 1 > (now / self.turn + phase) // 1

    def _collect(self, user: str, steps: DetectedSteps, events: list[Event], found: _Found) -> None:
        def add(table: str, **columns: Any) -> None:
            if len(columns["t"]):
                found[table].append({"user": [user] * len(columns["t"]), **columns})

        own = user not in self._given_steps
        if own and (len(steps.t) or events):
            self._from_phones |= len(steps.t) > 0
            holes = [event for event in events if isinstance(event, Hole)]
            add("steps", **step_rows(steps, holes, self._walkers[user].recall("holes")))
        rows = np.column_stack([steps.t, steps.field, steps.plain, steps.steering])
        rows[:, 4:] = rows[:, 4:] if own else np.nan
        rows = rows[np.isfinite(steps.field).all(axis=1)]
        add("magnetic_field", **dict(zip(list(TABLES["magnetic_field"].dtypes)[1:], rows.T, strict=True)))
        for t, kind, cell in sorted((s.t, s.kind, _cell(s)) for s in events if isinstance(s, Sighting)):
            add("sightings", t=[float(t)], kind=[kind], signature=[cell])
        for unsure in sorted(event for event in events if isinstance(event, UnsureFloor)):
            health.note(self._walkers[user].recall("health"), "unsure floor", True, t=unsure.t)
        changes = sorted(change for change in events if isinstance(change, FloorChange) and change.floors)
        add("floor_changes", t=[float(c.t) for c in changes], change=[int(c.floors) for c in changes])


def _together(pieces: list[Samples]) -> Samples:
    names = [name for name in SOURCES if any(name in piece for piece in pieces)]
    return {name: np.concatenate([piece[name] for piece in pieces if name in piece]) for name in names}


def _cell(sighting: Sighting) -> str:
    return " ".join(f"{number:.2f}" for number in sighting.signature)


def _has_raw(recording: Recording) -> bool:
    return any(getattr(recording, name).height for name in RAW_SENSORS)


def _joined(name: str, given: pl.DataFrame, parts: list[dict[str, Any]]) -> pl.DataFrame:
    columns = {column: [value for part in parts for value in part[column]] for column in parts[0]}
    dtypes = TABLES[name].dtypes
    table = pl.DataFrame(columns, schema={c: dtypes[c] for c in columns}).fill_nan(None)
    found = TABLES[name].conform(table.with_columns(pl.col(pl.String).replace("", None)))
    return pl.concat([given, found], how="diagonal")
