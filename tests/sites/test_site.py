import json
from collections import Counter

import numpy as np
import polars as pl
import pytest

import dslam
from dslam import InputError, Site
from dslam.events.arrays import stack
from dslam.events.trails.matcher import TrailMatcher
from dslam.events.walks import build_walks
from dslam.geo import to_geographic
from dslam.sites.matching import WIFI
from dslam.sites.site import in_site
from tests.sites.building import CROWD, SCENE, people, site, surveyed, visitors


@pytest.fixture
def saved(tmp_path):
    site().save(tmp_path / "site")
    return tmp_path / "site"


def test_a_site_comes_back_whole_with_its_plan(tmp_path):
    own = in_site(visitors(), site(), dslam.simulate_plan(3, **SCENE)).site
    own.save(tmp_path / "site")
    back = Site.load(tmp_path / "site")
    assert back.traffic.equals(own.traffic)
    assert back.plan.drawing() == own.plan.drawing()
    assert len(back.fingerprints[WIFI].floor) > 100
    for a, b in zip(back.fingerprints[WIFI], own.fingerprints[WIFI], strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_site_is_the_same_whoever_walked_and_whenever():
    crowd = people(0).of_users(CROWD)
    others = {
        name: table.with_columns(pl.col("user").str.reverse(), pl.col("t") + 1000)
        for name, table in crowd.tables().items()
        if "user" in table.columns
    }
    a, b = surveyed(Site(), crowd), surveyed(Site(), crowd.replace(**others))
    assert a.traffic.equals(b.traffic)
    np.testing.assert_array_equal(a.fingerprints[WIFI].position, b.fingerprints[WIFI].position)


def test_later_fingerprints_push_earlier_ones_out_of_a_full_square():
    old = site().fingerprints[WIFI]
    old = old._replace(position=0 * old.position, floor=0 * old.floor)
    new = old._replace(names=old.names + 1, variance=old.variance + 1)
    kept = old.updated(WIFI, new)
    assert 0 < len(kept.floor) < len(old.floor)
    assert (kept.variance > 1).all()


def test_a_stream_finds_the_candidates_of_the_whole():
    recording = visitors()
    whole = site().match(TrailMatcher.empty(), recording, build_walks(recording, Counter(), warn=False))[1][WIFI]
    matcher, before, parts, start = TrailMatcher.empty(), None, [], recording.steps["t"].min() // 2 * 2
    for t in np.arange(start, recording.steps["t"].max() + 6, 6):
        walks = build_walks(piece := recording.between(t, t + 6), Counter(), before, warn=False)
        (matcher, found), before = site().match(matcher, piece, walks), walks.tail()
        parts.append(found[WIFI])
    user, t, moved = (np.concatenate([getattr(part, name) for part in parts]) for name in ("user", "t", "moved"))
    order = np.lexsort((t, user))
    for ours, theirs in zip(stack(*(part.places for part in parts)), whole.places, strict=True):
        np.testing.assert_allclose(ours[order], theirs, atol=1e-6)
    np.testing.assert_allclose(moved[order], whole.moved)
    assert set(whole.places.floor[whole.places.used]) == {2}


def test_a_recording_is_put_in_the_frame_of_a_georeferenced_site():
    origin = (50.0, 8.0)
    own = tuple(map(float, to_geographic(30.0, -20.0, origin)))
    moved = in_site(people(0).replace(origin=own), Site(origin=origin), None)
    assert moved.origin == origin
    np.testing.assert_allclose(
        (moved.starts["x", "y"] - people(0).starts["x", "y"]).mean().row(0), (30, -20), atol=0.01
    )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("site.json", None, "is not a site"),
        ("site.json", json.dumps({"format_version": 9}), "upgrade dslam"),
        ("wifi.npz", None, "wifi.npz.*missing or damaged"),
        ("wifi.npz", "PK", "wifi.npz.*missing or damaged"),
        ("traffic.csv", "floor,x,y,heading,metres\n0,1,1,0,-2\n", "negative"),
    ],
)
def test_a_damaged_site_is_refused_by_name(saved, name, content, cause):
    (saved / name).unlink() if content is None else (saved / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        Site.load(saved)


def test_a_method_that_cannot_use_a_site_says_what_to_take(saved):
    for call in dslam.track, dslam.track_batch:
        with pytest.raises(InputError, match="joint uses no plan and no site: take the method locate"):
            call(visitors(), method="joint", site=saved)
    with pytest.raises(InputError, match="take the method locate"):
        dslam.Tracker(method="joint", site=saved)
