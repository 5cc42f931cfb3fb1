import os
import subprocess
import sys
from unittest.mock import Mock

import pytest

import dslam
from dslam.compilation import compiler_options

PROGRAM = """
import jax, numpy, pathlib, sys
from dslam.compilation import use_disk_cache

use_disk_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))


def run():
    jax.clear_caches()
    hits.clear()
    assert float(jax.jit(lambda x: 2 * x)(numpy.float32(3))) == 6
    return any(hits)


run()
[entry] = pathlib.Path(sys.argv[1]).glob("*lambda*")
assert run()
for damaged in entry.read_bytes()[:50], b"":
    entry.write_bytes(damaged)
    assert not run()
entry.unlink()
assert [run(), run()] == [False, True]
"""


def run(program, folder, **variables):
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    subprocess.run([sys.executable, "-c", program, folder], env=env | variables, check=True)


def test_a_damaged_cache_entry_costs_only_a_compilation(tmp_path):
    run(PROGRAM, tmp_path, DSLAM_CACHE=str(tmp_path))


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is another")
@pytest.mark.parametrize(("variables", "made"), [({}, ["dslam"]), ({"DSLAM_CACHE": ""}, [])])
def test_the_cache_is_the_users_unless_it_is_switched_off(tmp_path, variables, made):
    run("import dslam.compilation as c; c.use_disk_cache()", tmp_path, XDG_CACHE_HOME=str(tmp_path), **variables)
    assert [path.name for path in tmp_path.iterdir()] == made


def test_a_command_replays_its_traces_and_nobody_else_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dslam.simulate(0, users=2, area=300, walk_length=20, anchors=3, aps=0).save("walks")
    cache = tmp_path / "cache"
    start = """
import jax, pathlib, pytest, sys
from dslam.cli import main
from dslam.model import motion

def track(output, as_command=True):
    jax.clear_caches()
    sys.argv[1:] = f"track walks -o {output} --method dead-reckoning".split()
    assert main(None if as_command else sys.argv[1:]) == 0
"""
    later = """
move, motion.move = motion.move, None  # so nothing can be traced
with pytest.raises(TypeError, match="not callable"):
    track("never", as_command=False)
track("second")

motion.move = move
[trace] = pathlib.Path("cache").glob("trace-*")
trace.write_bytes(trace.read_bytes()[:100])
track("third")
assert trace.stat().st_size > 100
"""
    run(start + "track('first')", cache, DSLAM_CACHE=str(cache))
    run(start + later, cache, DSLAM_CACHE=str(cache))
    assert len({(tmp_path / name / "tracks.csv").read_bytes() for name in ("first", "second", "third")}) == 1


def test_a_gpu_is_not_asked_for_the_deterministic_scatter_that_mixes_runs():
    assert compiler_options(Mock(platform="gpu")) == {}
