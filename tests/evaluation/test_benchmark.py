"""`dslam bench`, and the paths of an accelerator as far as a CPU can take them."""

import jax
import numpy as np
import polars as pl
import pytest

import dslam
from dslam.cli import main
from dslam.evaluation import batch, benchmark, programs
from tests.evaluation.cases import mixed_runs, numbers

LINE = "bench --methods dead-reckoning --batches 1 4 --users 3 --area 300 --walk-length 40 -o"
OUT_OF_MEMORY = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes")


@pytest.fixture
def vectorised(monkeypatch):
    monkeypatch.setenv("DSLAM_CACHE", "")  # the command sets it
    for module in batch, benchmark:
        on_cpu = programs.find_hardware
        monkeypatch.setattr(
            module, "find_hardware", lambda *given, f=on_cpu: f(*given)._replace(vectorise=not any(given))
        )


def test_it_times_every_stage_and_compares_with_the_cpu(tmp_path, vectorised):
    assert main([*LINE.split(), str(tmp_path)]) == 0
    rows = pl.read_csv(tmp_path / "bench.csv")
    assert rows["task", "runs", "agrees"].rows() == [("run", 1, True), ("batch", 4, True), ("gradient", 1, None)]
    assert (rows["prepare_s", "run_s", "score_s", "peak_gb"].fill_null(1).to_numpy() > 0).all()


def test_a_device_that_disagrees_fails(tmp_path, vectorised, monkeypatch):
    lane = programs._lane
    monkeypatch.setattr(programs, "_lane", lambda *given: (e := lane(*given))._replace(position=e.position + 0.1))
    assert main([*LINE.split(), str(tmp_path), "--no-gradient"]) == 1


def limit_memory(monkeypatch, most):
    compile_for = programs._compile

    class Limited:
        def __init__(self, *given):
            self.compiled, self.lanes = compile_for(*given), given[-1]
            self.memory_analysis = self.compiled.memory_analysis

        def __call__(self, stack):
            if (self.lanes or 1) > most:
                raise OUT_OF_MEMORY
            return self.compiled(stack)

    monkeypatch.setattr(programs, "_compile", Limited)


def test_out_of_memory_halves_the_batch(vectorised, monkeypatch, caplog):
    expected = numbers(dslam.track_batch(**mixed_runs("dead-reckoning")))
    limit_memory(monkeypatch, 1)
    np.testing.assert_allclose(numbers(dslam.track_batch(**mixed_runs("dead-reckoning"))), expected, atol=1e-4)
    assert "now takes 1 run(s)" in caplog.text


def test_one_run_that_does_not_fit_is_a_clear_error(tmp_path, vectorised, monkeypatch, capsys):
    limit_memory(monkeypatch, 0)
    line = "sweep --method dead-reckoning --seeds 2 --users 3 --area 300 --walk-length 40 -o"
    assert main([*line.split(), str(tmp_path)]) == 2
    assert "error: out of memory" in capsys.readouterr().err
