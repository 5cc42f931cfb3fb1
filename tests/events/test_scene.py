import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dslam
from dslam import Recording, Settings
from dslam.estimators import joint
from dslam.events.arrays import bucket
from dslam.events.scene import EVERYTHING, build_scene
from dslam.events.slots import share_slots
from dslam.model.radio import WIFI
from dslam.tracking.tables import rows_used

T0 = 1.7e9
PAPER = EVERYTHING._replace(paper_wifi=True)


def two_walkers(**tables):
    """Both walk east at a metre a second, 3 m apart."""
    t = T0 + np.arange(1.0, 11)
    steps = {"user": ["a"] * 10 + ["b"] * 10, "t": [*t, *t], "length": [1.0] * 20, "heading": [0.0] * 20}
    starts = {"user": ["a", "b"], "t": [T0, T0], "x": [5e5, 5e5], "y": [4e6, 4e6 + 3]}
    return Recording(starts=starts, steps=steps, **tables)


def heard(*rows):
    user, t, peer, rssi = zip(*rows, strict=True)
    return {"user": user, "t": T0 + np.array(t), "peer": peer, "rssi": rssi}


def test_packets_of_a_tick_become_their_median():
    packets = heard(("a", 2.0, "b", -60), ("a", 2.5, "b", -85), ("a", 3.0, "b", -62), ("a", 4.0, "b", -70))
    found = build_scene(two_walkers(bluetooth=packets), Settings(), EVERYTHING).encounters
    assert (found.reading.tolist(), (found.t - T0).tolist()) == ([-62, -70], [2.5, 4.0])


def test_unusable_packets_are_counted():
    packets = heard(("a", 2, "nobody", -60), ("a", 2, "a", -60), ("a", -5, "b", -60), ("a", 2, "b", -95))
    upstairs = {"user": ["b"], "t": [T0 + 5], "change": [1]}
    scene = build_scene(two_walkers(bluetooth=packets), Settings(), EVERYTHING)
    assert scene.skipped["encounters with an unknown or absent user"] == 3
    assert scene.skipped["Bluetooth readings below the cut-off"] == 1
    scene = build_scene(
        two_walkers(bluetooth=heard(("a", 8, "b", -60)), floor_changes=upstairs), Settings(), EVERYTHING
    )
    assert (len(scene.encounters.t), scene.skipped["encounters across floors"]) == (0, 1)


def test_walking_side_by_side_is_no_news():
    scene = build_scene(two_walkers(bluetooth=heard(*[("a", t, "b", -60) for t in (2, 4, 6)])), Settings(), EVERYTHING)
    assert (scene.encounters.moved > 0).tolist() == [True, False, False]
    assert scene.encounters.elapsed.tolist() == [1e6, 2, 2]


def test_the_papers_wifi_similarity_is_its_formula():
    a, b = np.array([-40, -50, -60, -70, -75, -90]), np.array([-43, -46, -60, -70, -75, -80])
    wifi = {"user": ["a"] * 6 + ["b"] * 6, "t": [T0 + 2] * 12, "ap": list("123456") * 2, "rssi": [*a, *b]}
    found = build_scene(two_walkers(wifi=wifi), Settings(), PAPER).encounters
    assert (found.source.tolist(), found.reading.tolist()) == ([WIFI], [pytest.approx(np.linalg.norm((a - b)[:5]) / 5)])
    stale = two_walkers(wifi=wifi | {"age": [30.0] * 12})
    assert not len(build_scene(stale, Settings(), PAPER).encounters.t)


def test_map_coordinates_and_unix_time_keep_their_digits():
    tracks = dslam.track(two_walkers(), dslam.Params(), "dead-reckoning").tracks
    np.testing.assert_allclose(tracks["x"] - 5e5, [*range(11)] * 2, atol=1e-4)
    np.testing.assert_array_equal(tracks["t"] - T0, [*range(11)] * 2)


def test_the_order_of_rows_does_not_matter():
    recording = dslam.simulate(users=4, area=200, walk_length=30, anchors=6, join_window=5)
    mixed = recording.replace(**{n: t.sample(fraction=1, shuffle=True, seed=0) for n, t in recording.tables().items()})
    a, b = build_scene(recording, Settings(), EVERYTHING), build_scene(mixed, Settings(), EVERYTHING)
    assert len(a.encounters.t) > 20
    for ours, theirs in zip((*a.encounters, *a.sightings), (*b.encounters, *b.sightings), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    np.testing.assert_array_equal(a.walks.path, b.walks.path)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 8)), min_size=1, max_size=20))
def test_slots_never_clash_and_are_as_few_as_can_be(spans):
    first, length = np.array(spans).T
    slots, ticks = share_slots(first, first + length), np.arange(30)[:, None]
    active = (first <= ticks) & (ticks <= first + length)
    assert all(len(set(slots[now])) == now.sum() for now in active)
    assert slots.max() + 1 == active.sum(1).max()


def test_buckets_waste_less_than_half():
    assert all(size <= bucket(size) < 1.5 * size for size in range(1, 3000))


def test_gaps_in_a_table_made_in_memory_are_refused():
    steps = {"user": ["a", "a"], "t": [1, 2.5], "length": [0.7, 0.7], "heading": [0, 1.5]}
    for column, gap in ("t", np.nan), ("user", None):
        with pytest.raises(dslam.InputError, match=f"row 1 of steps has {gap} for {column}"):
            dslam.track(Recording(steps=steps | {column: [steps[column][0], gap]}))
    with pytest.raises(dslam.InputError, match="lacks length, heading"):
        Recording(steps={"user": ["a"], "t": [1]})


def test_only_the_readings_that_joint_takes_count_as_used():
    crowd = dslam.simulate(0, users=24, area=200, walk_length=10, anchors=2, join_window=1, aps=0)
    scene, every = joint.scene(crowd, Settings()), build_scene(crowd, Settings(), EVERYTHING).encounters
    taken = joint.prepare(scene, Settings()).evidence.readings.used.sum()
    assert rows_used(scene)["bluetooth encounters"] == taken < len(every.t) / 2
    assert scene.skipped["encounters beyond the nearest 48 of a tick"] == len(every.t) - taken
