"""Checks, how a measurement is compared with a closed form, and the report."""

from dataclasses import dataclass, field
from os import PathLike
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dslam._version import __version__
from dslam.events.arrays import Floats
from dslam.files.atomic import atomic_folder, json_text

FALSE_ALARM = 1e-5
"""The chance that Monte Carlo noise alone fails a check."""
ROUNDING = 1e-5  # added to every margin


class Check(NamedTuple):
    """Where many numbers were compared, the figures are those of the one that came nearest to failing."""

    name: str
    claim: str
    expected: float
    measured: float
    margin: float  # half the width of the interval about `measured`
    passed: bool
    is_limit: bool = False  # it shows where a claim stops holding
    is_whole: bool = False  # it is of whole runs, and not of one update


class Comparison(NamedTuple):
    """For the picture: lines of measurements with their margins, and the closed forms. Each is [points, lines]."""

    x: Floats
    expected: Floats
    measured: Floats
    margin: Floats


def average(samples: ArrayLike) -> tuple[Floats, Floats]:
    """The means over the last axis, and margins that hold for all of them at once (Bonferroni)."""
    values = np.asarray(samples, float)
    mean = values.mean(-1)
    reach = NormalDist().inv_cdf(1 - FALSE_ALARM / (2 * mean.size))
    return mean, reach * values.std(-1, ddof=1) / np.sqrt(values.shape[-1])


def compare(
    name: str, claim: str, expected: ArrayLike, measured: ArrayLike, margin: ArrayLike = 0.0, *, holds: ArrayLike = True
) -> Check:
    """It passes if every measurement is within its margin, and the claim's inequality `holds`. NaN fails."""
    want, got, within = (np.ravel(a) for a in np.broadcast_arrays(expected, measured, np.add(margin, ROUNDING)))
    excess = np.nan_to_num(np.abs(got - want) / within, nan=np.inf)
    worst = excess.argmax()
    passed = bool(excess[worst] <= 1 and np.asarray(holds).all())
    return Check(name, claim, float(want[worst]), float(got[worst]), float(within[worst]), passed)


def limit(check: Check) -> Check:
    """The check, marked as one that shows where a claim stops holding."""
    return check._replace(is_limit=True)


@dataclass(frozen=True, eq=False)
class Report:
    """What `verify` found."""

    checks: tuple[Check, ...]
    curves: dict[str, Comparison] = field(repr=False)
    seed: int
    trials: int

    @property
    def passed(self) -> bool:
        """Whether every check did."""
        return all(check.passed for check in self.checks)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `checks.json` and `convergence.png`, whole or not at all."""
        from dslam.plots.convergence import draw  # matplotlib is slow to import

        not_json = np.inf, -np.inf
        checks = [{k: None if v != v or v in not_json else v for k, v in c._asdict().items()} for c in self.checks]
        content = {"format": "dslam-verification", "format_version": 1, "package_version": __version__}
        content |= {"seed": self.seed, "trials": self.trials, "passed": self.passed, "checks": checks}
        with atomic_folder(folder, overwrite=overwrite) as staged:
            (staged / "checks.json").write_bytes(json_text(content).encode())
            draw(self.curves, staged / "convergence.png")
