import numpy as np
import polars as pl
import pytest

import dslam
from dslam.learning.examples import build_examples, hold_out

SETTINGS = dslam.Settings()


def corner(user="a", every=10, starts=True):
    """20 steps east and 20 north, which truly are twice as long and turned a quarter."""
    t = np.arange(41.0)
    true = 2j * (np.minimum(t, 20) + 1j * np.maximum(t - 20, 0)) + 100
    return dslam.Recording(
        starts={"user": [user], "t": [0.0], "x": [100.0], "y": [0.0]} if starts else dslam.Recording().starts,
        steps={"user": [user] * 40, "t": t[1:], "length": np.ones(40), "heading": np.pi / 2 * (t[1:] > 20)},
        truth=pl.DataFrame({"user": user, "t": t, "x": true.real, "y": true.imag}).gather_every(every),
    )


def test_positions_between_labels_follow_the_measured_path_round_a_corner():
    labels = build_examples(corner(every=3), SETTINGS)[0].labels
    motion = dslam.Params().replace({"motion.stride_scale": 2, "motion.heading_offset": np.pi / 2}).motion
    position, variance = labels.locate(motion, np.zeros(5, int), np.array([1.5, 18, 20, 20.5, 40]))
    np.testing.assert_allclose(
        position[:4] + labels.walks.centre, [100 + 3j, 100 + 36j, 100 + 40j, 99 + 40j], atol=1e-5
    )
    assert variance[1] == 0 < variance[2] < 0.1
    assert variance[4] == np.inf  # after the last label


def test_a_turn_between_labels_widens_the_positions_between_them():
    labels = build_examples(corner(every=3), SETTINGS)[0].labels
    steady, drifting = (
        labels.locate(
            dslam.Params().replace({"motion.turn_drift": drift}).motion, np.zeros(2, int), np.array([16, 19.5])
        )[1]
        for drift in (1e-6, 0.5)
    )
    assert drifting[0] == pytest.approx(steady[0])
    assert drifting[1] > 2 * steady[1]


def test_a_user_with_no_start_begins_at_their_first_label():
    example = build_examples(corner(every=4, starts=False), SETTINGS)[0]
    assert example.recording.starts.select("t", "x", "y").rows() == [(0, 100, 0)]
    assert len(example.labels.t) == 10


def test_recordings_users_or_the_end_of_a_walk_are_held_out():
    def held(count):
        examples, said = hold_out(build_examples([corner(str(i), 5) for i in range(count)], SETTINGS))
        return [int(example.held.sum()) for example in examples], said

    assert held(1) == ([2], "the last quarter of the walk")
    assert held(3) == ([0, 0, 8], "the labels of 1 of the 3 users")
    assert held(8) == ([0, 0, 0, 8, 0, 0, 0, 8], "the recordings recording 4, recording 8")


@pytest.mark.parametrize(
    ("recordings", "cause"),
    [
        ([], "one or more Recordings"),
        ("folder", "one or more Recordings"),
        ([corner().without_labels()], "has no labels"),
        ([corner()], "too little to fit: there are 4 labels"),
        ([corner(every=1).between(0, 12)], "over 11 m"),
        ([corner().replace(truth=corner("b").truth)], "check the ids and the clock"),
        ([corner().replace(truth=corner().truth.with_columns(pl.col("t") + 1e6))], "check the ids and the clock"),
    ],
)
def test_unlabelled_or_too_little_input_is_refused(recordings, cause):
    with pytest.raises(dslam.InputError, match=cause):
        dslam.fit(recordings)


def test_an_unlabelled_recording_among_labelled_ones_is_named(caplog):
    assert len(build_examples([corner(every=2), corner().without_labels().replace(name="blind")], SETTINGS)) == 1
    assert "blind" in caplog.text
