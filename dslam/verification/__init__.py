"""The paper's convergence claims, checked on the product's own update code. See docs/how-it-works/paper.md."""

from numbers import Integral

import jax

from dslam.compilation import use_disk_cache
from dslam.errors import checked
from dslam.tracking.job import check_seed
from dslam.verification import filters, joint, lemmas, theorem
from dslam.verification.report import Check, Comparison, Report

__all__ = ["Check", "Report", "verify"]


def verify(seed: int = 0, trials: int = 2000, *, whole_runs: bool = True) -> Report:
    """Check Lemmas 1 and 2, the theorem and their limits, and `whole_runs` of the methods, against closed forms."""
    trials = checked("trials", trials, 1000, 50_000, Integral)
    check_seed(seed)
    use_disk_cache()
    curves: dict[str, Comparison] = {}
    with jax.enable_x64():  # so that rounding plays no part in the checks that are exact
        checks = [*lemmas.checks(seed, trials, curves), *theorem.checks(seed, trials, curves), *joint.checks(seed)]
    checks += filters.checks(seed, curves) if whole_runs else []
    return Report(tuple(sorted(checks, key=lambda check: (check.is_whole, check.is_limit))), curves, int(seed), trials)
