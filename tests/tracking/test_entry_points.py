"""The same recordings, through every entry point, give the same tracks, map and warnings."""

import json
import logging
import re
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.evaluation.sweeping import metrics
from dslam.files.store import read_store
from dslam.learning.examples import build_examples
from dslam.learning.validation import held_out
from dslam.live.public import independent
from dslam.tracking.job import Job
from tests.live.feeding import assert_same, fed, pieces
from tests.server.serving import Bench
from tests.sites import building as two_floors

SCENE = {"users": 4, "area": 300, "walk_length": 60, "anchors": 6, "known_anchors": 2, "join_window": 5}
OURS = pl.col("user") == "u001"
LIVE = ["dead-reckoning", "dynamicslam", "joint", "locate"]


@cache
def building(seed):
    """Walks with fixes, in which one user changes floor at a random time."""
    walks, random = dslam.simulate(seed, factor_period=20, **SCENE), np.random.default_rng(seed)

    user = random.choice(walks.starts["user"].to_numpy())
    t = np.quantile(walks.steps.filter(user=user)["t"], random.uniform(0.6, 0.9))
    upstairs = (pl.col("user") == user) & (pl.col("t") >= t)
    return walks.replace(
        floor_changes={"user": [user], "t": [t], "change": [1]},
        truth=walks.truth.with_columns(floor=upstairs.cast(pl.Int32)),
        wifi=walks.wifi.with_columns(pl.col("ap") + upstairs.cast(pl.String)),
        sightings=walks.sightings.filter(~upstairs),
    )


@cache
def site_of(seed):
    """As if others had mapped it, so that a fit may use these walks."""
    return replace(dslam.build_site(building(seed), plan=dslam.simulate_plan(seed, **SCENE)), walks=frozenset())


@contextmanager
def warnings_of(caplog):
    """Filled at the end, and without the figures, which a live run estimates from less."""
    said = set()
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        yield said
    said |= {re.sub(r"(?<!u0)(?<!u00)(?<!u)\d+", "#", message) for message in caplog.messages}


def assert_alike(found, expected, metres):
    """Once rounding has tipped a particle filter's draw, its variances are only as near as its noise allows."""
    if metres > 0.1:
        variances = [result.tracks["var_x", "var_y"] for result in (found, expected)]
        np.testing.assert_allclose(*(each.mean() for each in variances), rtol=0.1)
        found = replace(found, tracks=found.tracks.with_columns(variances[1]))
    assert_same(found, expected, metres)


def served(folder, recording, method, site):
    """The server's tracks. Its sender lets the clock run on, so that all of them are final."""
    folder.mkdir()
    if site:
        site.save(folder / "site")
    bench = Bench(
        folder,
        method=method,
        options={"params": "testbed", "seed": 3} | ({"site": str(folder / "site")} if site else {}),
    )
    for now, piece in enumerate(pieces(recording.without_labels(), 10)):
        tables = {name: table.to_dicts() for name, table in piece.tables().items() if not now or name != "anchors"}
        bench.feed(json.loads(json.dumps(tables)), now)
    assert read_store(folder).steps.height == recording.steps.height
    return pl.concat(bench.track(user).with_columns(user=pl.lit(user)) for user in sorted(recording.starts["user"]))


@pytest.mark.parametrize(("method", "seed"), [*((method, 0) for method in [*LIVE, "smooth"]), ("joint", 1)])
def test_every_entry_point_gives_what_track_does(method, seed, tmp_path, caplog):
    walks = building(seed)
    given = {"method": method, "site": site_of(seed) if method in ("locate", "smooth") else None}
    with warnings_of(caplog) as expected:
        tracked = dslam.track(walks, seed=3, **given)
    assert set(tracked.tracks["floor"]) == {0, 1} and ("plan" in tracked.run) == bool(given["site"])
    # Rounding now and then tips a particle filter's draw.
    metres = 0.5 if method in ("dynamicslam", "locate") else 0.005

    with warnings_of(caplog) as said:
        (batched,) = dslam.track_batch([walks], seed=3, **given)
    assert_alike(batched, tracked, metres)
    run = tracked.run | (
        {"log_evidence": pytest.approx(tracked.run["log_evidence"], abs=0.01, rel=metres / 10)}
        if method in LIVE
        else {}
    )
    assert (said, batched.run) == (expected, run | {key: batched.run[key] for key in {"solver"} & set(batched.run)})

    with warnings_of(caplog) as said:
        row = dslam.sweep(walks, seeds=[3], **given).runs.row(0, named=True)
    assert said == expected and metrics(tracked) == pytest.approx(
        {name: row[name] for name in metrics(tracked)}, abs=metres
    )

    placed = dslam.sites.site.in_site(walks, given["site"], None)
    (example,) = build_examples(placed, dslam.Settings())
    example.held[:] = True
    params = dslam.Params.load("testbed")
    with warnings_of(caplog) as said:
        validated = held_out(Job(dslam.estimators.get(method), params, 3, dslam.Settings()), [example], warn=True)
    assert said == expected and validated["median"] == pytest.approx(dslam.score(tracked, walks).median, abs=0.01)

    if method in LIVE:
        with warnings_of(caplog) as said:
            live = fed(pieces(walks, 3 + 4 * seed), tmp_path / "live.npz", seed=3, **given).result()
        assert_alike(live, tracked, metres)
        assert (said, live.run | {"input": run["input"]}) == (expected, run)  # a stream has no whole to hash
        rows = served(tmp_path / "server", walks, method, given["site"])
        tracked = dslam.track(walks, independent(params), seed=3, **given)  # a server's users share no biases
        assert rows["user", "floor"].rows() == tracked.tracks.sort("user", "t")["user", "floor"].rows()
        np.testing.assert_allclose(rows["x", "y"], tracked.tracks.sort("user", "t")["x", "y"], atol=metres)


def through(entry, walks, folder, **given):
    """A result, where the entry point gives one."""
    if entry == "track":
        return dslam.track(walks, **given)
    if entry == "track_batch":
        return dslam.track_batch([walks], **given)[0]
    if entry == "Tracker":
        return fed(pieces(walks, 5), folder / "live.npz", **given).result()
    if entry == "sweep":
        dslam.sweep(walks, seeds=1, **given)
    elif entry == "fit":
        dslam.fit(walks, steps=0, direct=False, freeze="*", **given)
    else:
        served(folder / "server", walks, None, given.get("site"))
    return None


each_entry_point = pytest.mark.parametrize("entry", ["track", "track_batch", "sweep", "fit", "Tracker", "server"])


@each_entry_point
@pytest.mark.parametrize("doubted", ["start", "clock"])
def test_a_wrong_start_or_clock_is_given_up_everywhere(entry, doubted, tmp_path, caplog):
    walks = dslam.simulate(1, users=4, area=300, walk_length=120, anchors=0, join_window=5, aps=0)
    if doubted == "start":
        walks = walks.replace(starts=walks.starts.with_columns(pl.col("x") + 30 * OURS))
    else:
        timed = {name: table for name, table in walks.tables().items() if "t" in table.columns}
        walks = walks.replace(**{name: table.with_columns(pl.col("t") + 6 * OURS) for name, table in timed.items()})
    with warnings_of(caplog) as said:
        result = through(entry, walks, tmp_path)
    (warning,) = (message for message in said if "contradict" in message)
    who = " ##" if entry == "server" else "u001"  # a server's log has keys for ids: this is the second to come
    assert warning.startswith(f"The encounters of {who} contradict their track: their {doubted}")
    assert entry != "server" or "of  #2 contradict" in caplog.text
    if result:
        assert [(each["user"], each["doubted"]) for each in result.run["contradictions"]] == [("u001", doubted)]
        score = dslam.score(result, walks.of_users("u001"))
        assert score.coverage95 > 0.8 and (doubted == "clock" or score.errors["error"][-1] < 3)
        assert ("u001" in result.encounters["user"]) == (doubted == "start")


def test_a_track_that_goes_astray_keeps_its_start_and_gets_honest_ellipses():
    walks = dslam.simulate(1, users=4, area=300, walk_length=120, anchors=0, join_window=5, aps=0)
    leap = OURS & (pl.col("t") == walks.steps.filter(OURS, pl.col("t") > 30)["t"].min())
    result = dslam.track(walks.replace(steps=walks.steps.with_columns(pl.col("length") + 25 * leap)))
    assert [(each["user"], each["doubted"]) for each in result.run["contradictions"]] == [("u001", "track")]
    score = dslam.score(result, walks.of_users("u001"))
    assert score.coverage95 > 0.95 and score.errors.filter(pl.col("t") < 29)["error"].max() < 3


def test_a_live_track_that_goes_astray_keeps_the_past_that_encounters_bore_out():
    walks = dslam.simulate(1, users=8, area=1500, walk_length=500, anchors=0, join_window=5, wifi_period=0)
    unseen = (pl.col("user") == "u000") & pl.col("t").is_between(253, 282)
    result = fed(pieces(walks.replace(steps=walks.steps.filter(~unseen)), 30)).result()
    assert [(each["user"], each["doubted"]) for each in result.run["contradictions"]] == [("u000", "track")]
    errors = dslam.score(result, walks.of_users("u000")).errors
    assert errors.filter(pl.col("t") < 253)["error"].median() < 3 > errors.filter(pl.col("t") > 380)["error"].median()
    assert result.tracks.filter(pl.col("user") == "u000", pl.col("t") < 150)["var_x"].max() < 25


def test_a_map_limit_below_the_given_anchors_holds_them_whole_and_live():
    walks = dslam.simulate(0, **SCENE | {"anchors": 12, "known_anchors": 9})
    given = {"method": "dynamicslam", "max_anchors": 8}
    tracked = dslam.track(walks, **given)
    assert tracked.anchors.height == walks.anchors.height == 9
    assert_alike(fed(pieces(walks, 10), **given).result(), tracked, 0.5)


@each_entry_point
def test_a_site_picks_its_method_and_has_its_plan_checked_everywhere(entry, tmp_path, caplog):
    walks = building(0)
    site = site_of(0)
    # A site that is mapped shares its programs with the first test.
    far = replace(
        dslam.Site() if entry in ("track", "Tracker") else site, plan=site.plan.transformed(lambda xy: xy + 200)
    )
    with warnings_of(caplog) as said:
        result = through(entry, walks, tmp_path, site=far)
    assert any(message.startswith("The plan does not fit the walks: #% of their way") for message in said)
    assert not result or (result.run["method"], "outside it" in result.run["plan"]["problem"]) == ("locate", True)


def test_a_fit_validates_smooth_on_the_plan_that_it_was_given():
    walks = building(0)
    site = site_of(0)
    walks = walks.replace(bluetooth=walks.bluetooth.clear(), sightings=walks.sightings.clear())
    before = [
        dslam.fit(walks, "smooth", plan=plan, steps=0, direct=False).provenance["held_out"]["before"]["median"]
        for plan in (None, site.plan)
    ]
    errors = [
        dslam.score(dslam.track(walks, None, "smooth", plan=plan), walks.of_users(walks.starts.sort("t")["user"][-1]))
        for plan in (None, site.plan)
    ]
    assert before == pytest.approx([each.median for each in errors], abs=0.005) and abs(before[0] - before[1]) > 0.03


@pytest.mark.parametrize("entry", ["track", "Tracker"])
def test_a_visitors_floor_is_found_and_a_fix_that_names_it_leaves_it_so(entry, tmp_path):
    visitors = two_floors.visitors().of_users("u009")
    late = visitors.truth.sort("t")[visitors.truth.height * 3 // 4]
    result = through(entry, visitors.replace(fixes=late.with_columns(sigma=1.0)), tmp_path, site=two_floors.site())
    assert set(result.tracks.tail(result.tracks.height // 2)["floor"]) == {2}
