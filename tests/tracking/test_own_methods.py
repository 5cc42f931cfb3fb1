"""Methods from outside the package."""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import dslam
from dslam.cli import main
from dslam.evaluation.sources import source_of
from tests.live.feeding import assert_same, fed, merged, pieces, stroll

SMALL = {"users": 3, "area": 300, "walk_length": 40, "anchors": 0, "join_window": 5, "aps": 0}


@pytest.fixture(scope="module")
def walks():
    return dslam.simulate(**SMALL)


def at_the_start(recording, params, seed):
    assert recording.truth.is_empty()
    return recording.steps.select("user", "t").join(recording.starts.select("user", "x", "y"), on="user")


@dataclass
class Summing(dslam.Filter):
    """Its state is a dict, and it draws random numbers."""

    jitter: float = 0.0

    def init(self, params, sizes, known, settings):
        return {"position": jnp.zeros((sizes.users, 2)), "cov": [jnp.zeros((sizes.users, 2, 2))]}

    def step(self, params, state, tick, key):
        joins = tick.joins
        position = jnp.where(joins.used[:, None], joins.position, state["position"]) + tick.moves.shift
        position += self.jitter * jax.random.normal(key, (2,))
        cov = jnp.where(joins.used[:, None, None], 0.01 * jnp.eye(2), state["cov"][0]) + tick.moves.noise
        return {"position": position, "cov": [cov]}, dslam.Marginals(position, cov)


def test_a_function_is_tracked_scored_saved_and_swept(walks, tmp_path, capsys):
    dslam.register_method("still", at_the_start)
    result = dslam.track(walks, method="still")
    score = dslam.score(result, walks)
    assert score.coverage95 is None and score.median > 3 and result.run["method"] == "still"
    assert dslam.track_batch([walks], method="still")[0].tracks.equals(result.tracks)
    result.save(tmp_path / "result", exports=("tum", "geojson", "html"))
    assert dslam.score(dslam.Result.load(tmp_path / "result"), walks).median == pytest.approx(score.median, abs=1e-3)
    walks.save(tmp_path / "walks")
    assert main(["score", str(tmp_path / "result"), str(tmp_path / "walks"), "--plots", str(tmp_path / "plots")]) == 0
    assert f"{score.median:.2f}" in capsys.readouterr().out
    runs = dslam.sweep(walks, {"method": ["still", "dead-reckoning"]}, seeds=1).runs
    assert runs["median"][0] == score.median and runs["coverage95"].is_null().to_list() == [True, False]


def test_a_function_gets_the_raw_sensors_and_may_state_covariances():
    def by_gps(recording, params, seed):
        return {
            "user": recording.gps["user"],
            "t": recording.gps["t"],
            "x": [seed],
            "y": [0],
            "var_x": [4],
            "var_y": [9],
        }

    dslam.register_method("gps", by_gps)
    logged = dslam.Recording(gps={"user": ["a"], "t": [1.0], "lat": [49.0], "lon": [11.0], "accuracy": [5.0]})
    assert dslam.track(logged, method="gps", seed=7).tracks.rows() == [("a", 1, 7, 0, 4, 9, 0, 0)]


@pytest.mark.parametrize(
    "table",
    [None, 3, {"user": ["a"], "t": [0]}, {"user": [], "t": [], "x": [], "y": []}]
    + [
        {"user": ["a"], "t": [0], "x": [0], "y": [0]} | bad for bad in ({"x": [np.nan]}, {"y": ["far"]}, {"var_x": [1]})
    ],
)
def test_a_bad_table_is_refused_with_the_methods_name(walks, table):
    dslam.register_method("broken", lambda *_: table)
    with pytest.raises(dslam.InputError, match="the method broken"):
        dslam.track(walks, method="broken")


def test_what_a_function_cannot_do_is_said(walks):
    dslam.register_method("still", at_the_start)
    with pytest.raises(dslam.InputError, match="cannot run live"):
        dslam.Tracker(method="still")
    with pytest.raises(dslam.InputError, match="cannot be fitted"):
        dslam.fit(walks, "still")


def test_a_filter_gives_one_result_whole_batched_and_live(walks, tmp_path):
    dslam.register_method("sum", Summing())
    reckoned = dslam.track(walks, method="dead-reckoning").tracks["x", "y"]
    np.testing.assert_allclose(dslam.track(walks, method="sum").tracks["x", "y"], reckoned, atol=0.02)

    dslam.register_method("sum", Summing(jitter=0.3))
    tracked, other = (dslam.track(walks, method="sum", seed=seed) for seed in (1, 2))
    assert (tracked.tracks["x"] - other.tracks["x"]).abs().max() > 0.3
    assert_same(dslam.track_batch([walks], method="sum", seed=1)[0], tracked)
    assert_same(fed(pieces(walks, 3), tmp_path / "sum.npz", method="sum", seed=1).result(), tracked)


def test_a_live_filter_grows_and_takes_users_back():
    dslam.register_method("sum", Summing())
    early = [stroll(f"a{i}", 0.0, x=i) for i in range(30)]
    later = [stroll(f"b{i}", 20.0, x=i) for i in range(40)]
    back = stroll("a0", 40.0).replace(starts=early[0].starts.clear())
    crowd = merged(*early, *later, back)
    live = fed(pieces(crowd, 2), method="sum", idle=5).result().tracks
    np.testing.assert_allclose(live["x"], dslam.track(crowd, method="sum").tracks["x"], atol=1e-3)
    assert live.filter(pl.col("user") == "a0")["x"][-1] > 7


def test_a_state_with_keys_and_small_types_survives_a_checkpoint(walks, tmp_path):
    class Keyed(Summing):
        def init(self, *given):
            return super().init(*given) | {"key": jax.random.key(5), "scale": jnp.full(2, 0.5, jnp.bfloat16)}

        def step(self, params, state, tick, key):
            key, own = jax.random.split(state["key"])
            after, marginals = super().step(params, state, tick, own)
            return state | after | {"key": key}, marginals._replace(position=marginals.position * state["scale"])

    dslam.register_method("keyed", Keyed(jitter=0.3))
    restarted, steady = (fed(pieces(walks, 3), at, method="keyed").result() for at in (tmp_path / "keyed.npz", None))
    assert restarted.tracks.equals(steady.tracks)


def test_a_filter_may_pick_a_reading_where_there_is_none(walks):
    class Loudest(Summing):
        uses = ("bluetooth",)

        def step(self, params, state, tick, key):
            readings = tick.evidence.readings
            after, marginals = super().step(params, state, tick, key)
            return after, marginals._replace(position=marginals.position + readings.used[readings.reading.argmax()])

    dslam.register_method("loudest", Loudest())
    dslam.register_method("sum", Summing())
    silent = walks.replace(bluetooth=walks.bluetooth.clear())
    assert_same(dslam.track(silent, method="loudest"), dslam.track(silent, method="sum"))


def test_a_step_that_forgets_its_state_is_told_so(walks):
    dslam.register_method("odd", type("Odd", (Summing,), {"step": lambda *given: Summing.step(*given)[1]})())
    with pytest.raises(dslam.InputError, match="the step of odd must give two things"):
        dslam.track(walks, method="odd")


def test_a_sweep_does_not_go_on_with_an_edited_method(walks, tmp_path):
    def edited(recording, params, seed):
        return at_the_start(recording, params, seed).with_columns(pl.col("x") + 100)

    dslam.register_method("still", at_the_start)
    first = dslam.sweep(walks, seeds=1, method="still", output=tmp_path / "sweep").runs
    assert dslam.sweep(walks, seeds=1, method="still", output=tmp_path / "sweep").runs["median"].equals(first["median"])
    dslam.register_method("still", edited)
    with pytest.raises(dslam.InputError, match="differs in own methods"):
        dslam.sweep(walks, seeds=1, method="still", output=tmp_path / "sweep")


def test_an_edit_of_what_a_method_calls_or_closes_over_is_seen():
    def method(helper, gain):
        return SimpleNamespace(function=lambda recording, params, seed: gain * helper(recording))

    def one(recording):
        return 1

    def two(recording):
        return 2

    sources = [source_of(method(*given)) for given in ((one, 1.0), (one, 1.0), (two, 1.0), (one, 2.0))]
    assert sources[0] == sources[1] and len(set(sources)) == 3
    bound = [SimpleNamespace(function=partial(f, recording={"gain": [x]})) for f, x in ((one, 1), (one, 2), (two, 1))]
    assert len(set(map(source_of, bound))) == 3


def test_a_fit_trains_through_a_filter():
    dslam.register_method("sum", Summing())
    walks = dslam.simulate(0, {"motion.stride_bias": 0.001, "motion.heading_bias": 0.001}, **SMALL | {"users": 8})
    start = dslam.Params.load("testbed").replace({"motion.stride_scale": 1.15})
    fitted = dslam.fit(walks, "sum", params=start, direct=False, steps=20)
    assert fitted.provenance["kept"] == "end to end" and fitted.motion.stride_scale < 1.12


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("joint", at_the_start, "name of its own"),
        ("a b", at_the_start, "name of its own"),
        ("mine", Summing, "an instance"),
        ("mine", dslam.Filter(), "needs a method `init`"),
        ("mine", type("Odd", (Summing,), {"uses": ("radar",)})(), "`uses` of mine"),
        ("mine", type("Odd", (Summing,), {"uses": ("plan",)})(), "cannot use a plan"),
        ("mine", type("Odd", (Summing,), {"reads": ("particle",)})(), "'particle', which is no setting"),
        ("mine", type("Odd", (Summing,), {"estimate": lambda _, x: x})(), "member `estimate`"),
    ],
)
def test_a_bad_method_is_refused_when_it_is_registered(name, method, message):
    with pytest.raises(dslam.InputError, match=message):
        dslam.register_method(name, method)
