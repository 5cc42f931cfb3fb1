"""Raw sensors into steps, sightings, floor changes and starts: piece by piece, or a whole recording at once."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.recording import Recording
from dslam.schema import RAW_SENSORS, TABLES
from dslam.sensing.constants import LOOKAHEAD
from dslam.sensing.detectors import DETECTORS
from dslam.sensing.motion import Motion
from dslam.sensing.samples import samples_by_user
from dslam.sensing.state import pack, unpack
from dslam.sensing.steps import Steps
from dslam.sensing.walker import SETTLING, Walker
from dslam.sensing.window import Detector, Sighting

FLOOR_HEIGHT = 3.5
_DERIVED = ("starts", "steps", "sightings", "floor_changes", "magnetic_field")
_BEFORE_ARRIVAL = 1e-3  # seconds by which a floor change precedes its sighting, which is thus on the new floor


def convert(
    recording: Recording, *, detectors: Mapping[str, Detector] = DETECTORS, floor_height: float = FLOOR_HEIGHT
) -> Recording:
    """The recording with its raw sensors replaced by what they show: steps, sightings, floor changes and starts.

    `detectors` are the detectors of anchors by name, and `floor_height` the metres from one floor to the next.
    A recording without raw sensors comes back as it is.
    """
    if not _has_raw(recording):
        return recording
    return SensorStream(detectors=detectors, floor_height=floor_height).flush(recording)


class SensorStream:
    """`convert` for a recording that arrives in pieces. Any cutting by time gives the rows of the whole."""

    def __init__(self, *, detectors: Mapping[str, Detector] = DETECTORS, floor_height: float = FLOOR_HEIGHT) -> None:
        if not 2 <= floor_height <= 100:
            raise InputError(f"floor_height is {floor_height}, but must be from 2 to 100 metres")
        self._detectors, self._floor_height = dict(detectors), floor_height
        self._walkers: dict[str, Walker] = {}
        self._given: dict[str, set[str]] = {"starts": set(), "steps": set()}
        self._origin: tuple[float, float] | None = None
        self._from_phones = False

    def feed(self, piece: Recording, *, until: float | None = None) -> Recording:
        """The piece without its raw sensors, and with the derived rows that have become final.

        Those are each user's rows up to 3 s before their latest sample. `until` promises that no sample before that
        time is still to come from anyone, and so also brings out the rows of users who have fallen silent.
        """
        return self._run(piece, until, last=False)

    def flush(self, piece: Recording | None = None) -> Recording:
        """Take a last piece, if there is one, and give all that is still held back. The stream then starts afresh."""
        return self._run(piece or Recording(), None, last=True)

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs to carry on, as plain arrays for `numpy.savez`."""
        walkers = {u: vars(w) | {"motion": vars(w.motion), "steps": vars(w.steps)} for u, w in self._walkers.items()}
        return pack(
            {
                "detectors": sorted(self._detectors),
                "floor_height": self._floor_height,
                "walkers": walkers,
                "given": {name: sorted(users) for name, users in self._given.items()},
                "origin": self._origin,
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
            for user, w in saved["walkers"].items():
                stream._walkers[user] = Walker(**w | {"motion": Motion(**w["motion"]), "steps": Steps(**w["steps"])})
            stream._given = {name: set(users) for name, users in saved["given"].items()}
            stream._origin = saved["origin"] and tuple(saved["origin"])
            stream._from_phones = saved["from_phones"]
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the sensing state is damaged ({error!r})") from error
        return stream

    def _run(self, piece: Recording, until: float | None, *, last: bool) -> Recording:
        self._origin = self._origin or piece.origin
        for name, users in self._given.items():
            users.update(getattr(piece, name)["user"].unique())
        if not (self._walkers or _has_raw(piece)):
            return piece
        skipped: Counter[str] = Counter()
        fed = samples_by_user(piece, skipped)
        for user, samples in fed.items():
            if user in self._walkers or samples.keys() != {"wifi"}:
                self._walkers.setdefault(user, Walker()).add(samples, skipped)
        found: dict[str, list[dict[str, Any]]] = {name: [] for name in _DERIVED}
        for user in sorted(self._walkers if last or until is not None else fed.keys() & self._walkers.keys()):
            walker = self._walkers[user]
            now = (
                walker.latest + SETTLING + LOOKAHEAD
                if last
                else max(walker.latest, -np.inf if until is None else until)
            )
            self._collect(user, *walker.advance(user, now, self._detectors, self._floor_height), found)
        tables = {name: _joined(name, getattr(piece, name), parts) for name, parts in found.items() if parts}
        result = piece.replace(
            **tables,
            **{name: TABLES[name].empty() for name in RAW_SENSORS},
            origin=self._origin,
            from_phones=piece.from_phones or self._from_phones,
            skipped=dict(Counter(piece.skipped) + skipped),
        )
        if last:
            self._walkers.clear()
        return result

    def _collect(
        self, user: str, steps: Steps, sightings: list[Sighting], found: dict[str, list[dict[str, Any]]]
    ) -> None:
        def add(table: str, **columns: Any) -> None:
            if len(columns["t"]):
                found[table].append({"user": [user] * len(columns["t"]), **columns})

        if len(steps.t) and user not in self._given["steps"]:
            self._from_phones = True
            add("steps", t=steps.t, length=steps.length, heading=steps.heading)
        known = np.isfinite(steps.field).all(axis=1)
        east, north, up = steps.field[known].T
        add("magnetic_field", t=steps.t[known], east=east, north=north, up=up)
        sightings = sorted(sightings)
        signatures = [" ".join(f"{number:.2f}" for number in s.signature) or None for s in sightings]
        add("sightings", t=[float(s.t) for s in sightings], kind=[s.kind for s in sightings], signature=signatures)
        arrivals = [s for s in sightings if s.floors]
        add("floor_changes", t=[s.t - _BEFORE_ARRIVAL for s in arrivals], change=[s.floors for s in arrivals])


def _has_raw(recording: Recording) -> bool:
    return any(getattr(recording, name).height for name in RAW_SENSORS)


def _joined(name: str, given: pl.DataFrame, parts: list[dict[str, Any]]) -> pl.DataFrame:
    columns = {column: [value for part in parts for value in part[column]] for column in parts[0]}
    dtypes = TABLES[name].dtypes
    return pl.concat([given, TABLES[name].conform(pl.DataFrame(columns, schema={c: dtypes[c] for c in columns}))])
