"""That the benchmark reports what was measured. How long anything takes is not tested."""

import pytest

from experiments import benchmark_speed, speed_probes
from tests.evaluation.cases import TINY


def test_verdicts_follow_the_measurements(monkeypatch, capsys):
    seconds = {"joint": 0.2, "isam2": 4.0, "smooth": 3.0, "levenberg-marquardt": 2.0, "dynamicslam": 0.1, "numpy": 0.5}
    monkeypatch.setattr(benchmark_speed, "find_spec", lambda _: True)
    monkeypatch.setattr(benchmark_speed, "probe", lambda *given: {"warm": seconds[given[2]], "error": len(given[2])})
    benchmark_speed.main(["--cached", "--only", "peers", "mall"])
    printed = capsys.readouterr().out
    assert "20.0× faster: 0.2 s against 4 s | at least 40×: MISSED" in printed
    assert "0.7× faster: 3 s against 2 s | at least 3×: MISSED" in printed
    assert "6.00 m against 19.00 m | at most 19 m: met" in printed
    assert "at least 10×: MISSED" in printed
    assert "not measured" in printed


def test_a_batch_is_compared_with_the_same_runs():
    found = speed_probes.batch([TINY, TINY | {"seed": 1}], "dead-reckoning", 6, 4)
    assert found["apart"] == pytest.approx(0, abs=1e-4)
