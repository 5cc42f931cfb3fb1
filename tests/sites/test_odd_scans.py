"""Scans that say nothing of place, or of no mapped one."""

from collections import Counter

import numpy as np
import polars as pl
import pytest

import dslam
from dslam.events.screening import REPEATS, plain_name, screened
from dslam.events.walks import build_walks
from tests.sites.building import CROWD, VISITORS, people, site, surveyed, visitors
from tests.sites.test_locating import live


def with_own(recording, table, name, level, users):
    """Each of these users hears that all the way."""
    rows = recording.wifi.filter(pl.col("user").is_in(users)).unique(["user", "t"], maintain_order=True)
    rssi = np.random.default_rng(0).normal(level, 3, rows.height).round()
    rows = rows.with_columns(ap=name, beacon=name, rssi=rssi).select(getattr(recording, table).columns)
    return recording.replace(**{table: getattr(recording, table).vstack(rows)})


def test_a_hotspot_that_mappers_and_visitors_carry_draws_nobody():
    spoilt = surveyed(dslam.Site(), with_own(people(2).of_users(CROWD), "wifi", pl.lit("hotspot"), -30, CROWD[:2]))
    assert not spoilt.knows("hotspot") and spoilt.knows(people(2).wifi["ap"][0])
    carrying = with_own(visitors(), "wifi", pl.lit("hotspot"), -30, VISITORS)
    clean, found = ([dslam.score(live(each, seed=i), each) for i in range(4)] for each in (visitors(), carrying))
    assert sum(each.median for each in found) < 1.15 * sum(each.median for each in clean)
    assert min(each.coverage95 for each in found) > 0.88


def test_a_watch_is_left_out_after_a_few_metres_and_no_fixed_transmitter_is():
    recording = with_own(people(0), "beacons", "watch-" + pl.col("user"), -50, CROWD)
    left = screened(recording, build_walks(recording, Counter()), {}, skipped := Counter())
    assert left.wifi.equals(recording.wifi)
    assert left.beacons.height < 0.2 * recording.beacons.height
    assert skipped.total() == recording.beacons.height - left.beacons.height


def test_a_stream_screens_as_the_whole_does():
    recording = with_own(people(0), "beacons", pl.lit("watch"), -50, CROWD)
    walks, seen = build_walks(recording, Counter()), {}
    parts = [screened(recording.between(t, t + 6), walks, seen, Counter()).beacons for t in range(0, 200, 6)]
    assert (
        pl.concat(parts).sort("user", "t").equals(screened(recording, walks, {}, Counter()).beacons.sort("user", "t"))
    )


def test_a_cached_scan_counts_once(caplog):
    recording = visitors()
    times = (
        recording.wifi.select("user", "t")
        .unique()
        .join(recording.steps.group_by("user").agg(first=pl.min("t")), "user")
    )
    times = times.filter(pl.col("t") > pl.col("first"))
    first = recording.wifi.join(times.group_by("user").agg(pl.min("t")), ["user", "t"])
    cached = first.drop("t").join(times, "user")
    once, again = (
        dslam.track(recording.replace(wifi=each), site=site(), user_particles=256) for each in (first, cached)
    )
    assert again.tracks.equals(once.tracks)
    assert again.run["skipped"][REPEATS] == cached.height - first.height
    assert "repeat the scan before" in caplog.text


def test_an_address_is_the_same_however_it_is_spelled():
    assert {*map(plain_name, ["A8:0C:CA:03:9D:D7", "a8-0c-ca-03-9d-d7", "a80c.ca03.9dd7"])} == {"a8:0c:ca:03:9d:d7"}
    shouted = visitors().replace(wifi=visitors().wifi.with_columns(pl.col("ap").str.to_uppercase()))
    assert live(shouted).tracks.equals(live(visitors()).tracks)


def floor_below():
    """Its own access points, and those of floor 2 through the ceiling."""
    above = visitors().wifi.with_columns(pl.col("rssi") - 20).filter(pl.col("rssi") > -90)
    return visitors().replace(wifi=above.vstack(visitors().wifi.with_columns(pl.col("ap") + "-below")))


def test_visitors_on_a_floor_that_the_site_lacks_stay_unplaced(caplog):
    result = dslam.track(floor_below(), site=site(), user_particles=256)
    assert result.unplaced == VISITORS
    assert "fit no mapped place well" in caplog.text


def test_the_site_does_not_harm_those_who_start_on_a_floor_that_it_lacks():
    recording = floor_below().replace(
        starts=people(1).of_users(VISITORS).starts, truth=people(1).of_users(VISITORS).truth
    )
    alone, sited = (
        dslam.score(dslam.track(recording, None, "locate", site=s, user_particles=256), recording)
        for s in (None, site())
    )
    assert sited.mean < 1.15 * alone.mean and sited.floor_accuracy == 1 and sited.coverage95 > 0.88


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (pl.col("ap") + "-x", "name transmitters that the site lacks"),
        (pl.col("t") - 3600, "on the same clock"),
        (pl.col("age").fill_null(0) + 800, "is age in seconds"),
    ],
)
def test_scans_that_are_of_no_use_are_warned_of_with_the_likely_cause(change, cause, caplog):
    dslam.track(visitors().replace(wifi=visitors().wifi.with_columns(change)), site=site(), user_particles=256)
    assert cause in caplog.text


def test_a_start_in_another_frame_is_left_out_of_a_map(caplog):
    crowd = people(0).of_users(CROWD[:4])
    far = crowd.starts.with_columns(pl.col("y") + 5_470_000 * (pl.col("user") == "u001"))
    found = dslam.build_site(crowd.replace(starts=far))
    assert "u001" in caplog.text
    assert abs(found.centre) < 50 and found.traffic_grid.cell == 1


def test_a_crowd_in_which_few_have_starts_maps_nearly_as_well():
    crowd = people(2).of_users(CROWD)
    sites = (dslam.build_site(crowd.replace(starts=crowd.starts.head(count))) for count in (9, 3))
    every, few = (dslam.score(dslam.track(visitors(), site=each, user_particles=256), visitors()) for each in sites)
    assert few.median < every.median + 1.5 and few.coverage95 > 0.85
