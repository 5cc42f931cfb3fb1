"""Messages are small, authentic and of a known version; the sums in them stand for the walk."""

import hmac

import numpy as np
import pytest

import dslam
from dslam.estimators import dead_reckoning
from dslam.estimators.peer_to_peer import fusion, messages, odometry
from dslam.estimators.peer_to_peer.messages import Heard, Message, Refused
from dslam.model import motion

KEY = bytes(range(16))
MESSAGE = Message(
    messages.identity("007"),
    850_000_000,
    -2,
    5e6 + 3j,
    0.5,
    np.array([3.0, 4.0, 0.25, 0.125, 0.5, 6.0, 5.0, 0.01, 0.02, 0.03, 0.2]),
    (1 + 3j, 3.5 + 4j),
    2 + 2j,
    (1.0, 2.0, 0.5),
    (Heard(messages.identity("b"), 0, 0.2, -71.0), Heard(messages.identity("c"), 2, 1.0, 3.25)),
)
VERSION_1 = (
    "0139a4c8cc5074b85c80f8a93200000000feff00000000d012534100000000000008400000003f00004040000080400000803e0000003e00"
    "00003f0000c0400000a0407b14ae47e17a843f7b14ae47e17a943fb81e85eb51b89e3f9a9999999999c93f00c000bc003800000000004000"
    "0000400000803f000000400000003fd503d3b0919d47e0003370d470957f0910968c8c02ff804246b3df11d9b51106aa191cb1ab3b0793"
)


def test_version_1_reads_back_and_stays_as_it_is():
    found = messages.decode(bytes.fromhex(VERSION_1), KEY)
    np.testing.assert_array_equal(found.odometry, MESSAGE.odometry)
    assert found._replace(odometry=None) == MESSAGE._replace(odometry=None)
    assert messages.encode(MESSAGE, KEY).hex() == VERSION_1


def test_the_largest_message_fits_a_bluetooth_advertisement():
    assert len(messages.encode(MESSAGE._replace(heard=MESSAGE.heard * 50), KEY)) <= 255


def test_any_change_and_any_other_key_are_refused():
    data = messages.encode(MESSAGE, KEY)
    forged = [data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :] for i in range(len(data))]
    for other in *forged, data[:-1], data + b"0", b"", messages.encode(MESSAGE, bytes(16)):
        with pytest.raises(Refused, match="not authentic"):
            messages.decode(other, KEY)


def test_authentic_nonsense_is_refused():
    body = messages.encode(MESSAGE, KEY)[:-16]
    for other, cause in (b"\2" + body[1:], "another version"), (body[:-1], "malformed"), (body[:9], "malformed"):
        with pytest.raises(Refused, match=cause):
            messages.decode(other + hmac.digest(KEY, b"dslam peer message" + other, "sha256")[:16], KEY)
    wrong = {"sigma": np.nan, "cov": (1.0, 1.0, 5.0), "odometry": -MESSAGE.odometry, "heard": (Heard(b"", 7, 0, 0),)}
    for name, value in wrong.items():
        with pytest.raises(Refused, match="malformed"):
            messages.decode(messages.encode(MESSAGE._replace(**{name: value}), KEY), KEY)


def test_two_legs_spread_like_the_steps_of_a_loop():
    params = dslam.Params().replace({"motion.heading_drift": 0.01, "motion.heading_reversion": 1e-9})
    steps = {
        "user": ["a"] * 200,
        "t": 0.5 * np.arange(1, 201),
        "length": [0.7] * 200,
        "heading": np.linspace(0, 6, 200),
    }
    recording = dslam.Recording(starts={"user": ["a"], "t": [0.0], "x": [0.0], "y": [0.0]}, steps=steps)
    scene = dead_reckoning.scene(recording, dslam.Settings())
    sums = odometry.running_sums(params.motion, scene, np.zeros((1, odometry.SUMS)))
    mean, cov = motion.lone_start(params.motion, np.zeros(2), 0.0)
    for leg in odometry.legs(sums[0], sums[-1]):
        move = motion.Move(*(column[0] for column in fusion._moves(leg[None])))
        mean, cov = motion.predict(params.motion, mean, cov, move)
    last = dslam.track(recording, params, "dead-reckoning").tracks[-1]
    np.testing.assert_allclose(sums[-1, :2], last["x", "y"].row(0), atol=1e-3)
    assert np.trace(cov[:2, :2]) == pytest.approx(last["var_x"][0] + last["var_y"][0], rel=0.05)
