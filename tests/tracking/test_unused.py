"""Rows that an estimate did not use are counted by cause, and much of a table is warned of."""

import polars as pl
import pytest

import dslam
from dslam.cli import main
from tests.live.feeding import scene


@pytest.mark.parametrize(
    ("shift", "cause"), [(3600, "1.0 hours later"), (-3600, "1.0 hours earlier"), (300, "s later")]
)
def test_scans_on_another_clock_are_named_by_inspect_and_track(tmp_path, capsys, caplog, shift, cause):
    (recording := scene().replace(wifi=scene().wifi.with_columns(pl.col("t") + shift))).save(tmp_path / "walk")
    assert main(["inspect", str(tmp_path / "walk")]) == 0 and cause in capsys.readouterr().out
    skipped = dslam.track(recording, trails="all").run["skipped"]
    assert "100% of the wifi rows lie far" in caplog.text and cause in caplog.text
    counted = {3600: "wifi over 900 s after their user's last step", -3600: "wifi of an unknown or absent user"}
    assert shift not in counted or skipped[counted[shift]] == recording.wifi.height


def test_tables_that_a_method_does_not_use_are_counted_without_a_warning(caplog):
    skipped = dslam.track(scene(), method="dead-reckoning").run["skipped"]
    for name in "wifi", "bluetooth", "sightings":
        assert skipped[f"{name} that this method does not use"] == getattr(scene(), name).height
    assert "rows" not in caplog.text


def test_a_level_of_zero_is_no_reading_in_a_file_or_in_python(tmp_path):
    heard = scene().bluetooth
    zeroed = scene().replace(bluetooth=heard.with_columns(rssi=pl.col("rssi") * (pl.col("rssi") > -75)))
    zeroed.save(tmp_path / "walk")
    wanted = dslam.track(scene().replace(bluetooth=heard.filter(pl.col("rssi") > -75)), trails="all")
    for recording in zeroed, dslam.load(tmp_path / "walk"):
        found = dslam.track(recording, trails="all")
        assert found.tracks.equals(wanted.tracks)
        assert found.run["skipped"]["readings with RSS 0 or 127, which mean none"] == (heard["rssi"] <= -75).sum() > 0
