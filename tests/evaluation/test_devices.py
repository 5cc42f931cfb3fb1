"""Several devices and several processes. JAX fixes both at its start, so they are children of the test."""

import os
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import dslam
from dslam.cli import main
from dslam.evaluation.journal import JOURNAL
from tests.evaluation.cases import TINY, mixed_runs, numbers

ON_DEVICES = """
import jax, numpy as np, dslam
from dslam.evaluation import batch, programs
from tests.evaluation.cases import mixed_runs, numbers, quick_options

programs.compiler_options, made = quick_options, []
batch.Program = lambda *arguments: made.append(programs.Program(*arguments)) or made[-1]
found = {"dynamicslam": numbers(dslam.track_batch(**mixed_runs("dynamicslam")))}
found["dead-reckoning"] = numbers(dslam.track_batch(**mixed_runs("dead-reckoning"), devices=jax.devices()[1:]))
batch.find_hardware = lambda *given: programs.find_hardware(*given)._replace(vectorise=True)  # as on accelerators
found["joint"] = numbers(dslam.track_batch(**mixed_runs("joint")))
shardings = [program._compiled.output_shardings.position for program in made]
assert [(len(s.device_set), s.is_fully_replicated) for s in shardings] == [(3, False), (2, False), (3, False)]
np.savez("found.npz", **found)
"""
IN_PROCESSES = """
import sys, shlex
from dslam.cli import main
from dslam.evaluation import sweeping

line, port, me = sys.argv[1:]
scored, metrics = [], sweeping.metrics
sweeping.metrics = lambda *both: scored.append(1) or metrics(*both)
first = main(shlex.split(f"{line} -o two --coordinator 127.0.0.1:{port} --processes 2 --process-id {me}"))
different = main(shlex.split(f"{line} -o never --seed {me}"))
one_is_wrong = main(shlex.split(f"{line} -o never --set anchors.p0={me}"))
print("statuses", first, different, one_is_wrong, "scored", len(scored))
"""


def run_children(code, arguments, folder, devices):
    """Run them all at once, and give what each printed."""
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    with ExitStack() as stack:
        children = []
        for words in arguments:
            line, pipes = [sys.executable, "-c", code, *words], {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
            children.append(
                stack.enter_context(subprocess.Popen(line, cwd=folder, env=environment, text=True, **pipes))
            )
            stack.callback(children[-1].kill)
        printed = [child.communicate(timeout=600)[0] for child in children]
    assert [child.returncode for child in children] == [0] * len(children), "\n".join(printed)
    return printed


def test_several_devices_give_the_results_of_one(tmp_path):
    run_children(ON_DEVICES, [[]], tmp_path, devices=3)
    with np.load(tmp_path / "found.npz") as found:
        assert len(found) == 3
        for method, sharded in found.items():
            np.testing.assert_allclose(sharded, numbers(dslam.track_batch(**mixed_runs(method))), atol=1e-3)


def test_two_processes_share_the_rest_of_a_sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in TINY.items())
    scales = ",".join(f"{scale:.2f}" for scale in np.linspace(0.8, 1.2, 14))
    line = f"sweep --method dead-reckoning --vary motion.stride_scale={scales} --seeds 5 {scenario}"
    for folder in "one", "two":
        assert main(shlex.split(f"{line} -o {folder}")) == 0
    Path("two/runs.csv").unlink()
    Path("two", JOURNAL).write_text("".join(Path("one", JOURNAL).read_text().splitlines(keepends=True)[:5]))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])

    first, second = run_children(IN_PROCESSES, [[line, port, "0"], [line, port, "1"]], tmp_path, devices=2)
    assert "statuses 0 2 2 scored 33" in first
    assert "statuses 0 2 2 scored 32" in second
    assert "differ in seeds" in second
    assert "must be above 0, and is 0.0 (process 0)" in second
    assert not Path("never").exists()
    for table in "runs.csv", "summary.csv":
        assert_frame_equal(pl.read_csv(f"two/{table}"), pl.read_csv(f"one/{table}"), abs_tol=1e-4)
