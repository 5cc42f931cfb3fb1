"""A scene that is linear and Gaussian, and its exact answers in plain NumPy.

Everybody steps to and fro along y, once a round. Three stand far apart along x, so that a range between neighbours
measures the difference of their x. The first of them passes a known anchor in each round. So does a fourth, who meets
nobody. All start with the same error.
"""

from typing import Any

import numpy as np
import polars as pl

from dslam.events.arrays import Floats, xy
from dslam.model.params import Params
from dslam.model.radio import DEGREES_OF_FREEDOM
from dslam.recording import Recording

ROUNDS = 16
HOMES = np.array([0, 100, 200, -300])  # metres along x
LAST, LONE = 2, 3
START_ERROR, START_SIGMA = 2.0, 1.5  # metres, along x and on each axis
STEP, STEP_NOISE, SIGHTING_NOISE, RANGE_NOISE = 2.0, 0.25, 0.6, 0.3  # m; m/√m; m; m
_NAMES = np.array(["first", "second", "third", "without peers"])
_SLOW = ("_bias", "_drift", ".outliers", ".lost", ".stuck", ".pair_share", ".site_level", ".site_slope", ".p0")


def parameters() -> Params:
    """With no slow errors, outliers or new anchors, and nothing that makes a filter more cautious than its model."""
    names = [entry.name for entry in Params().entries()]
    values: dict[str, Any] = {name: 1e-9 for name in names if name.endswith(_SLOW)} | {"motion.start_noise": 1e-3}
    values |= {"motion.length_noise": STEP_NOISE, "motion.heading_noise": STEP_NOISE, "ranges.noise": RANGE_NOISE}
    values |= {name: 1.0 for name in names if name.endswith(".inflation")}
    values |= {name: 0.999 for name in names if name.endswith(".peer_share")}
    return Params().replace(values | {"anchors.noise": SIGHTING_NOISE})


def draw(random: np.random.Generator, sign: int = 1) -> Recording:
    """It is labelled at the end of each round. The `sign` is that of every noise."""

    def normal(*shape: int) -> np.ndarray:
        return sign * random.normal(size=(*shape, 2)) @ [1, 1j]

    users, t = len(HOMES), 2.0 * np.arange(2 * ROUNDS + 1) + 1
    true = HOMES[:, None] + 1j * STEP * (np.arange(len(t)) % 2) + SIGHTING_NOISE * normal(users, len(t))
    steps = np.diff(true) + STEP_NOISE * np.sqrt(np.abs(np.diff(true))) * normal(users, len(t) - 1)
    ends, when = true[:, 2::2], t[2::2]
    noise = sign * RANGE_NOISE * random.standard_t(DEGREES_OF_FREEDOM, (LAST, ROUNDS))

    def table(who: Any, t: Floats, **columns: Any) -> pl.DataFrame:
        given = {name: np.ravel(values) for name, values in columns.items()}
        return pl.DataFrame({"user": _NAMES[who].repeat(len(t)), "t": np.tile(t, len(_NAMES[who]))} | given)

    everybody, start = slice(None), true[:, 0] + START_ERROR
    ranges = np.abs(np.diff(ends[:LONE], axis=0)) + noise
    return Recording(
        starts=table(everybody, t[:1], x=start.real, y=start.imag).with_columns(sigma=START_SIGMA),
        steps=table(everybody, t[1:], length=np.abs(steps), heading=np.angle(steps)),
        sightings=table([0, LONE], when).with_columns(kind=pl.lit("door")),
        ranges=table(slice(LAST), when, peer=_NAMES[1:LONE].repeat(ROUNDS), distance=ranges),
        anchors=pl.DataFrame({"kind": "door", "x": HOMES[[0, LONE]] * 1.0, "y": 0.0, "sigma": 1e-3}),
        truth=table(everybody, t[::2], x=true[:, ::2].real, y=true[:, ::2].imag),
    )


def by_round(table: pl.DataFrame, *columns: str) -> Floats:
    """[users, rounds, columns] of tracks or labels."""
    rows = table.filter(pl.col("t") % 4 == 1, pl.col("t") > 1).sort("user", "t")
    return rows.select(columns).to_numpy().reshape(len(HOMES), ROUNDS, -1)


def lone_posterior(scene: Recording, *, hindsight: bool) -> tuple[Floats, Floats]:
    """The mean [rounds, 2] and the variance [rounds] of the user who meets nobody, by conditioning the whole path."""
    own = scene.of_users([_NAMES[LONE]])
    length, heading = own.steps["length", "heading"].to_numpy().T
    reckoned = own.starts["x", "y"].to_numpy() + xy(np.cumsum(length * np.exp(1j * heading))[1::2])
    rounds = np.arange(ROUNDS)
    prior = (START_SIGMA**2 + STEP_NOISE**2 * np.cumsum(length)[1::2])[np.minimum.outer(rounds, rounds)]
    gain = np.zeros((ROUNDS, ROUNDS))
    for row, seen in enumerate([ROUNDS] * ROUNDS if hindsight else range(1, ROUNDS + 1)):
        gain[row, :seen] = np.linalg.solve(prior[:seen, :seen] + SIGHTING_NOISE**2 * np.eye(seen), prior[:seen, row])
    return reckoned + gain @ ([HOMES[LONE], 0] - reckoned), np.diag(prior - gain @ prior)


def chain_errors() -> tuple[Floats, Floats]:
    """For the chain's x [rounds, users]: the Kalman filter's expected error, and its standard deviation about that."""
    rows = np.array([[1.0, 0, 0], [-1, 1, 0], [0, -1, 1]])
    noise = np.diag([SIGHTING_NOISE**2, *[RANGE_NOISE**2 * DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM - 2)] * 2])
    walked = 2 * STEP_NOISE**2 * np.sqrt(STEP**2 + 2 * SIGHTING_NOISE**2) * np.eye(3)
    mean, cov, scatter, found = np.full(3, START_ERROR), START_SIGMA**2 * np.eye(3), np.zeros((3, 3)), []
    for _ in range(ROUNDS):
        gain = (cov + walked) @ rows.T @ np.linalg.inv(rows @ (cov + walked) @ rows.T + noise)
        kept = np.eye(3) - gain @ rows
        mean, cov = kept @ mean, kept @ (cov + walked)
        scatter = kept @ (scatter + walked) @ kept.T + gain @ noise @ gain.T
        found.append((mean, np.sqrt(np.diag(scatter))))
    return np.array(found)[:, 0], np.array(found)[:, 1]
