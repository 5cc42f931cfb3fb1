"""The rows of fixes, and of a factor registered from outside, reach the scene and the filter's ticks."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest

import dslam
from dslam.estimators import joint
from dslam.events.scene import EVERYTHING, build_scene
from tests.live.feeding import assert_same, fed, merged, pieces, stroll

PLAIN = {"params": "testbed", "method": "dead-reckoning"}


class Tags(dslam.Factor):
    table = "tags"
    measured = ("length",)
    given: ClassVar = {"tag_x": 0.0, "tag_y": 0.0}
    points = (("tag_x", "tag_y"),)
    spread: float = dslam.parameter(0.3, "m")

    def expected(self, rows, variable):
        return jnp.hypot(variable[..., 0] - rows["tag_x"], variable[..., 1] - rows["tag_y"])[..., None]

    def noise(self, rows):
        return self.spread + 0 * rows["length"]


@pytest.fixture
def tagged():
    dslam.register_factor(Tags)
    tags = {"user": ["a"] * 3, "t": [2.5, 9.0, -1.0], "length": [30.0, 40.0, 1.0], "tag_x": 103.0, "tag_y": 4.0}
    return stroll("a", 0.0, 20, x=100.0).replace(tags=tags)


def test_a_registered_table_is_carried_like_any_other(tagged, tmp_path):
    tagged.save(tmp_path / "walk")
    assert dslam.load(tmp_path / "walk").tags.equals(tagged.tags)
    assert tagged.between(0, 5).of_users("a").tags["length"].to_list() == [30] and dslam.Recording().tags.is_empty()
    found = fed(pieces(tagged.between(0, 99), 1), tmp_path / "saved", late=30, **PLAIN).result()
    assert found.run["skipped"] == {"tags that this method does not use": 2}


def test_its_rows_reach_the_ticks_in_the_frame_of_the_walks(tagged):
    scene = joint.scene(tagged, dslam.Settings())
    rows = joint.prepare(scene, dslam.Settings()).evidence.factors
    assert np.flatnonzero(rows["tags"].used).tolist() == [1, 4] and not rows["fixes"].used.size
    assert [column[1, 0] for column in rows["tags"].columns.values()] == [30, 3, 4]
    assert rows["tags"].offset[1, 0].tolist() == [-2, 0]  # two more steps follow within the tick
    assert +scene.skipped == {"tags of an unknown or absent user": 1}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"table": "steps"}, "uses that name"),
        ({"table": "origin"}, "uses that name"),
        ({"table": "../x"}, "needs a `table`"),
        ({"measured": "length"}, "needs `measured`"),
        ({"measured": ("kind",)}, "column 'kind'"),
        ({"measured": ("tag_x",)}, "column 'tag_x'"),
        ({"points": (("x", "y"),)}, "needs `points`"),
        ({"noise": dslam.Factor.noise}, "method `noise`"),
    ],
)
def test_a_faulty_factor_is_refused(changes, cause):
    kind = type("Faulty", (Tags,), {})
    for name, value in changes.items():
        type.__setattr__(kind, name, value)
    with pytest.raises(dslam.InputError, match=cause):
        dslam.register_factor(kind)


@pytest.mark.parametrize("first", [0.1, 7.0])
def test_fixes_give_the_frame_and_the_floor(first, caplog):
    fixes = {"user": ["a", "a"], "t": [first, 9.0], "x": 500.0, "y": -20.0, "sigma": 1.0, "floor": [3, 1]}
    changes = {"user": ["a", "a"], "t": [8.0, 9.5], "change": [1, 1]}
    walk = dslam.Recording(steps=stroll("a", 0.0, 20).steps, fixes=fixes, floor_changes=changes)
    scene = build_scene(walk, dslam.Settings(), EVERYTHING)
    assert (scene.walks.centre, scene.walks.sigma[0], len(scene.factors["fixes"].t)) == (500 - 20j, 100, 2)
    assert "no start" not in caplog.text
    whole = dslam.track(walk, **PLAIN)
    assert whole.tracks["floor"].rle().struct["value"].to_list() == [0, 3, 4, 1, 2][first < 1 :]
    assert_same(fed(pieces(walk, 1), **PLAIN).result(), whole)


def test_the_parameters_that_a_recording_names_are_the_default(tmp_path):
    stroll("a", 0.0).replace(parameters="testbed").save(tmp_path / "named")
    stroll("b", 0.0).save(tmp_path / "plain")
    named, both = dslam.load(tmp_path / "named"), dslam.load(tmp_path / "named", tmp_path / "plain")
    for recording, name in (named, "testbed"), (both, "phones"), (merged(named), "phones"):
        expected = dslam.track(recording, name, "dead-reckoning").run["parameters"]
        assert dslam.track(recording, method="dead-reckoning").run["parameters"] == expected
        assert fed([recording], method="dead-reckoning").result().run["parameters"] == expected
    with pytest.raises(dslam.InputError, match="no shipped set"):
        dslam.track(named.replace(parameters="../phones"))
