"""Three filmed crowds with real Bluetooth, as recordings. The phones logged no motion, so their steps are simulated."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import polars as pl

import dslam
from dslam.learning.direct import fit_directly
from dslam.learning.examples import build_examples
from dslam.learning.provenance import ASSUMED
from dslam.learning.space import STRIDE_MODEL, matching
from dslam.model import radio
from fitting import real_radio
from fitting.recipe import group, taking

SCENES = {
    "office": ("epfl", "3_coworking", "scenario03-office"),
    "queue": ("epfl", "4_queue", "scenario04-queue"),
    "lunch": ("lunch", "1_lunch", "scenario01-lunch"),
}
"""Each one's folder under crowds/, and the names of its film's files and its packets'."""
CREDIT = "Crowds: EPFL and ETH Zurich, DP-3T/bt-measurements (CC BY-ND 4.0), with simulated steps."
STEP = 0.65
"""Metres."""
STRIDE_BIAS, HEADING_BIAS, DRIFT, NOISE = 0.07, 0.14, 0.025, 0.12
"""Of each person, as a ratio and in radians; and of each step, in radians and metres."""
AMONG_PEOPLE = ("bluetooth", "joint.earshot", "smooth.reading_weight")
_AHEAD_OF_UTC = 7200  # seconds, of the cameras' clock


def _filmed(folder: Path, prefix: str) -> pl.DataFrame:
    rows = []
    for path in sorted(folder.glob(f"{prefix}_part*.json")):
        people = json.loads(path.read_text())
        times = np.array(people.pop("datetime"), "datetime64[ms]").astype(float) / 1000 - _AHEAD_OF_UTC
        for name, places in people.items():
            rows += [(name, t, *place[:2]) for t, place in zip(times, places, strict=True) if place]
    return pl.DataFrame(rows, ["user", "t", "x", "y"], orient="row").sort("user", "t")


def _packets(path: Path) -> pl.DataFrame:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
        rows = database.execute("select receiver_id, timestamp / 1000, transmitter_id, rssi from results").fetchall()
    return pl.DataFrame(rows, ["user", "t", "peer", "rssi"], orient="row")


def _footfalls(path: np.ndarray) -> list[int]:
    rows = [0]
    for row, place in enumerate(path):
        if abs(place - path[rows[-1]]) >= STEP:
            rows.append(row)
    return rows


def crowd(data: Path, scene: str, seed: int) -> dslam.Recording:
    """One of `SCENES`, labelled at each step. The seed draws the errors of the steps."""
    part, film, database = SCENES[scene]
    folder = data / "crowds" / part
    random = np.random.default_rng(seed)
    labels, steps = [], []
    for person in _filmed(folder, film).partition_by("user"):
        path = person["x"].to_numpy() + 1j * person["y"].to_numpy()
        true = np.diff(path[rows := _footfalls(path)])
        angle = random.normal(0, HEADING_BIAS) + random.normal(0, DRIFT, len(true)).cumsum()
        noise = random.normal(0, NOISE, (len(true), 2)) @ [1, 1j]
        measured = true * random.normal(1, STRIDE_BIAS) * np.exp(1j * angle) + noise
        labels.append(person[rows])
        steps.append(person[rows[1:]].select("user", "t", length=np.abs(measured), heading=np.angle(measured)))
    starts, packets = pl.concat(each.head(1) for each in labels), _packets(folder / f"{database}.sqlite")
    return dslam.Recording(
        name=scene, starts=starts, steps=pl.concat(steps), bluetooth=packets, truth=pl.concat(labels)
    )


def _between_sites(data: Path, scenes: list[str]) -> dict[str, float]:
    """How far the curve of a new site may be from the common one, by how those of the surveys and crowds differ."""
    settings, start = dslam.Settings(), dslam.Params()
    sites = [real_radio.bluetooth(data, name) for name in real_radio.BLUETOOTH]
    for example in build_examples([crowd(data, scene, 0) for scene in scenes], settings):
        sites.append(start.replace(fit_directly(start, [example], settings, STRIDE_MODEL).values))
    curves, pivot = [site.bluetooth.curve for site in sites], jnp.asarray(radio.PIVOT)
    own = [(radio.expected(curve, pivot), np.log(-radio.steepness(curve, pivot))) for curve in curves]
    level, slope = np.std(own, 0, ddof=1) * np.sqrt(1 + 1 / len(own))
    return {"bluetooth.site_level": level, "bluetooth.site_slope": slope}


def fit_crowds(data: Path, start: dslam.Params, scenes: list[str]) -> dslam.Params:
    """Bluetooth, and the noise of the simulated steps. The seeds are others than any study scores."""
    spread = _between_sites(data, scenes)
    start = taking(start, spread, f"the spread between the real Bluetooth surveys and the crowds {', '.join(scenes)}")
    start = taking(start, {"bluetooth.blocked": 0.3}, ASSUMED)  # in a crowd; the default is for the open
    frozen = matching("*") - matching([*AMONG_PEOPLE, "motion"]) | matching(
        [*STRIDE_MODEL, *spread, *real_radio.PAPER_CURVES]
    )
    recordings = [crowd(data, scene, seed).replace(name=f"{scene}-{seed}") for seed in (10, 11, 12) for scene in scenes]
    return dslam.fit(recordings, params=start, freeze=frozen)


def among_people(start: dslam.Params, fitted: dslam.Params) -> dslam.Params:
    """`start`, with what `fit_crowds` has learned from the packets."""
    params = taking(start, group(fitted, *AMONG_PEOPLE), "")
    params.provenance["sources"] |= {name: fitted.provenance["sources"][name] for name in matching(AMONG_PEOPLE)}
    return params
