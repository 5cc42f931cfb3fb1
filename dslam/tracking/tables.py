"""From what a method has estimated, as a whole or tick by tick, to the tables of a result."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dslam.errors import InputError
from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.events.arrays import Floats, Ints, empty, run_starts, stack, take
from dslam.events.encounters import Encounters
from dslam.events.landmarks import format_signature
from dslam.events.scene import Scene
from dslam.events.walks import Walks
from dslam.model.radio import SOURCES
from dslam.model.trails import TRAIL_SOURCES
from dslam.schema import ENCOUNTERS, MAP, TRACKS

_REACH = 2.0  # metres within which a passer-by should have seen an anchor
_PASSES = 3


class TrackRows(NamedTuple):
    user: Ints
    t: Floats
    floor: Ints
    position: Floats
    cov: Floats


class Chapter(NamedTuple):
    """What some ticks add, or all."""

    rows: TrackRows
    encounters: Encounters

    def in_order(self) -> "Chapter":
        """With the rows by user and time, as one scene has them."""
        return self._replace(rows=take(self.rows, np.lexsort((self.rows.t, self.rows.user))))


def chapter_of(scene: Scene, estimate: Estimate) -> Chapter:
    """The scene's own rows. Users are on the floor that the method found, or else on that of their changes."""
    walks = scene.walks
    floor = walks.floor(walks.user, walks.t) if estimate.floor is None else estimate.floor
    rows = TrackRows._make(map(np.asarray, (walks.user, walks.t, floor, estimate.position, estimate.cov)))
    return Chapter(take(rows, np.flatnonzero(walks.is_fresh)), scene.encounters)


def joined(chapters: list[Chapter]) -> Chapter:
    blank = Chapter(empty(TrackRows, position=np.zeros((0, 2)), cov=np.zeros((0, 2, 2))), empty(Encounters))
    return Chapter(*(stack(*tables) for tables in zip(blank, *chapters, strict=True)))


def drop_one_offs(anchors: AnchorMap, rows: TrackRows) -> AnchorMap:
    """Drop each anchor that was seen once although people passed it several times: a false detection.

    One that nobody came back to stays: nothing speaks against it, and a lone walk would otherwise map nothing.
    """
    used = np.array(anchors.used)
    x, y = rows.position.T.copy()
    is_head = run_starts(rows.user)
    for slot in np.flatnonzero(used & (anchors.sightings == 1)):
        at = anchors.position[slot]
        near = ((x - at[0]) ** 2 + (y - at[1]) ** 2 < _REACH**2) & (rows.floor == anchors.floor[slot])
        used[slot] = (near & (is_head | ~np.roll(near, 1))).sum() < _PASSES
    return anchors._replace(used=used)


def rows_used(scene: Scene) -> dict[str, int]:
    counts = {"users": scene.walks.is_new.sum(), "steps": (~scene.walks.is_head).sum()}
    counts |= {"sightings": len(scene.sightings.t), "known anchors": len(scene.known.kind)}
    counts |= {f"{name} encounters": (scene.encounters.source == i).sum() for i, name in enumerate(SOURCES)}
    counts |= {f"{name} trail matches": (scene.matches.source == i).sum() for i, name in enumerate(TRAIL_SOURCES)}
    counts |= {table: len(rows.t) for table, rows in scene.factors.items() if len(rows.t)}
    counts |= {f"{TRAIL_SOURCES[i]} site matches": c.places.used.any(1).sum() for i, c in scene.candidates.items()}
    return {name: int(count) for name, count in counts.items()}


def check_finite(position: np.ndarray, cov: np.ndarray) -> None:
    if not (np.isfinite(position).all() and np.isfinite(cov).all()):
        raise InputError("the estimate is not finite: the parameters, or the sizes in the input, are out of all range")


def _gaussians(position: Any, cov: Any, centre: complex) -> dict[str, np.ndarray]:
    position, cov = np.asarray(position, float), np.asarray(cov, float)
    check_finite(position, cov)
    x, y = position[:, 0] + centre.real, position[:, 1] + centre.imag
    return {"x": x, "y": y, "var_x": cov[:, 0, 0], "var_y": cov[:, 1, 1], "cov_xy": cov[:, 0, 1]}


def _texts(names: list[str] | tuple[str, ...], index: np.ndarray) -> pl.Series:
    if len(index) < 1000:  # as in a live tracker's positions, where the fixed cost of `gather` shows
        return pl.Series([names[i] for i in index.tolist()], dtype=pl.String)
    return pl.Series(names, dtype=pl.String).gather(index)


def track_table(rows: TrackRows, walks: Walks) -> pl.DataFrame:
    gaussians = _gaussians(rows.position, rows.cov, walks.centre)
    columns = {"user": _texts(walks.names, rows.user), "t": rows.t, "floor": rows.floor.astype(np.int32)}
    return TRACKS.conform(columns | gaussians)


def map_table(anchors: AnchorMap, kinds: list[str], centre: complex) -> pl.DataFrame:
    rows = np.flatnonzero(anchors.used)
    rows = rows[np.lexsort((anchors.position[rows, 0], -anchors.sightings[rows]))]
    columns = {"id": pl.Series([f"a{i:03}" for i in range(len(rows))], dtype=pl.String)}
    columns["kind"] = _texts(kinds, np.asarray(anchors.kind[rows]))
    columns["signature"] = pl.Series(map(format_signature, np.asarray(anchors.signature)[rows]), dtype=pl.String)
    counts = {"floor": anchors.floor[rows], "sightings": anchors.sightings[rows]}
    return MAP.conform(columns | counts | _gaussians(anchors.position[rows], anchors.cov[rows], centre))


def encounter_table(found: Encounters, names: list[str]) -> pl.DataFrame:
    people = {"user": _texts(names, found.user), "t": found.t, "peer": _texts(names, found.peer)}
    return ENCOUNTERS.conform(people | {"source": _texts(SOURCES, found.source)})
