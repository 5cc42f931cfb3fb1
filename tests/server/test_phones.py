"""Clocks that are off are brought to the server's, and those that are right are left alone."""

import random
from itertools import pairwise

import pytest

import dslam
from dslam.server.limits import Refusal
from dslam.server.phones import Clock
from tests.server.serving import Bench, walk


def offsets(arrivals):
    """The offset after each message, given as the sender's time of its end and the server's of its arrival."""
    clock = Clock()
    return [(clock := clock.after(sent - 0.98, sent, now)).offset for sent, now in arrivals]


@pytest.mark.parametrize("wrong", [0, 7, -7, 7200, -7200, 1.7e9])
def test_a_steady_offset_is_found_at_once_and_held(wrong):
    rng = random.Random(0)
    found = offsets((t - wrong, t + rng.uniform(0, 0.5)) for t in range(100))
    assert set(found) == {found[0]} and found[0] == (pytest.approx(wrong + 0.25, abs=0.25) if wrong else 0)


@pytest.mark.parametrize(("jump", "messages"), [(3600, 0), (-3600, 0), (20, 0), (-20, 10)])
def test_a_clock_that_is_set_is_followed(jump, messages):
    found = offsets((t + jump * (t >= 30), t + 0.1) for t in range(60))
    assert found[30 + messages :] == pytest.approx([-jump] * (30 - messages), abs=1.1)


def test_a_backlog_is_not_taken_for_a_wrong_clock():
    assert set(offsets((t, max(t, 45 + t / 2) if t > 10 else t) for t in range(120))) == {0}


def test_a_first_message_that_was_delayed_is_made_up_for_without_overlap():
    found = offsets((t, max(t, 6)) for t in range(600))
    assert all(a - b < 0.02 for a, b in pairwise(found)) and found[-1] <= 2


def test_rows_that_run_far_ahead_are_refused():
    with pytest.raises(Refusal, match="--clock data"):
        offsets((t, t / 100) for t in range(700))


@pytest.mark.parametrize("held", [0, 1, 2])
def test_a_request_that_is_repeated_after_a_minute_keeps_its_times(tmp_path, held):
    bench = Bench(tmp_path, own_clock=True)
    for i in range(19):
        if i != held:
            bench.send(walk("a", 5 * i + 1, 5), 5 * i + 6)
        if i == 16:
            bench.send(walk("a", 5 * held + 1, 5), 5 * i + 6.1)
    assert dslam.load(tmp_path).steps["t"].to_list() == [t + 0.5 for t in range(1, 96)]


def test_a_clock_that_is_set_back_over_earlier_rows_is_followed_at_once(tmp_path):
    bench = Bench(tmp_path, own_clock=True)
    for i in range(30):
        steps = [row | {"t": row["t"] - 72.25 * (i >= 20)} for row in walk("a", 5 * i + 1, 5)["steps"]]
        bench.send({"steps": steps}, 5 * i + 5.5)
    assert dslam.load(tmp_path).steps["t"].to_list() == [t + 0.5 for t in range(1, 151)]


def test_the_apps_numbers_count_messages_with_no_rows_and_tell_late_ones(tmp_path):
    def push(number, name="totalacceleration", session="new", now=None):
        record = {"name": name, "time": number * 10**9, "values": {"x": 0, "y": 0, "z": 9.8}}
        bench.send({"messageId": number, "sessionId": session, "deviceId": "a", "payload": [record]}, now or number)

    bench = Bench(tmp_path, own_clock=True)
    push(1, session="old")
    for number in range(3, 100):
        if number != 10:
            push(number, "battery" if number % 7 == 0 else "totalacceleration")
    assert "1 message(s) are missing" in " ".join(bench.phone("a").notes(100))
    push(10, now=99.5), push(2, session="old", now=99.6), push(100)
    assert "missing, and" not in " ".join(bench.phone("a").notes(100)) and bench.phone("a").session == "new"
    assert dslam.load(tmp_path).accelerometer["t"].to_list() == [t for t in range(1, 101) if t % 7]
