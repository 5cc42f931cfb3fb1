import threading

import jax
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import dslam
from dslam import InputError, Settings, estimators
from dslam.estimators import dead_reckoning
from dslam.evaluation import batch, programs
from dslam.evaluation.padding import common_shapes, pad_events, shape_of
from dslam.tracking.job import Job
from tests.evaluation.cases import TINY, mixed_runs, numbers
from tests.live.feeding import about

RECKON = "dead-reckoning"
ONLINE = (RECKON, "semanticslam", "dynamicslam", "locate", "joint")


@pytest.fixture
def compiled(monkeypatch):
    """The programs that batches have asked for."""
    made = []

    def program(*arguments):
        made.append(programs.Program(*arguments))
        return made[-1]

    monkeypatch.setattr(batch, "Program", program)
    return made


@pytest.mark.parametrize("method", ONLINE)
def test_one_compilation_gives_the_results_of_track_and_the_seed_matters_as_said(method, compiled):
    runs = mixed_runs(method)
    results = dslam.track_batch(**runs)
    assert len(compiled) == 1
    assert [result.recording for result in results] == runs["recording"]
    for i in 0, 2, 3:  # for the others `track` would compile again
        alone = dslam.track(**{name: values[i] for name, values in runs.items()})
        for table in "tracks", "anchors", "encounters":
            assert_frame_equal(getattr(results[i], table), getattr(alone, table), abs_tol=1e-3)
        assert results[i].run == about(alone.run) | {"input": alone.run["input"]}
    assert np.abs(numbers(results[:1]) - numbers(results[2:3])).max() > 0.05
    assert (numbers(dslam.track_batch(**runs | {"seed": 9})) != numbers(results)).any() == estimators.get(method).random


def test_a_full_map_sends_the_run_to_track(monkeypatch):
    def cramped(*arguments):
        found = dead_reckoning.run(*arguments)
        return found._replace(position=found.position + 5, evicted=found.evicted + 1)

    monkeypatch.setattr(batch, "Program", lambda run, *rest: programs.Program(cramped, *rest))
    scene = dslam.simulate(0, **TINY)
    assert_frame_equal(dslam.track_batch(scene, None, RECKON)[0].tracks, dslam.track(scene, None, RECKON).tracks)


def test_a_stack_is_cut_to_fit_the_memory(compiled):
    scene, base = dslam.simulate(0, **TINY), dslam.Params()
    params = [base.replace({"motion.stride_scale": scale}) for scale in np.linspace(0.8, 1.2, 11)]
    runs = [batch.Run(Job(dead_reckoning.METHOD, p, 0, Settings()), scene) for p in params]

    def stacked(memory):
        hardware = programs.find_hardware()._replace(vectorise=True, memory=memory)
        found = dict(batch.run_all(runs, lambda i, result: (i, result()), hardware))
        return numbers(found[i] for i in range(len(runs))), programs.bytes_needed(compiled[-1]._compiled)

    whole, needed = stacked(1e9)
    in_parts, each = stacked(0.8 * needed)
    assert compiled[0].at_once == 11
    assert 1 < compiled[1].at_once <= 4
    assert each <= 0.4 * needed
    np.testing.assert_allclose(in_parts, whole, atol=1e-4)
    np.testing.assert_allclose(whole, numbers(dslam.track_batch(scene, params, RECKON)), atol=1e-4)


def test_with_little_memory_runs_go_one_at_a_time(compiled, caplog):
    runs = mixed_runs(RECKON)
    np.testing.assert_allclose(
        numbers(dslam.track_batch(**runs, memory=1e-6)), numbers(dslam.track_batch(**runs)), atol=1e-4
    )
    assert compiled[0].at_once == 1 < compiled[-1].at_once
    assert "more than the memory allowed" in caplog.text


def test_runs_go_side_by_side(monkeypatch):
    monkeypatch.setattr(batch, "cores", lambda: 2)
    run = batch.Run(Job(dead_reckoning.METHOD, dslam.Params(), 0, Settings()), dslam.simulate(0, **TINY))
    both = threading.Barrier(2, timeout=60)
    assert sorted(batch.run_all([run, run], lambda *_: both.wait(), programs.find_hardware())) == [0, 1]


def test_double_precision_reaches_the_threads():
    scene = dslam.simulate(0, **TINY)
    with jax.enable_x64():
        batched, alone = dslam.track_batch(scene, None, RECKON), dslam.track(scene, None, RECKON)
    np.testing.assert_allclose(numbers(batched), numbers([alone]), atol=1e-10)


def test_like_shapes_are_merged_and_unlike_ones_are_not():
    small, wide, huge, roomy = (
        ((rows, 8), (room, 0)) for rows, room in [(9000, 30), (8000, 40), (10**6, 40), (8000, 999)]
    )
    compiled = []
    chosen = common_shapes([small, wide, huge, roomy], compiled)
    assert chosen == {small: ((9000, 8), (40, 0)), wide: ((9000, 8), (40, 0)), huge: huge, roomy: roomy}
    assert common_shapes([((8500, 8), (35, 0))], compiled) == {((8500, 8), (35, 0)): chosen[small]}
    assert len(compiled) == 3
    assert list(common_shapes([((9500, 8), (20, 0))], compiled).values()) == [((9500, 8), (40, 0))]


def test_padding_keeps_the_values():
    events = {"a": np.arange(4.0).reshape(2, 2), "b": np.array(0.5)}
    padded = pad_events(events, ((3, 2), ()))
    assert shape_of(padded) == ((3, 2), ())
    assert (padded["a"].tolist(), padded["b"]) == ([[0, 1], [2, 3], [0, 0]], 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "kalman"}, "must be one of"),
        ({"seed": [0, 1], "params": [None] * 3}, "params has 3, seed has 2"),
        ({"seed": [0, -1]}, "seed must be"),
        ({"recording": "folder"}, "takes Recordings"),
        ({"memory": 0}, "gigabytes above 0"),
        ({"devices": []}, "devices must be"),
        ({"devices": ["cpu"]}, "devices must be"),
        ({"particle": 3}, "no setting 'particle'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        dslam.track_batch(**{"recording": dslam.simulate(0, **TINY)} | arguments)


def test_no_runs_give_no_results():
    assert dslam.track_batch([]) == []
