"""Whole runs, through the same code as `track` and in its precision, against the exact answers of `chain`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dslam.errors import InputError
from dslam.evaluation.batch import track_batch
from dslam.evaluation.scoring import score
from dslam.events.arrays import Floats
from dslam.recording import Recording
from dslam.simulation.scenes import default_truth, simulate
from dslam.verification import chain
from dslam.verification.chain import LAST, LONE, ROUNDS, START_ERROR
from dslam.verification.report import Check, Comparison, average, compare

PARTICLES = {"locate": "user_particles", "dynamicslam": "particles"}
"""The particle filters, and the setting that counts theirs."""
COUNTS = (32, 128, 512)
_PAIRS = 16  # of scenes whose noises are opposite, so that their mean error is the expected one
_SETTLED = ROUNDS // 2
_CROWDS = 24
_CROWD: dict[str, Any] = {"users": 6, "area": 400, "walk_length": 60, "anchors": 6, "aps": 0, "join_window": 5}


class Runs:
    """Of one method on the chain's scenes. A method that breaks down gives NaN, which fails every check."""

    def __init__(self, seed: int, method: str, **options: Any) -> None:
        scenes = [chain.draw(np.random.default_rng([seed, i]), sign) for i in range(_PAIRS) for sign in (1, -1)]
        found = np.full((len(scenes), len(chain.HOMES), ROUNDS, 4), np.nan)
        if results := _tracked(scenes, chain.parameters(), method, seed, **options):
            found = np.array([chain.by_round(each.tracks, "x", "y", "var_x", "var_y") for each in results])
        exact = (chain.lone_posterior(scene, hindsight=method == "smooth") for scene in scenes)
        mean, variance = map(np.array, zip(*exact, strict=True))
        self.method = method
        self.apart = np.sqrt(np.mean((found[:, LONE, :, :2] - mean) ** 2 / variance[..., None]))
        """From the exact mean, in its standard deviations."""
        self.widened = np.mean(found[:, LONE, :, 2:] / variance[..., None])
        self.error = found[..., 0] - np.array([chain.by_round(scene.truth, "x")[..., 0] for scene in scenes])
        """Along x: [scenes, users, rounds]."""
        self.squares = self.error**2 / found[..., 2]

    def exact(self, name: str, claim: str, within: float, wider: float) -> Check:
        return compare(f"{self.method}, {name}", claim, [0, 1], [self.apart, self.widened], [within, wider])

    def expected_error(self) -> tuple[Floats, Floats]:
        """Of the chain's users, with its margin: [rounds, users]."""
        return average(self.error[:, :LONE].reshape(_PAIRS, 2, LONE, ROUNDS).mean(1).T)

    def floor(self) -> Floats:
        return np.sqrt(np.mean(self.error[:, :LONE, _SETTLED:] ** 2, (0, 2)))

    def honest(self) -> Check:
        claim = "over many scenes, each user's squared error is about the variance that it states"
        return compare(f"{self.method}, NEES", claim, 1.0, self.squares[..., _SETTLED:].mean((0, 2)), 0.6)


def _tracked(scenes: list[Recording], params: Any, method: str, seed: int, **options: Any) -> list[Any]:
    try:
        return track_batch(scenes, params, method, (seed + np.arange(len(scenes))) % 2**32, **options)
    except InputError:  # its estimate was not finite
        return []


def of_joint(seed: int, curves: dict[str, Comparison]) -> Iterator[Check]:
    runs = Runs(seed, "joint")
    yield runs.exact("Kalman", "on a linear scene, its means and variances are the Kalman filter's", 0.02, 0.02)
    (expected, scatter), (mean, margin) = chain.chain_errors(), runs.expected_error()
    curves["joint, rounds"] = Comparison(np.arange(1.0, ROUNDS + 1), expected, mean, margin)
    claim = "an anchor and two encounters take every expected error to zero, round by round as in the closed form"
    yield compare("joint, rounds", claim, expected, mean, margin + 0.05 * START_ERROR)
    claim = "the real error levels off where the Riccati equation does"
    yield compare("joint, floor", claim, scatter[-1], runs.floor(), 0.25 * scatter[-1])
    yield runs.honest()


def of_particles(seed: int, method: str, curves: dict[str, Comparison], counts: tuple = COUNTS) -> Iterator[Check]:
    *_, runs = every = [Runs(seed, method, **{PARTICLES[method]: count}) for count in counts]
    claim = f"with {counts[-1]} particles, its means and variances are close to the Kalman filter's"
    yield runs.exact("Kalman", claim, 4 / np.sqrt(counts[-1]), 0.1)
    if len(counts) > 1:
        apart, scaled = np.array([each.apart for each in every]), np.log(counts) - np.log(counts).mean()
        expected = apart[0] * np.sqrt(counts[0] / np.array(counts))
        curves[f"{method}, particles"] = Comparison(np.array(counts), expected, apart, 0 * apart)
        claim = "its distance from the Kalman filter falls as 1/√N; the power of N"
        yield compare(f"{method}, particles", claim, -0.5, scaled @ np.log(apart) / (scaled @ scaled), 0.15)
    # Neither keeps the correlations between users, so an anchor's news reaches the others more slowly than it could.
    mean, least = runs.expected_error()[0][-3:].mean(0), chain.chain_errors()[1][-1]
    claim = "the expected error fades, also two encounters away from the anchor; the share that is left"
    yield compare(f"{method}, rounds", claim, 0.0, mean / START_ERROR, 0.35)
    claim = "the real error levels off at one to three times the Kalman filter's"
    yield compare(f"{method}, floor", claim, 1.9, runs.floor()[: LAST + 1] / least, 1.1)
    yield runs.honest()


def of_smooth(seed: int) -> Iterator[Check]:
    claim = "it is close to a dense solve of the whole path, though it solves for keyframes alone"
    yield Runs(seed, "smooth").exact("dense solve", claim, 0.25, 0.25)


def of_crowds(seed: int) -> Iterator[Check]:
    scenes = [simulate((seed + i) % 2**32, **_CROWD) for i in range(_CROWDS)]
    for method in "joint", "smooth":
        found = [score(result, result.recording).nees for result in _tracked(scenes, default_truth(), method, seed)]
        claim = f"with Bluetooth and unknown anchors, the median NEES of {_CROWDS} simulated crowds is about 2"
        yield compare(f"{method}, crowds", claim, 2.0, np.median(np.array(found or [np.nan], float)), 1.0)


def checks(seed: int, curves: dict[str, Comparison]) -> list[Check]:
    """What is to be drawn of them is put in `curves`."""
    found = [*of_joint(seed, curves), *(check for name in PARTICLES for check in of_particles(seed, name, curves))]
    return [check._replace(is_whole=True) for check in (*found, *of_smooth(seed), *of_crowds(seed))]
