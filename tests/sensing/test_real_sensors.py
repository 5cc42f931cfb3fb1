"""The shipped detectors on real recordings. The figures in full come from experiments/sensing.py."""

import numpy as np
import polars as pl
import pytest

import dslam
from fitting import labelled


@pytest.fixture(scope="module")
def data(unpacked, tmp_path_factory):
    """Gather unpacked archives into the layout that the recipes read."""
    root = tmp_path_factory.mktemp("labelled")

    def gather(archive, folder):
        source, target = unpacked(archive), root / folder
        if not target.exists():
            target.parent.mkdir(exist_ok=True)
            target.symlink_to(next(source.rglob(target.name), source))
        return root

    return gather


def test_step_counts_in_every_carrying_position(data):
    sets = labelled.step_counts(data("sensors/steps", "sensors/oxford-steps"))
    errors = [abs(dslam.convert(recording).steps.height / count - 1) for _, recording, count in sets]
    assert len(errors) == 6
    assert np.mean(errors) < 0.03
    assert max(errors) < 0.08


def test_entrances_are_found_within_15_seconds(data):
    found = []
    for _, recording, spans in labelled.entrances(
        data("sensors/entrances", "sensors/falcon-911-floor"), "floor_cluster_test"
    ):
        t = dslam.convert(recording).sightings.filter(kind="entrance")["t"]
        found += [((t - span.start).abs() <= 15).any() for span in spans]
    assert np.mean(found) >= 0.8


def test_stairs_in_a_pocket(data):
    right = []
    for _, recording, spans in labelled.pocket_walks(data("sensors/stairs", "sensors/stairs")):
        changes = dslam.convert(recording).floor_changes
        for label, start, end in spans:
            floors = changes.filter(pl.col("t").is_between(start, end))["change"].sum()
            right.append(np.sign(floors) == {"up": 1, "down": -1}.get(label, 0))
    assert np.mean(right) > 0.95  # the model was trained on these; fitting/stairs.py holds each person out


def test_the_museums_floors_are_right_at_every_mark(data):
    walks = list(labelled.floor_walks(data("museum/floors", "museum/floors")))
    assert len(walks) == 3
    for _, recording, spans in walks:
        converted = dslam.convert(recording.without_labels())
        t, floor = recording.truth.sort("t").select("t", "floor").to_numpy().T
        tracked = [converted.floor_changes.filter(pl.col("t") <= at)["change"].sum() for at in t]
        assert tracked == list(floor - floor[0])
        ways = converted.sightings.filter(pl.col("kind").is_in(["stairs", "elevator", "escalator"]))
        assert ways["kind"].to_list() == [span.label for span in spans]


def test_the_museums_level_walks_stay_on_their_floor_and_near_their_marks(unpacked):
    recording = dslam.load(unpacked("museum/test"))
    converted = dslam.convert(recording.without_labels())
    assert converted.floor_changes.height == 0
    assert dslam.score(dslam.track(converted, dslam.Params(), method="dead-reckoning"), recording).median < 3.4
