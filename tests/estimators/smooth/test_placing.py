"""Who is placed without a start, and who is not."""

import numpy as np
import polars as pl

import dslam
from tests.events.trails.building import RING, recording, walk


def without_radio(*walks):
    made = recording(*walks)
    return made.replace(starts=made.starts.head(1), wifi=made.wifi.clear(), beacons=made.beacons.clear())


def test_strangers_in_other_corridors_stay_unplaced():
    made = without_radio(*(walk(f"p{i}", [90j * i, 60 + 90j * i], 100.0 * i, seed=i) for i in range(6)))
    tracks = dslam.track(made, method="smooth").tracks
    assert tracks.filter(pl.col("user") != "p0")["var_x"].min() > 90**2


def test_two_who_share_a_way_are_placed_relative_to_each_other_and_no_further():
    ring = np.array(RING) + 300j
    walks = walk("a", [0, 60], 0.0), walk("b", ring, 100.0, seed=1), walk("c", [*ring[2:], *ring[1:3]], 300.0, seed=2)
    tracks = dslam.track(without_radio(*walks), method="smooth").tracks
    b, c = (np.array(tracks.filter(user=user)["x", "y"].row(0)) for user in "bc")
    np.testing.assert_allclose(c - b, [40, 20], atol=2.5)
    assert tracks.filter(pl.col("user") != "a")["var_x"].min() > 50**2


def test_a_crowd_with_no_start_is_no_surer_of_its_place_than_one_of_them():
    """Tied to each other, they must not average the vague priors of their starts."""
    walks = dslam.simulate(0, users=30, area=400, walk_length=30, anchors=8, aps=0, join_window=5)
    elsewhere = walks.true_anchors.with_columns(pl.col("x") + 20, kind=pl.lit("unseen"))
    result = dslam.track(walks.replace(starts=walks.starts.clear(), anchors=elsewhere), method="smooth")
    assert len(result.unplaced) == 30 and result.tracks["var_x"].min() > 90**2
