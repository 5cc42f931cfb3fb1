import json

import jax
import jax.numpy as jnp
import pytest

import dslam
from dslam.cli import main
from dslam.estimators.joint import kalman, moments
from dslam.estimators.smooth import landmarks
from dslam.evaluation import programs
from dslam.model import radio, updates
from dslam.verification import filters


def test_the_claims_hold_and_are_written(tmp_path, capsys):
    assert main(["verify", "-o", str(tmp_path), "--trials", "1000"]) == 0
    assert "32 of 32" in capsys.readouterr().out
    saved = json.loads((tmp_path / "checks.json").read_text(encoding="utf-8"))
    assert saved["passed"] and sum(check["is_limit"] for check in saved["checks"]) == 4
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert main(["verify", "-o", str(tmp_path)]) == 2


def test_broken_updates_fail(monkeypatch, capsys):
    """The offset update forgets the other's uncertainty and overstates R; the range update does nothing.

    `joint` is a hundredth off in its Jacobians, and overstates the noise of ranges.
    """
    offset_update = updates.offset_update
    monkeypatch.setattr(
        updates, "offset_update", lambda user, other, r, *z: offset_update(user, other.scaled(0.0), 1.5 * r, *z)
    )
    monkeypatch.setattr(updates, "range_update", lambda user, *_: (user, 0.0))
    measure, radial = kalman._measure, moments.radial_moments
    monkeypatch.setattr(kalman, "_measure", lambda *a: 1.01 * measure(*a))
    monkeypatch.setattr(moments, "radial_moments", lambda c, *a: radial(c._replace(noise=1.5 * c.noise), *a))
    assert main(["verify", "--trials", "1000", "--no-runs"]) == 1
    printed = capsys.readouterr().out
    for name in "Lemma 1", "Lemma 2", "Map update", "Contraction rate", "Theorem", "Range only":
        assert f"FAILED {name}:" in printed
    assert printed.count("FAILED Joint") == 3


FAULTS = {
    "a NaN": ("dynamicslam", updates, "range_update", lambda out: jax.tree.map(lambda a: a * jnp.nan, out), "rounds"),
    "a wrong sign": ("joint", moments, "from_readings", lambda out: out._replace(residual=-out.residual), "rounds"),
    "a small covariance": (
        *("joint", kalman, "update"),
        lambda out: (out[0]._replace(cov=0.9 * out[0].cov), out[1]),
        "Kalman",
    ),
    "a wrong density": ("locate", radio, "student_density", lambda out: 0 * out + 1, "rounds"),
    "heavy weights": ("smooth", landmarks, "tie_rows", lambda out: [*out] * 3, "dense solve"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_whole_runs_notice(fault, monkeypatch):
    method, module, name, spoil, check = FAULTS[fault]
    function = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: spoil(function(*args, **options)))
    others = {"joint": filters.of_joint(0, {}), "smooth": filters.of_smooth(0)}
    # A remembered program would not show the fault, and a faulty one must not be remembered.
    monkeypatch.setattr(programs, "_compile", programs._compile.__wrapped__)
    found = list(others.get(method) or filters.of_particles(0, method, {}, (128,)))
    assert f"{method}, {check}" in {each.name for each in found if not each.passed}


@pytest.mark.parametrize("arguments", [{"trials": 5}, {"trials": 1e4}, {"seed": -1}])
def test_bad_arguments(arguments):
    with pytest.raises(dslam.InputError, match=next(iter(arguments))):
        dslam.verify(**arguments)
